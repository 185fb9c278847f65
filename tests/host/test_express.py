"""The short way for small packets, against the long one."""

import pytest

from apnactl.host import ip
from apnactl.host.express import Express
from apnactl.protocol import limits
from apnactl.protocol.connection import Ending
from apnactl.protocol.frames import Frame, FrameType
from apnactl.protocol.ipv4 import TCP, UDP, Datagram
from apnactl.protocol.offload import ACK, FIN, PSH, RST, SYN
from apnactl.protocol.packet import Packet
from tests.support.machines import OUT, PLAN, two_machines
from tests.support.segments import tcp, timestamps, udp

OUT6 = tuple(map(PLAN.v6, OUT))


def busy(protocol=TCP, ends=OUT):
    net = two_machines()
    if protocol == TCP:
        net.near.send(TCP, ends, 1, 80, SYN)
        net.far.reply(SYN | ACK)
        net.near.reply(ACK)
    else:
        net.near.send(UDP, ends, 1, 80, b"")
        net.far.reply(b"")
    net.hurried = []
    net.out = Express(net.near.tunnel, net.client, net.hurried.extend, net.near.write)
    net.into = Express(net.far.tunnel, net.server, net.hurried.extend, net.far.write)
    net.session = net.client.connections[0].session
    return net


def segment(flags=ACK | PSH, data=b"key", ends=OUT, port=1):
    return ip.encode(Datagram(*ends, TCP, tcp(ends, port, 80, flags, timestamps(5, 6), data)))


def by_the_long_way(net, packet):
    net.near.tunnel.from_program(packet, net.now)
    return net.intercept()[-1]


@pytest.mark.parametrize("protocol", [TCP, UDP])
@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
def test_both_ways_yield_the_same_bytes(protocol, ends):
    net, datagram = busy(protocol, ends), ip.encode(Datagram(*ends, UDP, udp(ends, 1, 80, b"key")))
    packet = segment(ends=ends) if protocol == TCP else datagram
    assert net.out.send(packet, net.now)
    net.session.sent -= 1
    assert by_the_long_way(net, packet)[72:] == net.hurried[0][72:]

    assert net.into.receive(net.hurried[0], net.now)
    net.deliver(Packet.decode(by_the_long_way(net, packet)))
    hurried, unhurried = net.far.written[-2:]
    assert (hurried[:4], hurried.payload[-3:]) == (unhurried[:4], b"key")


@pytest.mark.parametrize(
    "packet",
    [segment(ACK | FIN), segment(RST), segment(SYN), segment(port=2), segment(data=bytes(1200))],
    ids=["fin", "reset", "syn", "other flow", "large"],
)
def test_what_can_change_a_flow_or_needs_a_probe_is_declined_untouched(packet):
    net = busy()
    assert not net.out.send(packet, net.now)
    wire = net.near.flows[0].disguise.put_on(packet[20:], 1380)
    if packet[20:22] != b"\0\1":
        wire = bytes(2) + wire[2:]
    (sent,) = net.session.run([Frame(FrameType.IP, TCP, wire).encode()], net.now)
    assert not net.into.receive(sent, net.now)
    assert net.server.connections[0].session.window.is_fresh(net.session.sent - 1)


def test_fragments_and_stumps_are_declined():
    net, packet = busy(), segment()
    assert not net.out.send(packet[:6] + b"\x20" + packet[7:], net.now)
    assert not any(net.out.send(packet[:size], net.now) for size in range(1, 52))


def test_no_copy_and_no_altered_packet_gets_in():
    net = busy()
    sent = by_the_long_way(net, segment())
    for at in (1, *range(16, 56), *range(72, len(sent))):
        assert not net.into.receive(sent[:at] + bytes([sent[at] ^ 1]) + sent[at + 1 :], net.now)
    assert [net.into.receive(sent, net.now) for _ in range(2)] == [True, False]


def test_it_closes_until_the_timers_have_seen_a_packet_again():
    net = busy()
    net.run(limits.HURRY_FOR)
    assert not net.out.send(segment(), net.now)
    sent = by_the_long_way(net, segment())
    assert not net.into.receive(sent, net.now)
    net.deliver(Packet.decode(sent))
    assert net.out.send(segment(), net.now)
    assert net.into.receive(net.hurried[0], net.now)


@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_a_shutoff_closes_it_at_once(protocol):
    net = busy(protocol)
    packet = segment() if protocol == TCP else ip.encode(Datagram(*OUT, UDP, udp(OUT, 1, 80, b"")))
    sent = by_the_long_way(net, packet)
    for endpoint in (net.client, net.server):
        endpoint.connections[0].abandon(Ending.SHUT_OFF, net.now)
    assert (net.out.send(packet, net.now), net.into.receive(sent, net.now)) == (False, False)


def test_rules_see_every_packet():
    net = busy()
    net.far.tunnel.meter = lambda *_: None
    assert not net.into.receive(by_the_long_way(net, segment()), net.now)


def test_a_reset_answers_the_last_segment_though_that_was_hurried():
    net = busy()
    latest = Datagram(*OUT, TCP, tcp(OUT, 1, 80, ACK, numbers=(7, 4242)))
    assert net.out.send(ip.encode(latest), net.now)
    net.client.connections[0].abandon(Ending.SHUT_OFF, net.now)
    assert net.near.written[-1].payload == tcp(OUT, 80, 1, RST, numbers=(4242, 0))
