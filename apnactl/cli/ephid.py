"""`apnactl ephid`."""

from pathlib import Path
from typing import Annotated

import typer

from apnactl.cli.common import (
    Config,
    Ephid,
    Json,
    Reason,
    admin_context,
    ephid_of,
    group,
    show,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

app = group("Trace and revoke this AS's EphIDs.")


@app.command()
def trace(
    what: Annotated[str, typer.Argument(metavar="EPHID|FILE", help="An EphID, or a capture file.")],
    reason: Reason,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Name the subscriber behind an EphID, or each in a capture. Every attempt is audited."""
    from apnactl.admin import ephids

    is_path = Path(what).exists() or "." in what or "/" in what
    ephid = None if is_path else ephid_of(what)
    with admin_context(config) as context:
        show(
            ephids.trace(context, ephid, reason)
            if ephid
            else ephids.trace_capture(context, Path(what), reason),
            as_json,
        )


@app.command()
def revoke(
    ephid: Ephid, reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False
) -> None:
    """Drop all packets from and to an EphID. The router enforces it when this command succeeds."""
    from apnactl.admin import ephids

    with admin_context(config) as context:
        show(ephids.revoke(context, ephid, reason), as_json)


@app.command()
def revoked(
    pairs: Annotated[
        bool,
        typer.Option(
            "--pairs", help="List the servers' EphIDs that are blocked for one peer only."
        ),
    ] = False,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """List the revoked EphIDs. Each leaves the list when it expires."""
    from apnactl.admin import ephids

    with admin_context(config) as context:
        show(ephids.blocked_pairs(context) if pairs else ephids.revocations(context), as_json)
