"""Two cores at once beside one, each with flows of its own, as a NIC's queues would give them."""

import os
import statistics
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.router import rig
from benchmarks.router.feeder import Feeder, Stream, Timing
from benchmarks.router.traffic import PATHS
from benchmarks.rows import Row

PASSES = 32

_LEAST_OVERLAP = 0.95  # of the shorter run, or the two did not run at once


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    cpus, size = sorted(os.sched_getaffinity(0))[:2], rig.SIZES[0]
    if len(cpus) < 2:
        return []
    feeders = [bench.feeder, Feeder()]

    def feed(start: threading.Barrier, number: int) -> Timing:
        os.sched_setaffinity(0, [cpus[number]])
        start.wait()
        return feeders[number].feed()

    def at_once(streams: dict[int, Stream]) -> list[Timing]:
        expected = sum((stream.expected for stream in streams.values()), Counter())
        with bench.expecting(expected), ThreadPoolExecutor() as threads:
            for number, stream in streams.items():
                feeders[number].load(stream, bench.datapath.program)
            return list(threads.map(partial(feed, threading.Barrier(len(streams))), streams))

    rows = []
    for path in PATHS:
        halves = {number: bench.traffic.flows[path.mac][number::2] for number in range(2)}
        streams = {
            number: bench.traffic.stream(path, size, flows * PASSES, len(flows))
            for number, flows in halves.items()
        }
        alone, together = [], []
        for _ in range(rounds):
            alone += [_rate(at_once({number: stream})) for number, stream in streams.items()]
            if _overlap(timings := at_once(streams)) >= _LEAST_OVERLAP:
                together.append(_rate(timings))
        if together:  # not the best round, which needs luck on two cores and not just one
            rates = statistics.fmean(together), statistics.fmean(alone)
            rows.append(Row(f"two-cores/{path.name}/{size}", "packets/s", *rates))
    return rows


def _rate(timings: list[Timing]) -> float:
    return sum(1e9 / it.nanoseconds for it in timings)


def _overlap(timings: list[Timing]) -> float:
    shared = min(it.ended for it in timings) - max(it.started for it in timings)
    return shared / min(it.ended - it.started for it in timings)
