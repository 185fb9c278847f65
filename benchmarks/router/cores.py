"""Two cores at once beside one, each with flows of its own, as a NIC's queues would give them."""

import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.router import rig
from benchmarks.router.feeder import Feeder, Stream, Timing
from benchmarks.router.traffic import PATHS
from benchmarks.rows import Row

PASSES = 48  # so that a run is long beside the time that it takes to start two


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    cpus, size = sorted(os.sched_getaffinity(0))[:2], rig.SIZES[0]
    if len(cpus) < 2:
        return []
    feeders = [bench.feeder, Feeder()]

    def feed(number: int, start: threading.Barrier) -> Timing:
        os.sched_setaffinity(0, [cpus[number]])
        start.wait()
        return feeders[number].feed()

    def nanoseconds(streams: list[Stream]) -> float:
        """For each packet, from the first core's start to the last one's end."""
        expected = sum((stream.expected for stream in streams), Counter())
        with bench.expecting(expected), ThreadPoolExecutor() as threads:
            for feeder, stream in zip(feeders, streams, strict=False):
                feeder.load(stream, bench.datapath.programs[stream.side])
            start = threading.Barrier(len(streams))
            timings = list(threads.map(partial(feed, start=start), range(len(streams))))
        span = max(it.ended for it in timings) - min(it.started for it in timings)
        return span / sum(it.frames for it in timings)

    rows = []
    for path in PATHS:
        halves = (bench.traffic.flows[path.mac][number::2] for number in range(2))
        streams = [bench.traffic.stream(path, size, it * PASSES, len(it)) for it in halves]
        runs = {"two": partial(nanoseconds, streams), "one": partial(nanoseconds, streams[:1])}
        took = rig.best(rounds, runs)
        rows.append(
            Row(f"two-cores/{path.name}/{size}", "packets/s", 1e9 / took["two"], 1e9 / took["one"])
        )
    return rows
