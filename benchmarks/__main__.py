import sys
from typing import Annotated

import typer

from apnactl.cli.common import Json, group, note, show
from apnactl.errors import UserError
from benchmarks import (
    connections,
    ddos,
    failover,
    imports,
    ms,
    peers,
    privacy,
    router,
    scale,
    shutoff,
    strangers,
    tunnel,
)
from benchmarks.rows import Row

app = group("Time one part beside its baseline. A speedup above 1 means that we are ahead.")

Quick = Annotated[bool, typer.Option("--quick", help="Take fewer samples.")]


@app.command("router")
def time_router(as_json: Json = False, quick: Quick = False) -> None:
    """The XDP program with all checks on, beside the paper's router on this CPU."""
    _show(router.measure(quick=quick), as_json)


@app.command("ms")
def time_issuance(as_json: Json = False, quick: Quick = False) -> None:
    """Certified EphIDs from a running AS, beside a bare loop of Ed25519 signatures."""
    _show(ms.measure(rounds=1 if quick else 3), as_json)


@app.command("tunnel")
def time_tunnel(as_json: Json = False, quick: Quick = False) -> None:
    """TCP's rate, round trip and connection time through the agents, beside wireguard-go."""
    _show(tunnel.measure(rounds=2 if quick else 7, variants=not quick), as_json)


@app.command("privacy")
def score_privacy(as_json: Json = False, quick: Quick = False) -> None:
    """How well transit and a server tell which host sent a flow, beside shuffled labels."""
    _show(privacy.measure(each_light=150 if quick else 1500, shuffles=3 if quick else 8), as_json)


@app.command("connections")
def time_connections(as_json: Json = False, quick: Quick = False) -> None:
    """The agents' memory and CPU time with many open connections, beside idle agents."""
    _show(connections.at_scale(rounds=3, held=10_000 if quick else 100_000), as_json)


@app.command("shutoff")
def time_shutoff(as_json: Json = False, quick: Quick = False) -> None:
    """From a request to the flow's last packet under a flood, beside a round trip."""
    _show(shutoff.measure(requests=15 if quick else 50), as_json)


@app.command("ddos")
def time_ddos(as_json: Json = False, quick: Quick = False) -> None:
    """A flood from 27 senders that keep opening new sockets, beside the same without blocks."""
    results, series = ddos.measure(ddos.ASES, seconds=20 if quick else 40)
    rows = [row.as_dict() for row in results]
    show({"rows": rows, "series": series} if as_json else rows, as_json)


@app.command("failover")
def time_failover(as_json: Json = False, quick: Quick = False) -> None:
    """Seconds without service after a lost uplink or a killed daemon, beside the 3 allowed."""
    _show(failover.measure(rounds=1 if quick else 3), as_json)


@app.command("scale")
def time_scale(as_json: Json = False, quick: Quick = False) -> None:
    """Cold start, memory, size and bootstraps with the paper's hosts, on etcd beside SQLite."""
    _show(scale.measure(hosts=30_000 if quick else scale.PAPERS_HOSTS), as_json)


@app.command("peers")
def time_peers(as_json: Json = False, quick: Quick = False) -> None:
    """An idle daemon, a status, a suspension and a start with 75,000 peers, beside one peer."""
    _show(peers.measure(10_000 if quick else peers.INTERNET, seconds=10 if quick else 60), as_json)


@app.command("strangers")
def time_strangers(as_json: Json = False, quick: Quick = False) -> None:
    """The first connection between two ASes that must discover each other, beside pinned ones."""
    _show(strangers.measure(rounds=1 if quick else 5), as_json)


@app.command("import")
def time_import(as_json: Json = False, quick: Quick = False) -> None:
    """`subscriber import`, beside a bare insert of the same rows."""
    _show(imports.measure(rows=100_000 if quick else 1_300_000), as_json)


def _show(results: list[Row], as_json: bool) -> None:
    rows = [row.as_dict() for row in results]
    show({"rows": rows} if as_json else rows, as_json)


try:
    app(prog_name="scripts/bench")
except UserError as error:
    note(f"error: {error}")
    sys.exit(1)
