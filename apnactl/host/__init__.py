"""The configuration and wiring of a host, which carries unmodified programs' traffic over APNA.

`join` enrols the machine, and writes its `config` and `state`. The `daemon` is either up or down,
as `switch` records. While it is up, a `service` installs the guard, starts the DNS listeners of
`naming`, and bootstraps. It then builds the `agent`, which connects `apnactl.dataplane`,
`apnactl.client` and `apnactl.dns`. `commands` answers the control socket.

On a server, `callers` records who was behind each address in the `caller_log`, and looks them up.
"""
