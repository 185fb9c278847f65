"""`apnactl router`."""

from apnactl.cli.common import Config, Json, group, show
from apnactl.defaults import AS_CONFIG

app = group("The XDP program and its tables.")


@app.command()
def detach(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Stop forwarding: remove the program, its pins and the services' link."""
    import asyncio

    from apnactl.isp import config as as_config
    from apnactl.isp import daemon as as_daemon

    as_daemon.require_privileges()
    show({"detached_from": asyncio.run(as_daemon.detach(as_config.load(config)))}, as_json)
