"""`apnactl ephid`."""

from typing import Annotated

import typer

from apnactl.cli.common import Config, Ephid, Json, group, show
from apnactl.defaults import AS_CONFIG

app = group("Trace and revoke this AS's EphIDs.")


def _reason(text: str) -> str:
    if not text.strip() or len(text) > 1000:
        raise typer.BadParameter("give a reason of 1 to 1000 characters")
    return text.encode(errors="replace").decode()


Reason = Annotated[str, typer.Option(parser=_reason, metavar="TEXT", help="For the audit log.")]


@app.command()
def trace(ephid: Ephid, reason: Reason, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Name the subscriber behind an EphID. Every attempt is audited."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.trace(ephid, reason), as_json)


@app.command()
def revoke(
    ephid: Ephid, reason: Reason = "none given", config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Drop all packets from and to an EphID. It is in force when this succeeds."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.revoke(ephid, reason), as_json)


@app.command()
def revoked(
    pairs: Annotated[
        bool, typer.Option("--pairs", help="List servers' EphIDs blocked towards one peer instead.")
    ] = False,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """List the revoked EphIDs. Each leaves the list when it expires."""
    from apnactl.isp.operator import operating

    with operating(config) as operator:
        show(operator.blocked_pairs() if pairs else operator.revocations(), as_json)
