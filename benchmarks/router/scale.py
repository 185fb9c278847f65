"""The router with the paper's hosts, or many more, and each packet from another host."""

import mmap
import random
import re
import secrets
from array import array
from collections.abc import Callable
from functools import partial
from pathlib import Path

from apnactl.crypto.ephid import EPHID_SIZE
from apnactl.router import layout
from apnactl.router.plan import TableSizes
from apnactl.router.program import bpf
from benchmarks.router import rig
from benchmarks.router.sizes import named_sizes
from benchmarks.router.traffic import DEFAULT, HOSTS_PER_REVOCATION, PATHS, SIPHASH
from benchmarks.rows import Row

HOSTS = 1_266_598
REVOCATIONS = 100_000
SAMPLED = 4096  # hosts that send in one run, of which the first quarter warm up
LARGER_THAN_CACHES = 128 << 20

_GROW_WITH_HOSTS = ("host_info", "meters", "revoked_ids")
_BATCH = 1 << 16
_DRAWN = 4 * SAMPLED  # packets


def measure(times: int, rounds: int) -> list[Row]:
    hosts, revocations = times * HOSTS, times * REVOCATIONS
    tables = TableSizes(
        hosts=1 << hosts.bit_length(), umac_hosts=SAMPLED, revocations=1 << revocations.bit_length()
    )
    hids, warm_up = random.sample(range(1, hosts + 1), 2 * SAMPLED), SAMPLED // 4
    with rig.rig(tables, hids) as bench:
        add_silent_hosts(bench.datapath.maps["host_info"], hosts, hids, bench.traffic.expires)
        _add_revocations(bench, revocations - 2 * SAMPLED // HOSTS_PER_REVOCATION)
        # A run's hosts are the same each round, so they must not stay in the CPU's caches.
        cool = partial(bytearray(b"\1" * LARGER_THAN_CACHES).find, 0)
        runs: dict[str, Callable[[], float]] = {}
        for size in rig.SIZES:
            frames = [bench.paper_frame(flow, size) for flow in bench.traffic.flows[SIPHASH.mac]]
            runs[str(size)] = partial(bench.paper.time, frames[:warm_up], frames[warm_up:], 1, cool)
            for path in PATHS:
                stream = bench.traffic.stream(path, size, bench.traffic.flows[path.mac], warm_up)
                runs[f"{path.name}/{size}"] = partial(bench.time, stream, cool)
        runs |= _heavy_tailed(bench, cool)
        took = rig.best(rounds, runs)
        memory = sum(_memory(bench.datapath.maps[name]) for name in _GROW_WITH_HOSTS)
        return [
            *(
                Row(f"scale/{hosts}/{case}", "ns/packet", took[case], took[str(size)])
                for path in PATHS
                for size in rig.SIZES
                for case in [f"{path.name}/{size}"]
            ),
            Row(f"scale/{hosts}/{DEFAULT.name}/imix", "ns/packet", took["ours"], took["paper"]),
            Row(f"scale/{hosts}/memory", "bytes/host", memory / hosts, bench.paper.memory / hosts),
        ]


def _heavy_tailed(bench: rig.Rig, cool: Callable[[], object]) -> dict[str, Callable[[], float]]:
    """Returns runs in which a flow's share of the packets is inverse to its rank (Zipf's law)."""
    weights = [1 / rank for rank in range(1, SAMPLED + 1)]
    drawn = random.choices(range(SAMPLED), weights, k=_DRAWN)
    sizes, warm_up = named_sizes(_DRAWN)["imix"], _DRAWN // 4
    ours, theirs = ([bench.traffic.flows[it.mac][n] for n in drawn] for it in (DEFAULT, SIPHASH))
    frames = list(map(bench.paper_frame, theirs, sizes))
    return {
        "ours": partial(bench.time, bench.traffic.stream(DEFAULT, sizes, ours, warm_up), cool),
        "paper": partial(bench.paper.time, frames[:warm_up], frames[warm_up:], 1, cool),
    }


def add_silent_hosts(table: bpf.Map, count: int, but: list[int], lease_end: int) -> None:
    """Writes hosts straight into the map, since the way through the store takes minutes."""
    size, (hid_at, words) = layout.HOST.size, (32 // 4, layout.HOST.size // 4)
    keys = {"mac_key": secrets.token_bytes(16), "down_key": secrets.token_bytes(16)}
    batch = bytearray(layout.HOST.pack(**keys, lease_end=lease_end) * _BATCH)
    with mmap.mmap(table.fd, table.capacity * size) as entries:
        kept = {hid: entries[hid * size : (hid + 1) * size] for hid in but}
        for first in range(1, count + 1, _BATCH):
            memoryview(batch).cast("I")[hid_at::words] = array("I", range(first, first + _BATCH))
            length = size * min(_BATCH, count + 1 - first)
            entries[first * size : first * size + length] = batch[:length]
        for hid, entry in kept.items():
            entries[hid * size : (hid + 1) * size] = entry


def _add_revocations(bench: rig.Rig, count: int) -> None:
    revoked = dict.fromkeys((random.randbytes(EPHID_SIZE) for _ in range(count)), b"\1")
    bench.datapath.maps["revoked_ids"].put_many(revoked)
    for ephid in revoked:
        bench.paper.revoke(ephid)


def _memory(table: bpf.Map) -> int:
    """Returns the size of the maps, as the kernel accounts for it."""
    (size,) = re.findall(r"memlock:\s*(\d+)", Path(f"/proc/self/fdinfo/{table.fd}").read_text())
    return int(size)
