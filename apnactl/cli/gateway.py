"""`apnactl gateway`."""

from typing import Annotated

import typer

from apnactl.cli.common import Config, group
from apnactl.cli.host import run_agent
from apnactl.defaults import HOST_CONFIG

app = group("Serve a LAN of machines that have no APNA software. The `host` commands work on it.")


@app.command()
def run(
    lan: Annotated[
        list[str] | None,
        typer.Option(
            metavar="IF", help="A LAN interface. It overrides `lan` in the configuration."
        ),
    ] = None,
    config: Config = HOST_CONFIG,
) -> None:
    """Run the host's agent as the LAN's resolver and route, in the foreground."""
    run_agent(config, lan or [])
