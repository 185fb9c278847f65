"""Under steady work with short lifetimes, all that a daemon holds must level off."""

import time
from contextlib import contextmanager
from statistics import median
from typing import NamedTuple

from tests.faults import gauges
from tests.faults.network import every_daemon
from tests.faults.workload import Workload

_BRIEF = """retention = "60s"
lifetimes.short = "30s"
lifetimes.medium = "40s"
lifetimes.long = "40s"
lifetimes.published = "60s"
lifetimes.lease = "20s"
sanctions.window = "60s"
keys.key_set = "2m"
keys.announce = "30s"
keys.refresh_peers = "10s"
"""
_NEWCOMERS = 50  # at each provider


class Trend(NamedTuple):
    """A gauge's median in each quarter of the run."""

    node: str
    name: str
    quarters: list[float]

    @property
    def has_levelled_off(self):
        """What grows steadily from nothing gains 40% between the last two quarters."""
        *earlier, third, last = self.quarters
        if slack := {gauges.MEMORY: 512, gauges.DESCRIPTORS: 2}.get(self.name):
            return last <= third + slack
        before = max(*earlier, third)  # a cache that was emptied may fill again
        return last <= before + 8 + before / 10


@contextmanager
def soaking():
    with (
        gauges.taking_census(),
        every_daemon(_BRIEF) as lab,
        Workload(lab, period=1, patience=15, places=_NEWCOMERS) as workload,
    ):
        yield lab, workload


def sampled(lab, workload, seconds, interval):
    """A lab that had stopped working would level off too, so each sample needs progress."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(interval)
        workload.wait_for_progress()
        yield gauges.read(lab)


def trends(samples):
    quarters = [samples[len(samples) * n // 4 : len(samples) * (n + 1) // 4] for n in range(4)]
    return [
        Trend(*key, [median(sample.get(key, 0) for sample in part) for part in quarters])
        for key in sorted(set().union(*samples))
    ]
