"""`apnactl ping` and `apnactl traceroute`."""

import secrets
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from apnactl.cli.common import Config, Json, show
from apnactl.cli.host import ask
from apnactl.defaults import HOST_CONFIG

_SMALLEST = 72  # bytes of data, with which an echo is as long as the errors that it can cause

Timeout = Annotated[
    float, typer.Option("--timeout", "-W", min=0.01, max=30, help="Seconds to wait for each reply.")
]


def ping(
    name: str,
    count: Annotated[
        int, typer.Option("--count", "-c", min=1, help="The number of requests to send.")
    ] = 4,
    size: Annotated[
        int, typer.Option("--size", "-s", min=0, help=f"Bytes of data, padded to {_SMALLEST}.")
    ] = _SMALLEST,
    interval: Annotated[
        float, typer.Option("--interval", "-i", min=0.01, help="Seconds between requests.")
    ] = 1,
    timeout: Timeout = 2,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """Send APNA echo requests to a name. Exit with 1 if none is answered."""
    run, probes = secrets.token_hex(8), []
    for number in range(1, count + 1):
        started = time.monotonic()
        probes.append(_probe(config, name, run, size, 64, timeout))
        if not as_json:
            print(f"{number}: {_describe(probes[-1])}", flush=True)
        if number < count:
            time.sleep(max(started + interval - time.monotonic(), 0))
    received = sum(probe["result"] == "reply" for probe in probes)
    summary = {"name": name, "sent": count, "received": received, "probes": probes}
    show(summary, as_json, f"{count} sent, {received} received")
    if not received:
        raise typer.Exit(1)


def traceroute(
    name: str,
    max_hops: Annotated[
        int, typer.Option("--max-hops", "-m", min=1, max=64, help="The largest hop limit to try.")
    ] = 30,
    timeout: Timeout = 2,
    config: Config = HOST_CONFIG,
    as_json: Json = False,
) -> None:
    """List the routers between this AS and the name's AS. Routers inside either AS stay hidden."""
    run, hops = secrets.token_hex(8), []
    for hop in range(1, max_hops + 1):
        hops.append({"hop": hop} | _probe(config, name, run, _SMALLEST, hop, timeout))
        if not as_json:
            print(f"{hop:2}  {_describe(hops[-1])}", flush=True)
        if hops[-1]["result"] not in ("time_exceeded", "timeout"):
            break
    if as_json:
        show({"name": name, "hops": hops}, as_json)
    if hops[-1]["result"] != "reply":
        raise typer.Exit(1)


def _probe(
    config: Path, name: str, run: str, size: int, hops: int, timeout: float
) -> dict[str, Any]:
    return dict(ask(config, "echo", name=name, series=run, size=size, hops=hops, timeout=timeout))


def _describe(probe: dict[str, Any]) -> str:
    return {
        "reply": "reply from AS {from} in {rtt_ms} ms",
        "time_exceeded": "{from}  {rtt_ms} ms",
        "unreachable": "unreachable, says AS {from}",
        "too_big": "too big: the path takes APNA packets of {max_packet} bytes",
        "timeout": "no answer",
    }[probe["result"]].format_map(probe)
