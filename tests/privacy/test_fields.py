"""Hosts that differ open the same flow, and each field that others see is compared.

A field is either alike for all hosts, or drawn anew for each flow. The outer headers are the
router's, and `tests/lab/test_traffic.py` checks those.
"""

import random
import secrets
from functools import cache
from struct import Struct
from typing import NamedTuple
from unittest.mock import patch

import pytest

from apnactl.dataplane import ip
from apnactl.dataplane.tcp import ACK, FIN, PSH, SYN
from apnactl.wire.ipv4 import TCP, Datagram
from apnactl.wire.packet import PacketType
from tests.support.memory import EPOCH
from tests.support.segments import checksum, option, timestamps
from tests.support.tunnels import OUT, PLAN, two_tunnels

ECN = 0xC0
HEADER = Struct("!HHIIBBHHH")
SERVERS_OFFER = option(2, (1340).to_bytes(2)) + option(4) + option(3, b"\7")
REPLY = 20_000


class Host(NamedTuple):
    """What a kernel and its link make of a flow."""

    mss: int = 1340
    scale: int | None = 7
    window: int = 64240
    has_timestamps: bool = True
    has_sack: bool = True
    syn_flags: int = SYN
    other_options: bytes = b""
    ends: tuple[int, int] = OUT
    port: int = 40000
    sequence: int = 1000
    max_packet: int = 1468
    earlier_flows: int = 0

    def offer(self):
        offer = option(2, self.mss.to_bytes(2)) + option(4) * self.has_sack + self.other_options
        return offer + (b"" if self.scale is None else option(3, bytes([self.scale])))


HOSTS = {
    "small tcp_rmem": Host(scale=2, window=43690),
    "large tcp_rmem": Host(scale=13, window=1 << 20),
    "no scaling": Host(scale=None),
    "no timestamps": Host(has_timestamps=False),
    "no SACK": Host(has_sack=False),
    "ECN": Host(syn_flags=SYN | ECN),
    "MPTCP": Host(other_options=option(30, b"\1\1")),
    "IPv6": Host(mss=1320, ends=tuple(map(PLAN.v6, OUT))),
    "behind a gateway": Host(mss=1460, ends=(0xC0A80102, OUT[1])),
    "other ports and clock": Host(port=61000, sequence=2**32 - 5),
    "MTU 1400": Host(max_packet=1368),
    "has sent before": Host(earlier_flows=3),
}


def segment(ends, ports, numbers, flags, window, options=b"", data=b""):
    options += bytes(-len(options) % 4)
    numbers = [it % 2**32 for it in numbers]
    fields = *ports, *numbers, (20 + len(options)) // 4 << 4, flags, min(window, 0xFFFF)
    blank = HEADER.pack(*fields, 0, 0) + options + data
    filled = HEADER.pack(*fields, checksum(ends, TCP, blank), 0) + options + data
    return ip.encode(Datagram(*ends, TCP, filled))


class Observed:
    """One request and its reply: the caller's packets at transit, and its frames at the server."""

    def __init__(self, host):
        self.network = network = two_tunnels()
        network.client.max_packet = host.max_packet
        deliver = network.far.tunnel.frame_received

        def note(connection, frame, now):
            self.frames.append(frame)
            deliver(connection, frame, now)

        network.far.tunnel.frame_received = note
        for earlier in range(host.earlier_flows, -1, -1):
            self.frames, network.sent, network.time = [], [], network.time // 1 + 1.25
            self._converse(host._replace(port=host.port - earlier))
        self.packets = [it for _, it in network.sent if it.source.aid == 1]
        self.sizes_of_replies = [len(it.payload) for _, it in network.sent if it.source.aid == 2]
        self.data = [it for it in self.packets if it.type == PacketType.DATA]
        self.headers = [HEADER.unpack_from(it.body) for it in self.frames]

    def _converse(self, host):
        network = self.network

        def send(tunnel, *fields):
            tunnel.from_program(segment(*fields), network.now)
            network.run()

        def call(flags, sent, acknowledged, options=b"", data=b""):
            window = host.window >> (0 if flags & SYN else host.scale or 0)
            options += timestamps(123456, 0) * host.has_timestamps
            numbers = host.sequence + sent, acknowledged
            ends = host.ends, (host.port, 80)
            send(network.near.tunnel, *ends, numbers, flags, window, options, data)

        call(host.syn_flags, 0, 0, host.offer())
        syn = network.far.written[-1]
        port, _, sequence, *_ = HEADER.unpack_from(syn.payload)
        back = (syn.destination, syn.source), (80, port)
        send(network.far.tunnel, *back, (0, sequence + 1), SYN | ACK, 65535, SERVERS_OFFER)
        self.first = first = HEADER.unpack_from(network.near.written[-1].payload)[2]
        call(ACK, 1, first + 1)
        call(ACK | PSH, 1, first + 1, data=bytes(3000))
        send(network.far.tunnel, *back, (1, sequence + 3001), ACK, 512, b"", bytes(REPLY))
        call(ACK, 3001, first + 1 + REPLY // 2)
        call(ACK | FIN, 3001, first + 1 + REPLY)


@cache
def observed(host, seed=0):
    chance = random.Random(seed)
    with (
        patch.multiple(
            secrets, randbits=chance.getrandbits, randbelow=chance.randrange, choice=chance.choice
        ),
        patch.object(secrets, "token_bytes", lambda size=32: chance.randbytes(size)),
    ):
        return Observed(host)


ALIKE = {
    "type": lambda it: [p.type for p in it.packets],
    "length": lambda it: [len(p.payload) for p in it.packets],
    "length of replies": lambda it: it.sizes_of_replies,
    "hops and keysel": lambda it: [(p.hops, p.keysel) for p in it.packets],
    "AIDs": lambda it: [(p.source.aid, p.destination.aid) for p in it.packets],
    "steps of ctr": lambda it: [(p.ctr - it.packets[0].ctr) % 2**32 for p in it.packets],
    "n": lambda it: [p.payload[4:8] for p in it.data],
    "frames": lambda it: [(f.type, f.arg, len(f.body)) for f in it.frames],
    "destination port": lambda it: [h[1] for h in it.headers],
    "steps of seq": lambda it: [(h[2] - it.headers[0][2]) % 2**32 for h in it.headers],
    "ack": lambda it: [it.headers[0][3], *((h[3] - it.first) % 2**32 for h in it.headers[1:])],
    "data offset": lambda it: [h[4] for h in it.headers],
    "flags": lambda it: [h[5] for h in it.headers],
    "window": lambda it: [h[6] for h in it.headers],
    "addresses in the checksum": lambda it: [checksum((0, 0), TCP, f.body) for f in it.frames],
    "urgent pointer": lambda it: [h[8] for h in it.headers],
    "options": lambda it: [f.body[20 : f.body[12] >> 4 << 2] for f in it.frames],
}

# Each with the number of values that it can take.
DRAWN = {
    "ctr": (lambda it: it.packets[0].ctr, 2**32),
    "source port": (lambda it: it.headers[0][0], 2**16),
    "seq": (lambda it: it.headers[0][2], 2**32),
    "index": (lambda it: it.network.client.connections[0].session.local_index, 2**32),
}


@pytest.mark.parametrize("field", ALIKE)
def test_a_field_is_alike_for_all_hosts(field):
    usual = ALIKE[field](observed(Host()))
    assert len(usual) >= 6
    assert {name: ALIKE[field](observed(it)) for name, it in HOSTS.items()} == dict.fromkeys(
        HOSTS, usual
    )


@pytest.mark.parametrize("field", DRAWN)
def test_a_field_is_drawn_anew_though_the_kernel_repeats_itself(field):
    read, size = DRAWN[field]
    values = [read(observed(Host(), seed)) for seed in range(32)]
    assert len(set(values)) == len(values)
    assert {4 * it // size for it in values} == {0, 1, 2, 3}


def test_each_ephid_has_a_clock_of_its_own():
    times = [observed(Host(), seed).packets[0].time - EPOCH for seed in range(32)]
    assert set(times) == {0, 1}  # at 1.25 s
