"""The cost of a packet of each size, beside the paper's router on the same flows."""

import itertools
import random
from collections.abc import Callable
from functools import partial

from benchmarks.router import rig
from benchmarks.router.traffic import IMIX, PATHS, SIPHASH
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
    own = traffic.flows[SIPHASH.mac]
    for name, sizes in named_sizes(len(own)).items():
        frames = list(map(bench.paper_frame, own, itertools.cycle(sizes)))
        runs[name] = partial(bench.paper.time, frames, frames, rig.PASSES)
        for variant, flows in variants.items():
            for path in PATHS:
                stream = traffic.stream(path, sizes, flows[path.mac], warm_up=len(frames))
                runs[f"{variant}{path.name}/{name}"] = partial(bench.time, stream)
    times = rig.best(rounds, runs)
    return [
        Row(case := f"{variant}{path.name}/{name}", "ns/packet", times[case], times[name])
        for variant in variants
        for path in PATHS
        for name in named_sizes(0)
    ]


def named_sizes(count: int) -> dict[str, list[int]]:
    """Returns the frames' sizes in each case. Those of IMIX are shuffled, as on a real link."""
    mixed = random.Random(0).sample(IMIX * (count // len(IMIX) + 1), count)
    return {**{str(size): [size] for size in rig.SIZES}, "imix": mixed}
