"""For how long an AS of two routers is out of service when one loses its uplink or its daemon."""

import itertools
import select
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from benchmarks import bird
from benchmarks.bird import PEER, ip
from benchmarks.labs import NAME, require, running
from benchmarks.rows import Row

ALLOWED = 3.0  # seconds

_FLOWS = 16  # so that ECMP gives each router some
_PAUSE = 0.01  # seconds between a flow's packets
_WATCHED_FOR = 6  # seconds after a fault
_KILLS_APART = 0.35  # seconds of delay for each round, since the program's clock counts seconds

Pair = tuple[socket.socket, socket.socket]
Fault = Callable[[Lab], AbstractContextManager[None]]


def measure(rounds: int) -> list[Row]:
    """Each row is the worst of its rounds."""
    seconds: dict[str, float] = {}
    with running("cluster") as lab:
        for name in ("link-down", "gateway-silent"):
            fault = partial(_rerouted_by_hand, bird.FAULTS[name])
            seconds[f"static/{name}"] = _worst_outage(lab, fault, rounds)
        seconds["static/killed/shutoff"] = _slowest_shutoff(lab, rounds)
    example = bird.EXAMPLE.read_text()
    with running("cluster", changes=bird.TOPOLOGY_CHANGES) as lab, bird.routing(lab, example):
        for name in bird.FAULTS:
            seconds[f"bird/{name}"] = _worst_outage(
                lab, bird.FAULTS[name], rounds, bird.wait_for_ecmp
            )
        with bird.carrier_lost(lab):  # so that every request arrives at the machine that dies
            eventually(lambda: bird.entrances(lab) == {"router-a2"})
            seconds["bird/killed/shutoff"] = _slowest_shutoff(lab, rounds)
    return [Row(f"failover/{name}", "s", it, ALLOWED) for name, it in seconds.items()]


@contextmanager
def _rerouted_by_hand(fault: Fault, lab: Lab) -> Iterator[None]:
    """Transit routes the AID to `router-a` until the fault, and from then on to `router-a2`."""
    ip(lab["transit"], "route replace 203.0.113.1 dev to-a")
    with fault(lab):
        ip(lab["transit"], "route replace 203.0.113.1 via 203.0.113.17")
        yield
    ip(lab["router-a"], f"route replace {PEER} via 203.0.113.2")


def _worst_outage(
    lab: Lab, fault: Fault, rounds: int, settle: Callable[[Lab], None] = lambda _: None
) -> float:
    """Returns the longest time without an echo on any open flow, at a fault or at its repair."""
    router, gaps = lab["router-a"], []
    for _ in range(rounds):
        settle(lab)
        eventually(lambda: _detour_of(router) is None)
        time.sleep(2)  # in which each router hears that the other has a way out
        with _flows(lab, _FLOWS) as pairs, ThreadPoolExecutor() as threads:
            is_over: list[bool] = []
            gap = threads.submit(_longest_gap, pairs, is_over.__len__)
            try:
                with fault(lab):
                    time.sleep(_WATCHED_FOR)
                    require(bool(_detour_of(router)), "the router does not send by the other")
                settle(lab)
                eventually(lambda: _detour_of(router) is None)
                time.sleep(1)
            finally:
                is_over.append(True)
            gaps.append(gap.result())
    return max(gaps)


def _detour_of(router: LabNode) -> Any:
    return ask(router, "health")["detour"]


def _longest_gap(pairs: list[Pair], is_over: Callable[[], object]) -> float:
    heard = {near: [time.monotonic()] for near, _ in pairs}
    ends = list(itertools.chain(*pairs))
    while not is_over():
        for near in heard:
            near.send(b"?")
        until = time.monotonic() + _PAUSE
        while (left := until - time.monotonic()) > 0:
            for end in select.select(ends, [], [], left)[0]:
                data = end.recv(64)
                if end in heard:
                    heard[end].append(time.monotonic())
                else:
                    end.send(data)
    spans = (itertools.pairwise([*times, time.monotonic()]) for times in heard.values())
    return max(later - earlier for earlier, later in itertools.chain(*spans))


def _slowest_shutoff(lab: Lab, rounds: int) -> float:
    """Returns the longest wait of a victim that asks just as the entry router's daemon dies."""
    victim, router, waits = lab["server"], lab["router-a2"], []
    for number in range(rounds):
        time.sleep(2 + number * _KILLS_APART)
        with _flows(lab, 1) as ((_, far),):
            port = far.getsockname()[1]
            (flow,) = (it for it in ask(victim, "flows") if it["local_port"] == port)
            killed = time.monotonic()
            router.stop(kill=True)
            ask(victim, "shutoff", flow_id=flow["id"])
            waits.append(time.monotonic() - killed)
        router.start()
        router.wait_until_ready()
    return max(waits)


@contextmanager
def _flows(lab: Lab, count: int) -> Iterator[list[Pair]]:
    address = ask(lab["client"], "resolve", name=NAME)["address"]
    pairs = [
        (probes.socket_on(lab["client"]), probes.socket_on(lab["server"])) for _ in range(count)
    ]
    try:
        for near, far in pairs:
            far.bind(("", 0))
            near.connect((address, far.getsockname()[1]))
            near.send(b"?")
            far.connect(far.recvfrom(64)[1])
            far.send(b"?")
            near.recv(64)
        yield pairs
    finally:
        for end in itertools.chain(*pairs):
            end.close()
