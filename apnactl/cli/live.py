"""The views that go on until Ctrl-C: `router monitor` and `router top`."""

import itertools
import json
import socket
import sys
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from apnactl.admin import routers
from apnactl.base.rate_limit import RateLimiter
from apnactl.capture.files import Frame, Writer
from apnactl.capture.packets import find_apna
from apnactl.cli.common import note, show
from apnactl.errors import UserError
from apnactl.isp.config import AsConfig
from apnactl.router import census, inspection, layout
from apnactl.router.program.samples import Sample
from apnactl.runtime import files
from apnactl.runtime.clock import iso
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import dotted

_ETHERNET = 1
_SEARCHED_PER_SECOND = 10_000  # samples, when the filter needs fields that XDP does not match
_BUSIEST_PEERS = 10  # in each direction
_LINE = (
    "{time} {interface} {direction} {verdict}  {src_aid} {src_ephid} > {dst_aid} {dst_ephid}"
    "  {length} bytes from {outer_src}"
)


class Filter(NamedTuple):
    directions: Sequence[str]
    verdicts: Sequence[str]
    aid: IPv4Address | None
    ephid: bytes | None
    rate: int

    def admits(self, row: dict[str, object]) -> bool:
        if self.aid and str(self.aid) not in (row["src_aid"], row["dst_aid"]):
            return False
        return not self.ephid or self.ephid.hex() in (row["src_ephid"], row["dst_ephid"])


def monitor(
    config: AsConfig, wanted: Filter, count: int | None, path: Path | None, as_json: bool
) -> None:
    taken = UserError("another `apnactl router monitor` is running", "Stop it first")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.enter_context(files.exclusive(config.run_dir / "monitor.lock", taken))
        writer = Writer(stack.enter_context(files.open_private(path))) if path else None
        drops = stack.enter_context(closing(_drops(config, wanted)))
        for sample, row in itertools.islice(drops, count):
            if writer:
                writer.write(
                    time.time(), sample.frame, sample.length, f"{sample.direction} {sample.verdict}"
                )
            text = _LINE.format_map({key: value or "-" for key, value in row.items()})
            print(json.dumps(row) if as_json else text, flush=True)


def top(config: AsConfig, interval: float, count: int | None, as_json: bool) -> None:
    with (
        routers.running(config) as datapath,
        suppress(KeyboardInterrupt),
        census.taking(datapath, census.Of.PEERS, config.run_dir) as peers,
    ):

        def read() -> tuple[float, dict[tuple[str, str], int], dict[tuple[str, str], int]]:
            return time.monotonic(), datapath.counters("packets"), datapath.counters("bytes")

        then, old_packets, old_bytes = read()
        for _ in itertools.islice(itertools.count(), count):
            busiest = _busiest(peers.measure(interval))
            now, packets, sizes = read()
            rows: list[dict[str, object]] = [
                {
                    "direction": key[0],
                    "verdict": key[1],
                    "packets_per_second": round((total - old_packets[key]) / (now - then)),
                    "bits_per_second": round(8 * (sizes[key] - old_bytes[key]) / (now - then)),
                    "packets": total,
                }
                for key, total in sorted(packets.items())
                if total or key[1] == "forwarded"
            ]
            then, old_packets, old_bytes = now, packets, sizes
            if sys.stdout.isatty() and not as_json:
                print(f"\x1b[H\x1b[2JAS {config.aid} at {iso(time.time())}\n")
            _show_rates(rows, busiest, as_json)
            sys.stdout.flush()


def _busiest(rates: list[census.Rate]) -> dict[object, list[dict[str, object]]]:
    found: dict[object, list[dict[str, object]]] = {it: [] for it in layout.DIRECTIONS}
    for bits, packets, aid, direction in rates:
        if len(found[direction]) < _BUSIEST_PEERS:
            row = {"aid": dotted(aid), "packets_per_second": packets, "bits_per_second": bits}
            found[direction].append(row)
    return found


def _show_rates(
    rows: list[dict[str, object]], busiest: dict[object, list[dict[str, object]]], as_json: bool
) -> None:
    if as_json:
        for row in rows:
            if row["verdict"] == "forwarded":
                row["peers"] = busiest[row["direction"]]
        show(rows, False, json.dumps(rows))
        return
    show(rows, False)
    if peers := [{"direction": way, **it} for way, found in busiest.items() for it in found]:
        print()
        show(peers, False)


def _drops(
    config: AsConfig, wanted: Filter
) -> Generator[tuple[Sample, dict[str, object]], None, None]:
    """Yields the dropped packets that pass the filter, and follows the router across a reload."""
    limiter = RateLimiter(wanted.rate, wanted.rate)
    per_second = _SEARCHED_PER_SECOND if wanted.aid or wanted.ephid else wanted.rate
    while True:
        with (
            routers.running(config) as datapath,
            closing(
                inspection.drops(datapath, wanted.directions, wanted.verdicts, per_second)
            ) as samples,
        ):
            next(samples)
            note(f"Watching, for at most {wanted.rate} drops a second.")
            for sample in samples:
                if sample is None:
                    with routers.running(config) as current:
                        if current.maps["watched"].id != datapath.maps["watched"].id:
                            break
                elif wanted.admits(row := _describe(sample)) and limiter.take(
                    None, time.monotonic()
                ):
                    yield sample, row


def _describe(sample: Sample) -> dict[str, object]:
    captured = next(find_apna([Frame(1, 0, _ETHERNET, sample.frame, sample.length)]), None)
    packet = captured.packet if captured else None
    return {
        "time": iso(time.time()),
        "interface": dict(socket.if_nameindex()).get(sample.ifindex),
        "direction": sample.direction,
        "verdict": sample.verdict,
        "length": sample.length,
        "outer_src": captured and address_text(captured.outer.source),
        "src_aid": packet and dotted(packet.source.aid),
        "src_ephid": packet and packet.source.ephid.hex(),
        "dst_aid": packet and dotted(packet.destination.aid),
        "dst_ephid": packet and packet.destination.ephid.hex(),
    }
