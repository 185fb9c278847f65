"""What each kind of bad packet costs beside a good one, and what a flood leaves of good traffic."""

import itertools
import secrets
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from apnactl.crypto.ephid import EPHID_SIZE
from benchmarks.router import rig
from benchmarks.router.feeder import Stream
from benchmarks.router.testbed import FIRST_HOST, FIRST_PEER
from benchmarks.router.traffic import (
    DEFAULT,
    INGRESS,
    OUTER_SIZE,
    SIPHASH,
    Flow,
    Path,
    Traffic,
    remote,
    with_ephid,
)
from benchmarks.rows import Row

PASSES = 3

_OUTER_SOURCE, _OUTER_DESTINATION = 26, 30  # offsets in a frame
_VERSION, _MAC, _HOP_TAG = OUTER_SIZE, OUTER_SIZE + 56, OUTER_SIZE + 64
_NO_HID = 1 << 27


class _Flood(NamedTuple):
    path: Path
    size: int
    verdict: str


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    short, long = rig.SIZES[0], rig.SIZES[-1]
    from_inside = (
        "malformed", "stale_time", "bad_ephid", "unknown_host", "wrong_address", "bad_mac",
        "expired", "revoked", "replay",
    )  # fmt: skip
    from_outside = "bypass", "unknown_peer", "bad_hop_tag", "bad_ephid", "replay"
    floods = [
        *(_Flood(SIPHASH, short, verdict) for verdict in from_inside),
        *(
            _Flood(it, size, "bad_mac")
            for it, size in ((SIPHASH, long), (DEFAULT, short), (DEFAULT, long))
        ),
        *(_Flood(INGRESS, short, verdict) for verdict in from_outside),
    ]
    rows = []
    for (path, size), group in itertools.groupby(floods, lambda it: (it.path, it.size)):
        flows, verdicts = bench.traffic.flows[path.mac], [it.verdict for it in group]
        good = [(bench.traffic.frame(path, size, it), "forwarded") for it in flows * (1 + PASSES)]
        warm_up, later = good[: len(flows)], good[len(flows) :]
        timed = {"good": later}
        for verdict in verdicts:
            frames = _bad_frames(bench.traffic, _Flood(path, size, verdict), warm_up)
            bad = timed[verdict] = [(frame, verdict) for frame in frames]
            timed[f"beside {verdict}"] = [*itertools.chain(*zip(bad, later, strict=True))]
        streams = {name: Stream(path.side, len(flows), warm_up + it) for name, it in timed.items()}
        took = rig.best(rounds, {name: partial(bench.time, it) for name, it in streams.items()})
        for verdict in verdicts:
            case, rate = f"{path.name}/{size}/{verdict}", 1e9 / (2 * took[f"beside {verdict}"])
            rows.append(Row(f"flood/{case}", "ns/packet", took[verdict], took["good"]))
            rows.append(Row(f"beside-flood/{case}", "packets/s", rate, 1e9 / took["good"]))
    return [_harness(bench, rounds), *sorted(rows, key=lambda row: row.unit)]


def _harness(bench: rig.Rig, rounds: int) -> Row:
    """Measures the feeder's own share of every figure, with a program that does nothing."""
    flows = bench.traffic.flows[INGRESS.mac]
    stream = bench.traffic.stream(INGRESS, rig.SIZES[0], flows * (1 + PASSES), len(flows))

    def alone() -> float:
        bench.feeder.load(stream, bench.feeder.program("pass_to_linux"))
        return bench.feeder.feed().nanoseconds

    took = rig.best(rounds, {"alone": alone, "good": partial(bench.time, stream)})
    return Row("feeder-alone", "ns/packet", took["alone"], took["good"])


def _bad_frames(traffic: Traffic, flood: _Flood, seen: list[tuple[bytes, str]]) -> Iterator[bytes]:
    """Returns frames that each have one fault, and so get as far as that fault allows."""
    flows, frame = traffic.flows[flood.path.mac], partial(traffic.frame, flood.path, flood.size)
    revoked = itertools.cycle([with_ephid(it, it.revoked) for it in flows if it.revoked])
    copies = itertools.cycle(seen)
    faults: dict[str, Callable[[Flow], bytes]] = {
        "malformed": lambda it: _spliced(frame(it), _VERSION, b"\xff"),
        "bypass": lambda it: _spliced(frame(it), _OUTER_DESTINATION, FIRST_HOST.to_bytes(4)),
        "stale_time": lambda it: frame(it, age=60),
        "unknown_peer": lambda it: frame(it._replace(remote=remote(FIRST_PEER + 1))),
        "bad_hop_tag": lambda it: _spliced(frame(it), _HOP_TAG, secrets.token_bytes(8)),
        "bad_ephid": lambda it: frame(with_ephid(it, _guess())),
        "unknown_host": lambda it: frame(with_ephid(it, traffic.ephid(it.host.hid | _NO_HID))),
        "wrong_address": lambda it: _spliced(frame(it), _OUTER_SOURCE, bytes(4)),
        "bad_mac": lambda it: _spliced(frame(it), _MAC, secrets.token_bytes(8)),
        "expired": lambda it: frame(
            with_ephid(it, traffic.ephid(it.host.hid, it.host.created - 60))
        ),
        "revoked": lambda _: frame(next(revoked)),
        "replay": lambda _: next(copies)[0],
    }
    return map(faults[flood.verdict], flows * PASSES)


def _spliced(frame: bytes, at: int, new: bytes) -> bytes:
    return frame[:at] + new + frame[at + len(new) :]


def _guess() -> bytes:
    """Returns a guessed EphID that names the key in use, or the router would not even try it."""
    ephid = secrets.token_bytes(EPHID_SIZE)
    return _spliced(ephid, 8, bytes([ephid[8] & 0x3F]))
