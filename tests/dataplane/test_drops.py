"""Each reason for a drop on a host occurs, is counted under its name, and is explained."""

import asyncio
import logging
import re
import socket
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from apnactl.base import limits
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import with_hop_tag
from apnactl.dataplane import drops, ip, virtio
from apnactl.dataplane.forwarder import Forwarder
from apnactl.dataplane.pipeline import MAX_HELD_PACKETS, ControlPlane, Pipeline
from apnactl.dataplane.router_link import LinkSettings, RouterLink
from apnactl.dataplane.tcp import ACK, RST, SYN
from apnactl.dataplane.tun import Tun
from apnactl.errors import Drop, UserError
from apnactl.runtime.clock import Alarm, monotonic
from apnactl.transport import fragments
from apnactl.transport.connection import CloseReason
from apnactl.transport.drops import DropObservers
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.handshake import NO_TOKEN, OutgoingHandshake
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP, Datagram
from apnactl.wire.packet import Packet, PacketType
from tests.support.loopback import FakeTun, Port
from tests.support.memory import Certifier, Network
from tests.support.segments import tcp, udp
from tests.support.tunnels import CLOSED_PORT, OUT, PLAN, TunnelHost

ROOT = Path(__file__).parents[2]
KEY = b"k" * 16
UDP_CORK = 1


class Hosts(Network):
    """A client and a server, whose packets enter by their pipelines as they would in an agent."""

    def __init__(self):
        self.router, self.port, self.device = Port(), Port(), FakeTun()
        self.tun = Tun(self.device.fd, "apna0", PLAN, 1380)
        underlay = SimpleNamespace(way_to=lambda *_: (self.port.fileno(), self.router.address))
        self.link = RouterLink(underlay)
        self.link.configure(LinkSettings("", None, KEY, False))
        self.link.now = lambda: self.now
        self.forwarder = Forwarder(self.link)
        super().__init__()
        self.near, self.far = TunnelHost(self, max_flows=4), TunnelHost(self)
        self.listen(self.far.tunnel)
        self.outward = self._pipeline(self.client, self.near)
        self.inward = self._pipeline(self.server, self.far)

    def _pipeline(self, endpoint, host):
        async def fetch(aid):
            raise UserError("the AS is unknown", "Trust it")

        parts = self.tun, self.link, self.forwarder, endpoint, Alarm(float), host.tunnel
        return Pipeline(*parts, ControlPlane(None, lambda *_: False, fetch))

    def close(self):
        for each in (self.router, self.port, self.device):
            each.close()

    def endpoint(self):
        observers = DropObservers(drops.EGRESS.note, drops.INGRESS.note)
        return Endpoint(
            self._in_flight.append, self.descriptors.get, lambda _: None, drops=observers
        )

    def deliver(self, packet, key=KEY):
        self.router.give([GRE_HEADER + with_hop_tag(key, packet.encode())], self.port)
        pipeline = self.inward if packet.destination.aid == 2 else self.outward
        pipeline.read_underlay(self.port.fileno(), False)

    def write(self, protocol, segment, **fields):
        """A program of the client sends."""
        packet = Datagram(*OUT, protocol, segment, **fields).encode()
        self.outward.from_program(virtio.PLAIN + packet)

    def say(self, port=5000, to=7):
        self.write(UDP, udp(OUT, port, to, b"hello"))
        self.run()

    def in_flight(self):
        """Returns a DATA packet of an open flow, which has not been delivered."""
        self.say()
        self.write(UDP, udp(OUT, 5000, 7, b"hello"))
        (packet,) = self.intercept()
        return Packet.decode(packet)

    def send_frame(self, frame):
        self.say()
        self.near.flows[0].connection.send(frame, self.now)
        self.run()

    def init(self, local=None, target=None):
        local, target = local or self.a.identity(Kind.DATA), (target or self.published).certificate
        payload = OutgoingHandshake(local, target, 1, NO_TOKEN, self.now).payload
        return Packet(PacketType.INIT, local.address, target.address, payload, 0, 0)


def changed(packet, at):
    payload = bytearray(packet.payload)
    payload[at] ^= 1
    return packet._replace(payload=bytes(payload))


def damaged(segment):
    return segment[:-1] + b"?"


def write_after_hello(h, segment):
    h.say()
    h.write(UDP, segment)


def replayed(h):
    h.deliver(packet := h.in_flight())
    h.deliver(packet)


def shut_off(h):
    h.say()
    h.near.flows[0].connection.abandon(CloseReason.SHUT_OFF, h.now)
    h.say()


def unanswered(h):
    h.loses = lambda _: True
    h.say()
    h.run(limits.CONNECT_TIMEOUT + 1)


def undialled(h, count):
    h.near.dial = lambda *_: None
    for _ in range(count):
        h.say()


def never_dialled(h):
    undialled(h, 1)
    h.near.tunnel.end(h.near.flows[0], "the name has no record", h.now)


def without_keys(h):
    h.loses = lambda _: True
    for _ in range(limits.MAX_QUEUED_FRAMES + 1):
        h.say()


def too_many_handshakes(h):
    local = h.a.identity(Kind.DATA)
    for _ in range(limits.HANDSHAKES_PER_EPHID[1] + 1):
        h.deliver(h.init(local))


def too_many_strangers(h):
    stranger = Certifier(3)
    for _ in range(MAX_HELD_PACKETS + 1):
        h.deliver(h.init(stranger.identity(Kind.DATA)))
    h.inward.drop_held_packets()


def half_a_datagram(h):
    for _ in range(2):
        h.write(UDP, bytes(16), id=7, flags_and_offset=0x2000)
        h.time += limits.REASSEMBLY_TIMEOUT


def half_a_frame(h):
    first, _ = fragments.split(Frame(FrameType.IP, UDP, bytes(1500)), 0)
    h.send_frame(first)
    h.far.reply(b"hi")  # or the client would repeat its first packet
    h.run(limits.REASSEMBLY_TIMEOUT)
    h.send_frame(first)


def standing_queue(h):
    """A corked socket keeps what it is given, as one on a stalled link does."""
    h.port.setsockopt(socket.SOL_UDP, UDP_CORK, 1)
    before = drops.totals()
    for second in range(20):
        if drops.totals() == before:
            h.link.send([bytes(1400)], False, second + 1.0)
            h.link.count_sent()


def without_a_socket(h):
    h.link.disconnect()
    h.link.transmit(bytes(100))


def device_is_down(h):
    h.device.kernel.close()
    h.tun.write(ip.encode(Datagram(*OUT, UDP, udp(OUT, 1, 2, b""))))


def device_is_down_for_the_forwarder(h):
    packet = h.in_flight()
    (flow,) = h.far.flows
    flow.connection.session.ends = monotonic() + 100  # the forwarder has the real clock
    h.link.clock_offset = h.now.unix - monotonic()
    h.forwarder.add_session(flow.connection.session)
    h.forwarder.add_flow(flow.entry)
    h.device.kernel.close()
    h.deliver(packet)


CAUSES = [
    ("egress", "malformed", lambda h: h.write(TCP, bytes(8))),
    ("ingress", "malformed", lambda h: h.send_frame(Frame(FrameType.IP, TCP, bytes(8)))),
    ("egress", "unsupported", lambda h: h.write(132, bytes(40))),
    ("ingress", "unsupported", lambda h: h.send_frame(Frame(FrameType.REQUEST, 0, b"?"))),
    ("egress", "bad_checksum", lambda h: write_after_hello(h, damaged(udp(OUT, 5000, 7, b"a")))),
    ("ingress", "bad_checksum", lambda h: h.send_frame(Frame(FrameType.IP, UDP, b"\1" * 9))),
    ("ingress", "bad_hop_tag", lambda h: h.deliver(h.init(), bytes(16))),
    ("ingress", "bad_ciphertext", lambda h: h.deliver(changed(h.in_flight(), -1))),
    ("ingress", "bad_ciphertext", lambda h: h.deliver(changed(h.init(), -1))),
    ("ingress", "bad_certificate", lambda h: h.deliver(h.init(Certifier(1).identity(Kind.DATA)))),
    ("ingress", "unknown_peer", lambda h: h.deliver(h.init(Certifier(3).identity(Kind.DATA)))),
    ("ingress", "expired", lambda h: h.deliver(h.init(h.a.identity(Kind.DATA, -1)))),
    ("ingress", "wrong_kind", lambda h: h.deliver(h.init(h.a.identity(Kind.RECEIVE)))),
    ("ingress", "replay", replayed),
    ("egress", "revoked", shut_off),
    ("ingress", "not_published", lambda h: h.deliver(h.init(None, h.b.credential(Kind.RECEIVE)))),
    ("ingress", "not_published", lambda h: h.say(to=CLOSED_PORT)),
    ("ingress", "no_session", lambda h: h.deliver(changed(h.in_flight(), 0))),
    ("egress", "no_flow", lambda h: h.write(TCP, tcp(OUT, 5000, 80, ACK))),
    ("ingress", "no_flow", lambda h: h.send_frame(Frame(FrameType.IP, TCP, tcp(OUT, 1, 2, RST)))),
    ("egress", "no_connection", unanswered),
    ("egress", "no_connection", never_dialled),
    ("ingress", "rate_limited", too_many_handshakes),
    ("egress", "table_full", lambda h: [h.write(TCP, tcp(OUT, n, 80, SYN)) for n in range(1, 6)]),
    ("egress", "queue_full", lambda h: undialled(h, limits.MAX_QUEUED_FRAMES + 1)),
    ("egress", "queue_full", without_keys),
    ("ingress", "queue_full", too_many_strangers),
    ("egress", "lost_fragment", half_a_datagram),
    ("ingress", "lost_fragment", half_a_frame),
    ("egress", "congested", standing_queue),
    ("egress", "send_failed", without_a_socket),
    ("ingress", "tun_failed", device_is_down),
    ("ingress", "tun_failed", device_is_down_for_the_forwarder),
]


def dropped_by(cause):
    async def run():
        hosts = Hosts()
        try:
            cause(hosts)
            await asyncio.gather(
                *asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True
            )
        finally:
            hosts.close()

    before = Counter(drops.totals())
    asyncio.run(run())
    return Counter(drops.totals()) - before


@pytest.mark.parametrize(("direction", "reason", "cause"), CAUSES)
def test_a_drop_is_counted_once_under_its_reason(direction, reason, cause):
    assert dropped_by(cause) == {(direction, reason): 1}
    assert drops.summary()[direction][reason] == drops.totals()[direction, reason]


def test_ordinary_traffic_drops_nothing():
    assert dropped_by(lambda h: [h.say(), h.far.reply(b"hi"), h.run(60)]) == {}


def test_the_table_the_enum_the_code_and_these_tests_have_the_same_reasons():
    section = (ROOT / "docs/host.md").read_text().partition("### Reasons for drops")[2]
    explained = re.findall(r"(?m)^\| `(\w+)` \| .+ \| .+ \|$", section.partition("\n#")[0])
    source = "".join(path.read_text() for path in ROOT.glob("apnactl/**/*.py"))
    assert explained == list(Drop)
    assert set(re.findall(r"\bDrop\.([A-Z_]+)", source)) == {it.name for it in Drop}
    assert {reason for _, reason, _ in CAUSES} == set(Drop)


def test_only_the_debug_log_shows_drops_and_it_counts_those_that_it_leaves_out(caplog, monkeypatch):
    clock, ingress = [0], drops.Drops("ingress")
    monkeypatch.setattr(drops, "monotonic", lambda: clock[0])
    with caplog.at_level(logging.INFO, "apnactl"):
        ingress.note(Drop.REPLAY, "again")
    assert caplog.messages == []

    burst = drops.LOGGED_DROPS[1]
    with caplog.at_level(logging.DEBUG, "apnactl"):
        for _ in range(burst + 30):
            ingress.note(Drop.REPLAY, "again")
        ingress.note(Drop.EXPIRED, "old", 2)
        clock[0] += 1
        ingress.note(Drop.REPLAY, "again")
    assert caplog.messages == [
        *["dropped 1 at ingress as replay: again"] * burst,
        "dropped 2 at ingress as expired: old",
        "dropped 1 at ingress as replay: again (30 earlier ones were not logged)",
    ]
    assert ingress.counts[Drop.REPLAY] == burst + 32


def test_nothing_that_a_packet_says_reaches_the_log(caplog):
    text = b"\nforged line \x1b[2J" * 8

    def send_text(h):
        for protocol in (1, TCP, UDP, 132):
            h.write(protocol, text[:17])
            h.send_frame(Frame(FrameType.IP, protocol, text))
        for kind in set(PacketType) - {PacketType.CTRL}:
            h.deliver(h.init()._replace(type=kind, payload=text))

    with caplog.at_level(logging.DEBUG, "apnactl"):
        dropped = dropped_by(send_text)
    assert len(caplog.messages) == dropped.total() > 8
    assert [it for it in caplog.messages if "forged" in it or not it.isprintable()] == []
