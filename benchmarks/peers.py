"""An AS that trusts as many others as the Internet has, beside one that trusts only that AS."""

import itertools
import math
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ipaddress import IPv4Network
from pathlib import Path
from statistics import median

from msgspec.structs import replace
from pyroute2 import IPRoute

from apnactl.admin import subscribers
from apnactl.admin.context import AsAdminContext
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.waiting import eventually
from apnactl.store.records import Peer
from benchmarks.connections import cpu_microseconds
from benchmarks.descriptors import made_up
from benchmarks.labs import require, running
from benchmarks.rows import Row

INTERNET = 75_000  # ASes

_AIDS = IPv4Network("10.0.0.0/8")
_SUBSCRIBER = "someone"
_EARLIEST_CHECK = 0.75  # of `keys.refresh_peers`; the daemon draws a time from there to the whole
_WARM_UP = 15  # seconds, after which as many checks end as begin
_PATIENCE = 600  # seconds


def measure(peers: int, seconds: int) -> list[Row]:
    aids = [int(_AIDS[1 + 128 * number]) for number in range(peers)]
    with running() as lab:
        routers = many, one = lab["router-a"], lab["router-b"]
        _route_to_nowhere(lab)
        for router in routers:
            probes.report(router, "subscriber", "add", _SUBSCRIBER)
        lines = [made_up(aid, time.time()).to_text() for aid in aids]
        adding = (
            _add(many, lines),
            _add(one, [probes.report(many, "as", "descriptor")["descriptor"]]),
        )
        require(probes.ask(many, "status")["peers"] == peers + 1, "some peers were not added")

        _spread_checks(many, aids)
        starts = [_starts(it) for it in routers]
        idle = _idle(many, one, aids, seconds)
        status = _in_turn(*(lambda it=it: probes.ask(it, "status") for it in routers))
        with _suspending(many) as first, _suspending(one) as second:
            suspension = _in_turn(first, second)
        return [
            Row(f"idle/{peers}", "% of a core", *idle),
            Row(f"status/{peers}", "ms", *status),
            Row(f"suspension/{peers}", "ms", *suspension),
            *(
                Row(f"{case}/{peers}", unit, ours[case, unit], baseline[case, unit])
                for ours, baseline in (adding, starts)
                for case, unit in ours
            ),
            Row(f"memory/{peers}", "MB", *map(_peak_megabytes, routers)),
        ]


def _route_to_nowhere(lab: Lab) -> None:
    with lab["router-a"].entered(), IPRoute() as netlink:
        netlink.route("replace", dst=str(_AIDS), gateway=lab["transit"].addresses["to-a"])
    with lab["transit"].entered(), IPRoute() as netlink:
        netlink.route("replace", dst=str(_AIDS), type="blackhole")


@contextmanager
def _suspending(router: LabNode) -> Iterator[Callable[[], object]]:
    """Gives what `subscriber suspend` and `resume` do in turn, without the time to start them."""
    config, states = as_config.load(router.config), itertools.cycle((True, False))
    with open_store(config) as store:
        context = AsAdminContext(router.config, config, store)
        yield lambda: subscribers.suspend(context, _SUBSCRIBER, "timing", suspended=next(states))


def _seconds(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


def _in_turn(first: Callable[[], object], second: Callable[[], object]) -> tuple[float, float]:
    """Returns the median milliseconds of each. The pauses keep a daemon from reusing its work."""
    times = []
    for _ in range(20):
        times.append((_seconds(first), _seconds(second)))
        time.sleep(0.6)
    ours, baseline = (1000 * median(it) for it in zip(*times, strict=True))
    return ours, baseline


def _until_written(router: LabNode) -> None:
    while probes.ask(router, "status")["queued_peers"]:
        time.sleep(0.2)  # or the asking would hold it up


def _add(router: LabNode, lines: list[str]) -> dict[tuple[str, str], float]:
    """Times `as trust add`, and the suspensions that go on until its peers are in the maps."""
    (path := router.directory / "peers.txt").write_text("\n".join(lines))

    def add() -> tuple[float, float]:
        command = _seconds(lambda: probes.report(router, "as", "trust", "add", str(path)))
        return command, command + _seconds(lambda: _until_written(router))

    with ThreadPoolExecutor(1) as thread, _suspending(router) as suspend:
        adding, slowest = thread.submit(add), 0.0
        while not adding.done():
            slowest = max(slowest, _seconds(suspend))
            time.sleep(0.2)
    command, in_force = adding.result()
    return {
        ("trust-add", "s"): command,
        ("trust-add/all-in-force", "s"): in_force,
        ("trust-add/slowest-suspension", "ms"): 1000 * slowest,
    }


def _spread_checks(router: LabNode, aids: list[int]) -> None:
    """Spreads the last checks over the time for which none is due. `_idle` supplies the rest."""
    with open_store(as_config.load(router.config)) as store:
        now, span = time.time(), _EARLIEST_CHECK * store.policy.keys.refresh_peers - _PATIENCE
        store.fill(
            replace(store.require(Peer, aid), checked=int(now - span * number / len(aids)))
            for number, aid in enumerate(aids)
        )


def _starts(router: LabNode) -> dict[tuple[str, str], float]:
    def start() -> None:
        router.start()
        eventually(lambda: not router.pids or (router.run_dir / "as.sock").exists(), _PATIENCE)
        router.wait_until_ready()

    router.stop()
    probes.report(router, "router", "detach")
    cold = _seconds(start)
    in_force = cold + _seconds(lambda: _until_written(router))
    router.stop()
    again = _seconds(start)
    _until_written(router)
    return {
        ("cold-start", "s"): cold,
        ("cold-start/all-in-force", "s"): in_force,
        ("restart", "s"): again,
    }


def _idle(many: LabNode, one: LabNode, aids: list[int], seconds: int) -> tuple[float, float]:
    """Has as many checks come due in each second as do in the long run."""
    with open_store(as_config.load(many.config)) as store:
        interval, due = store.policy.keys.refresh_peers, iter(aids)
        rate = len(aids) / (interval * (1 + _EARLIEST_CHECK) / 2)

        def run_for(duration: int) -> list[float]:
            before, started = [cpu_microseconds(it.pids[0]) for it in (many, one)], time.monotonic()
            for second in range(duration):
                count = math.floor(rate * (second + 1)) - math.floor(rate * second)
                peers = [store.require(Peer, aid) for aid in itertools.islice(due, count)]
                store.put(*(replace(it, checked=int(time.time()) - interval) for it in peers))
                time.sleep(max(started + second + 1 - time.monotonic(), 0))
            used = (
                cpu_microseconds(it.pids[0]) - then
                for it, then in zip((many, one), before, strict=True)
            )
            return [it / duration / 1e4 for it in used]

        run_for(_WARM_UP)
        ours, baseline = run_for(seconds)
    require("cannot refresh" in many.log.read_text(), "no peer was checked")
    return ours, baseline


def _peak_megabytes(router: LabNode) -> float:
    (peak,) = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{router.pids[0]}/status").read_text())
    return int(peak) / 1000
