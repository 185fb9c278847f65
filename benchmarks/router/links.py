"""Forwarding between two veths, beside Linux's own and beside a bare XDP redirect.

A sender in user space would be slower than any of the three. So a few frames go round: what leaves
the router gets the next headers at the link's far end, and comes in again as from a NIC's driver.
"""

import time
from collections import Counter
from functools import partial
from pathlib import Path

from apnactl.errors import UserError
from apnactl.linux.links import index_of
from apnactl.router.layout import Side
from apnactl.router.program import bpf
from apnactl.wire import ipv4
from benchmarks.router import rig
from benchmarks.router.feeder import IN_FLIGHT, Stream, attach
from benchmarks.router.testbed import FIRST_HOST, FIRST_PEER, INSIDE
from benchmarks.router.traffic import DEFAULT, INGRESS, SIPHASH
from benchmarks.rows import Row

PASSES = 4

_CASES = {"forward": DEFAULT, "forward/siphash": SIPHASH, "forward/ingress": INGRESS}
_PORTS = {Side.INSIDE: ("inside", "outside"), Side.OUTSIDE: ("outside", "inside")}
_POLL, _TIMEOUT = 0.01, 10  # seconds


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    traffic = bench.traffic
    groups: dict[str, tuple[bpf.Program, list[Stream]]] = {}
    for case, path in _CASES.items():
        flows = traffic.flows[path.mac]
        streams = [traffic.stream(path, it, flows * (1 + PASSES), len(flows)) for it in rig.SIZES]
        groups[case] = bench.datapath.program, streams
    plain = [_plain_ip(size, len(flows)) for size in rig.SIZES]
    groups["forward/bare-redirect"] = bench.feeder.program("redirect"), plain
    groups["linux"] = bench.feeder.program("pass_to_linux"), plain
    runs = {
        f"{case}/{len(stream.frame)}": partial(_time, bench, program, stream)
        for case, (program, streams) in groups.items()
        for stream in streams
    }

    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")  # of the test bed's namespace
    for end in ("inside-far", "outside-far"):
        attach(end, bench.feeder.program("circulate"))
    took = rig.best(rounds, runs)
    return [
        Row(f"{case}/{size}", "ns/packet", took[f"{case}/{size}"], took[f"linux/{size}"])
        for case in groups
        for size in rig.SIZES
        if case != "linux"
    ]


def _plain_ip(size: int, flows: int) -> Stream:
    payload = bytes(size - len(INSIDE.ethernet_in) - ipv4.HEADER_SIZE)
    datagrams = (ipv4.Datagram(FIRST_HOST + n, FIRST_PEER, ipv4.GRE, payload) for n in range(flows))
    frames = [(INSIDE.ethernet_in + it.encode(), "forwarded") for it in datagrams]
    return Stream(Side.INSIDE, flows, frames * (1 + PASSES))


def _time(bench: rig.Rig, program: bpf.Program, stream: Stream) -> float:
    attach(_PORTS[stream.side][0], program)
    return time_round(bench, program, stream)


def time_round(bench: rig.Rig, program: bpf.Program, stream: Stream) -> float:
    """Times a stream, and checks that every frame came back and that the router counted each."""
    feeder, (port, other) = bench.feeder, _PORTS[stream.side]
    is_router = program is bench.datapath.program
    wanted = len(stream.headers) + IN_FLIGHT
    with bench.expecting(stream.expected if is_router else Counter()):
        feeder.load(stream, program, entrance=index_of(f"{port}-far"), exit=index_of(other))
        feeder.program("seed", "SCHED_CLS").run(stream.frame)
        deadline = time.monotonic() + _TIMEOUT
        while (timing := feeder.timing()).returned < wanted and time.monotonic() < deadline:
            time.sleep(_POLL)
    if timing.returned != wanted:
        raise UserError(f"{timing.returned} of {wanted} frames came back", "Run the tests")
    return timing.nanoseconds
