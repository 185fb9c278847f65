"""`apnactl router`."""

from enum import StrEnum
from ipaddress import IPv4Address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from apnactl.cli.common import (
    Config,
    Json,
    Reason,
    as_admin_context,
    ephid_of,
    group,
    ipv4_address,
    show,
    show_status,
)
from apnactl.defaults import AS_CONFIG, NO_REASON

if TYPE_CHECKING:
    from apnactl.isp.config import AsConfig

app = group("The XDP program and its tables.")

Count = Annotated[
    int | None,
    typer.Option("--count", "-c", min=1, help="Stop after this many drops or intervals."),
]


class Direction(StrEnum):
    EGRESS = "egress"
    INGRESS = "ingress"


class Table(StrEnum):
    HOST_INFO = "host_info"
    REVOKED_IDS = "revoked_ids"
    BLOCKED_PAIRS = "blocked_pairs"
    PEERS = "peers"
    PEER_KEYS = "peer_keys"
    EPHID_KEYS = "ephid_keys"
    SETTINGS = "settings"


def _as_root(config: Path) -> "AsConfig":
    from apnactl.admin import routers
    from apnactl.isp import config as as_config

    routers.require_privileges()
    return as_config.load(config)


@app.command()
def reload(reason: Reason = NO_REASON, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Load a changed configuration or a new version without losing a packet."""
    from apnactl.admin import routers

    _as_root(config)
    with as_admin_context(config) as context:
        done = routers.reload(context, reason)
    show(done, as_json, f"The router now runs program {done['program_id']}.")


@app.command()
def health(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Say whether this router can forward, whatever else ails its AS. Exit with 1 if it cannot."""
    from apnactl.isp import config as as_config
    from apnactl.runtime import control_socket

    show_status(control_socket.call(as_config.load(config).admin_socket, "health"), as_json)


@app.command()
def detach(config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Stop forwarding: remove the program, its pins and the services' link."""
    from apnactl.admin import routers

    show({"detached_from": routers.detach(_as_root(config))}, as_json)


@app.command()
def maps(name: Table, config: Config = AS_CONFIG, as_json: Json = False) -> None:
    """Show one of the XDP program's tables, without secret keys."""
    from apnactl.admin import routers
    from apnactl.router import inspection

    with routers.running(_as_root(config)) as datapath:
        show(inspection.rows(datapath, name), as_json)


@app.command()
def monitor(
    verdict: Annotated[
        list[str] | None, typer.Option(help="Show only drops for this reason. May be repeated.")
    ] = None,
    direction: Annotated[Direction | None, typer.Option(help="Show only this direction.")] = None,
    aid: Annotated[
        IPv4Address | None,
        typer.Option(
            parser=ipv4_address, metavar="IP", help="Show only packets from or to this AS."
        ),
    ] = None,
    ephid: Annotated[
        bytes | None,
        typer.Option(
            parser=ephid_of, metavar="EPHID", help="Show only packets from or to this EphID."
        ),
    ] = None,
    rate: Annotated[
        int, typer.Option(min=1, max=10_000, help="Show at most this many drops a second.")
    ] = 100,
    count: Count = None,
    write: Annotated[
        Path | None,
        typer.Option("--write", "-w", metavar="FILE", help="Also save the packets as pcapng."),
    ] = None,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Show dropped packets live, which tcpdump cannot. With --json, print one object per line."""
    from apnactl.cli import live
    from apnactl.router import layout

    reasons = [it for it in layout.verdicts() if it not in ("forwarded", "lost")]
    if unknown := set(verdict or ()) - set(reasons):
        raise typer.BadParameter(
            f"{unknown.pop()!r} is none of {', '.join(reasons)}", param_hint="--verdict"
        )
    wanted = live.Filter(
        [direction] if direction else list(Direction), verdict or reasons, aid, ephid, rate
    )
    live.monitor(_as_root(config), wanted, count, write, as_json)


@app.command()
def top(
    interval: Annotated[
        float, typer.Option("--interval", "-i", min=0.1, help="Seconds between updates.")
    ] = 1,
    count: Count = None,
    config: Config = AS_CONFIG,
    as_json: Json = False,
) -> None:
    """Show live rates by verdict, and the busiest peers. With --json, one line per interval."""
    from apnactl.cli import live

    live.top(_as_root(config), interval, count, as_json)
