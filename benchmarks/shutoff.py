"""How soon a shutoff bites while its victim is being flooded."""

import socket
import statistics
import struct
import time
from contextlib import suppress

from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from benchmarks.labs import NAME, meanwhile, running
from benchmarks.rows import Row

FLOWS = 50
PACKETS_PER_SECOND = 100  # of each

_NO_SANCTIONS = "sanctions.halve_rate_every = 1000\nblocks.after = 0"
_PORT = 9000
_LONGEST_FLOOD = 120
_SOURCE_EPHID = slice(70, 86)  # in a frame with GRE in UDP
_SO_TIMESTAMPNS = 35


def measure(requests: int) -> list[Row]:
    with running() as lab, probes.socket_on(lab["server"]) as sink, _tap(lab["transit"]) as tap:
        sink.bind(("", _PORT))
        probes.apnactl(lab["router-a"], "policy", "apply", "-", stdin=_NO_SANCTIONS)
        address = ask(lab["client"], "resolve", name=NAME)["address"]
        with meanwhile(lambda: _flood(lab["client"], address)):
            samples = [_one_request(lab, tap) for _ in range(requests)]
    last_packet, acknowledged, round_trip = map(statistics.median, zip(*samples, strict=True))
    return [
        Row("shutoff/last-packet", "ms", last_packet, round_trip),
        Row("shutoff/acknowledged", "ms", acknowledged, round_trip),
        Row("shutoff/acknowledged/slowest", "ms", max(it[1] for it in samples), round_trip),
    ]


def _one_request(lab: Lab, tap: socket.socket) -> tuple[float, float, float]:
    def full_flood() -> list[dict[str, str]]:
        flows = [it for it in ask(lab["server"], "flows") if it["local_port"] == _PORT]
        return flows if len(flows) >= FLOWS else []

    flow = eventually(full_flood)[0]
    echo = ask(lab["client"], "echo", name=NAME, series="bench", size=0, hops=64, timeout=5)
    asked = time.time()
    ask(lab["server"], "shutoff", flow_id=flow["id"])
    acknowledged = time.time()
    time.sleep(0.2)  # for any packet that would still come
    last = _last_seen(tap, bytes.fromhex(flow["peer_ephid"]))
    return max(last - asked, 0) * 1000, (acknowledged - asked) * 1000, echo["rtt_ms"] or 5000


def _flood(client: LabNode, address: str) -> None:
    """Floods the victim, and replaces each flow that is shut off with a new one."""

    def opened() -> socket.socket:
        flow = probes.socket_on(client)
        flow.connect((address, _PORT))
        return flow

    flows, started = [opened() for _ in range(FLOWS)], time.monotonic()
    for tick in range(_LONGEST_FLOOD * PACKETS_PER_SECOND):
        for number, flow in enumerate(flows):
            try:
                flow.send(bytes(500))
            except OSError:
                flows[number] = opened()
        time.sleep(max(started + tick / PACKETS_PER_SECOND - time.monotonic(), 0))


def _tap(transit: LabNode) -> socket.socket:
    with transit.entered():
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        links.enlarge_receive_buffer(tap, 64 << 20)
        tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        tap.bind(("to-a", 0x0800))
    return tap


def _last_seen(tap: socket.socket, ephid: bytes) -> float:
    times = []
    with suppress(BlockingIOError):
        while True:
            frame, ((_, _, stamp),), _, _ = tap.recvmsg(128, 64)
            if frame[_SOURCE_EPHID] == ephid:
                seconds, nanoseconds = struct.unpack("qq", stamp)
                times.append(seconds + nanoseconds / 1e9)
    return float(max(times))
