"""The cost of a packet of each size, beside the paper's router on the same flows."""

from collections.abc import Callable
from functools import partial

from benchmarks.router import rig
from benchmarks.router.paper import paper_frame
from benchmarks.router.traffic import PATHS, SIPHASH
from benchmarks.rows import Row

_NEW_EPHID_PASSES = 3  # their frames are slow to make


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    traffic = bench.traffic
    variants = {
        "": {mac: flows * (1 + rig.PASSES) for mac, flows in traffic.flows.items()},
        "new-ephid/": {
            mac: list(map(traffic.renewed, flows * (1 + _NEW_EPHID_PASSES)))
            for mac, flows in traffic.flows.items()
        },
    }
    runs: dict[str, Callable[[], float]] = {}
    for size in rig.SIZES:
        frames = [
            paper_frame(bench.paper.ephid_like(flow.local.address.ephid), flow.host.k_ha[:16], size)
            for flow in traffic.flows[SIPHASH.mac]
        ]
        runs[str(size)] = partial(bench.paper.time, frames, frames, rig.PASSES)
        for variant, flows in variants.items():
            for path in PATHS:
                stream = traffic.stream(path, size, flows[path.mac], warm_up=len(frames))
                runs[f"{variant}{path.name}/{size}"] = partial(bench.time, stream)
    times = rig.best(rounds, runs)
    return [
        Row(case := f"{variant}{path.name}/{size}", "ns/packet", times[case], times[str(size)])
        for variant in variants
        for path in PATHS
        for size in rig.SIZES
    ]
