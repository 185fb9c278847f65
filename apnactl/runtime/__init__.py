"""What every daemon and command needs in order to run, whatever its role.

A daemon reads its TOML file with `config` and is started by `daemon.run`, which sets up `logs`,
the event loop and signals. It answers commands through `control_socket` and Prometheus through
`metrics`. `files` writes state atomically, and `inputs` reads what users supply, up to a size
limit. Nothing here knows about APNA's services.
"""
