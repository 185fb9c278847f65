"""Forwarding between two veths, beside Linux's own and beside a bare XDP redirect.

A sender in user space would be slower than any of the three. So a few frames go round: what leaves
the router gets the next headers at the link's far end, and comes in again as from a NIC's driver.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab.testbed import FIRST_HOST, FIRST_PEER, INSIDE
from apnactl.protocol import ipv4
from apnactl.router import bpf
from apnactl.router.layout import Side
from apnactl.system.links import index_of
from benchmarks.router import rig
from benchmarks.router.feeder import IN_FLIGHT, Stream, attach
from benchmarks.router.traffic import INGRESS, SIPHASH, UMAC
from benchmarks.rows import Row

PASSES = 4

_CASES = {"forward": UMAC, "forward/siphash": SIPHASH, "forward/ingress": INGRESS}
_PORTS = {Side.INSIDE: ("inside", "outside"), Side.OUTSIDE: ("outside", "inside")}
_POLL, _PATIENCE = 0.01, 10  # seconds


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    traffic, runs = bench.traffic, dict[str, Callable[[], float]]()
    for size in rig.SIZES:
        for case, path in _CASES.items():
            flows = traffic.flows[path.mac]
            stream = traffic.stream(path, size, flows * (1 + PASSES), len(flows))
            runs[f"{case}/{size}"] = partial(_time, bench, stream)
        plain = _plain_ip(size, len(traffic.flows[SIPHASH.mac]))
        runs[f"linux/{size}"] = partial(_time, bench, plain, "pass_to_linux")
        runs[f"forward/bare-redirect/{size}"] = partial(_time, bench, plain, "redirect")

    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")  # of the test bed's namespace
    for end in ("inside-far", "outside-far"):
        attach(end, bench.feeder.program("circulate"))
    took = rig.best(rounds, runs)
    return [
        Row(f"{case}/{size}", "ns/packet", took[f"{case}/{size}"], took[f"linux/{size}"])
        for case in (*_CASES, "forward/bare-redirect")
        for size in rig.SIZES
    ]


def _plain_ip(size: int, flows: int) -> Stream:
    payload = bytes(size - len(INSIDE.ethernet_in) - ipv4.HEADER_SIZE)
    datagrams = (ipv4.Datagram(FIRST_HOST + n, FIRST_PEER, ipv4.GRE, payload) for n in range(flows))
    frames = [(INSIDE.ethernet_in + it.encode(), "forwarded") for it in datagrams]
    return Stream(Side.INSIDE, flows, frames * (1 + PASSES))


def _time(bench: rig.Rig, stream: Stream, stand_in: str | None = None) -> float:
    """Every frame must come back, and the router must have counted just those that it was given."""
    feeder, (port, other) = bench.feeder, _PORTS[stream.side]
    router, wanted = bench.datapath.programs[stream.side], len(stream.headers) + IN_FLIGHT
    with (
        _in_place_of(router, port, feeder.program(stand_in) if stand_in else None),
        bench.expecting(Counter() if stand_in else stream.expected),
    ):
        feeder.load(stream, router, entrance=index_of(f"{port}-far"), exit=index_of(other))
        feeder.program("seed", "SCHED_CLS").run(stream.frame)
        deadline = time.monotonic() + _PATIENCE
        while (timing := feeder.timing()).returned < wanted and time.monotonic() < deadline:
            time.sleep(_POLL)
    if timing.returned != wanted:
        raise UserError(f"{timing.returned} of {wanted} frames came back", "Run the tests")
    return timing.nanoseconds


@contextmanager
def _in_place_of(router: bpf.Program, port: str, program: bpf.Program | None) -> Iterator[None]:
    if program:
        attach(port, program)
    yield
    if program:
        attach(port, router)
