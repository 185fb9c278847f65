"""`apnactl doctor`, which finds out whether this machine and its configuration can run.

`examination` chooses the checks that fit the configuration. `machine` checks the kernel and the
compiler, and `autonomous_system` an AS's ports, routes, keys and peers. Each check adds a `Finding`
that names the cause and the remedy.
"""
