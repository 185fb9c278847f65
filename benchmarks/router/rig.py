"""A router with its hosts, and runs through it that count only if every packet met its fate."""

import math
import mmap
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from apnactl.crypto.ephid import EphidCipher
from apnactl.errors import UserError
from apnactl.router.plan import TableSizes
from apnactl.router.program import bpf
from apnactl.router.program.datapath import Datapath
from apnactl.store.records import EphidKey
from benchmarks.router.feeder import Feeder, Stream
from benchmarks.router.paper import PaperRouter, paper_frame
from benchmarks.router.testbed import RouterBed, router_bed
from benchmarks.router.traffic import SIPHASH, Flow, Traffic

SIZES = (128, 256, 512, 1024, 1514)
FLOWS = 1024
PASSES = 8  # over all flows in one run, after one that warms the caches

# With these and the replay filter emptied, the same frames are new again.
_CACHES = ("flow_cache", "next_hop_cache")


class Rig:
    def __init__(self, bed: RouterBed, hids: Sequence[int], loaded: Datapath) -> None:
        self.bed, self.datapath = bed, bed.router.datapath
        self.traffic, self.feeder = Traffic(bed, hids), Feeder()
        self._blanks = [(loaded.maps[name], _blank(loaded.maps[name])) for name in _CACHES]
        key, tables = bed.store.require(EphidKey, 0), bed.config.tables
        self.paper = PaperRouter(EphidCipher(key.k_a, key.slot), tables.hosts, tables.revocations)
        for flow in self.traffic.flows[SIPHASH.mac]:
            self.paper.add_host(flow.host.hid, flow.host.k_ha[:16])
            if flow.revoked:
                self.paper.revoke(self.paper.ephid_like(flow.revoked))

    def time(self, stream: Stream, beforehand: Callable[[], object] = tuple) -> float:
        """Returns the nanoseconds for each frame."""
        with self.expecting(stream.expected):
            beforehand()
            self.feeder.load(stream, self.datapath.program)
            return self.feeder.feed().nanoseconds

    def paper_frame(self, flow: Flow, size: int) -> bytes:
        return paper_frame(
            self.paper.ephid_like(flow.local.address.ephid), flow.host.k_ha[:16], size
        )

    @contextmanager
    def expecting(self, verdicts: Counter[tuple[str, str]]) -> Iterator[None]:
        for table, blank in self._blanks:
            table.put_many(blank)
        replay_filter = self.datapath.maps["replay_filter"]
        with mmap.mmap(replay_filter.fd, math.prod(replay_filter.shape)) as sets:
            sets[:] = bytes(len(sets))
        before = Counter(self.datapath.counters())
        self.bed.router.map_sync.set_clock(self.traffic.unix - 0.45)
        yield
        if (counted := Counter(self.datapath.counters()) - before) != verdicts:
            cause = f"the router counted {dict(counted)} in place of {dict(verdicts)}"
            raise UserError(cause, "Run the tests")


@contextmanager
def rig(tables: TableSizes | None = None, hids: Sequence[int] = ()) -> Iterator[Rig]:
    with router_bed(tables) as bed:
        programs = (bpf.Program.with_id(it.id) for it in bed.router.datapath.programs.values())
        with Datapath.of(programs) as loaded:  # which also has the maps that are not pinned
            yield Rig(
                bed, hids or random.sample(range(1, bed.config.tables.hosts), 2 * FLOWS), loaded
            )


def best(rounds: int, runs: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Returns each run's best time over several rounds, as other work only ever adds time."""
    times = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in runs}


def _blank(table: bpf.Map) -> dict[bytes, bytes]:
    return {key: bytes(len(value)) for key, value in table.items()}
