"""The configuration and wiring of an AS.

`config` describes the configuration file, which `init` writes. `store_init` creates the store and
its key files, and `state` opens them. `daemon` starts the router and the services of `control` that
belong to this machine's roles, and runs their periodic tasks. `preflight` finds what would make a
start fail, while the old daemon still runs.
"""
