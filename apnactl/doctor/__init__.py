"""`apnactl doctor`, which finds out whether this machine and its configuration can run.

`examination` chooses the checks that fit the configuration. `machine` checks the kernel and the
compiler, `ports` an AS's ports and NICs, `autonomous_system` its routes and keys, `peers` its
peers, and `discovery` what proofs need. Each check adds a `Finding` that names the cause and the
remedy.
"""
