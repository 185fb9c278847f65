"""`apnactl as trust`."""

from ipaddress import IPv4Address
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    as_admin_context,
    group,
    ipv4_address,
    show,
    text_from,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

app = group("The other ASes that this one exchanges packets with.")


@app.command()
def add(
    file: Annotated[str, typer.Argument(help="The peer's descriptor, or - for standard input.")],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Trust an AS and pin its root key, or install a newer descriptor of it."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        show(peers.trust(context, text_from(file, prefix="v=apna1"), reason), as_json)


@app.command("list")
def list_all(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """List the trusted ASes."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        show(peers.trusted(context), as_json)


@app.command()
def remove(
    aid: Annotated[IPv4Address, typer.Argument(parser=ipv4_address, metavar="AID")],
    reason: Reason = NO_REASON,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Stop exchanging packets with an AS."""
    from apnactl.admin import peers

    with as_admin_context(config) as context:
        peers.distrust(context, int(aid), reason)
    show({"aid": str(aid)}, as_json, f"AS {aid} is no longer trusted.")
