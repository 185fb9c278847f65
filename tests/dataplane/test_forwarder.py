"""The forwarder together with the tunnel and the connections that it works for."""

import asyncio
import random
import socket
from contextlib import closing

import pytest

from apnactl.base import limits
from apnactl.client.auto_shutoff import AutoShutoff
from apnactl.client.settings import ShutoffRule
from apnactl.dataplane import ip
from apnactl.dataplane.link import CLOCK_STEP
from apnactl.dataplane.tcp import ACK, FIN, PSH, RST, SYN
from apnactl.dataplane.tunnel import MTU
from apnactl.transport.connection import CloseReason
from apnactl.wire import ipv4
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.packet import Packet, PacketType
from tests.support.forwarding import ForwardingNetwork
from tests.support.segments import tcp, udp
from tests.support.tunnels import OUT, PLAN

OUT6 = tuple(map(PLAN.v6, OUT))
FULL = bytes(1128)  # the data that fills a packet of the smallest path

either_protocol = pytest.mark.parametrize("protocol", [TCP, UDP], ids=["tcp", "udp"])


@pytest.fixture
def net():
    with closing(ForwardingNetwork()) as network:
        yield network


def converse(net, seconds, data=b"question"):
    for _ in range(4 * seconds):
        net.ask(data)
        net.run(0.125)
        net.answer()
        net.run(0.125)


def sealed_for_far(net, segment, before=b"", after=b""):
    frame = Frame(FrameType.IP, net.protocol, segment).encode()
    return net.near.connection.session.seal(before + frame + after, net.now.unix)


@either_protocol
@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
def test_an_open_flow_needs_no_control_plane_and_its_packets_are_the_same(net, protocol, ends):
    net.open(protocol, ends)
    net.ask()
    net.answer()
    assert (net.near.left_out, net.far.left_in, net.far.left_out, net.near.left_in) == (0,) * 4
    net.far.connection.session.permit_until = 0
    net.near.forwarder.remove_session(net.near.connection.session)
    net.answer()
    assert (net.far.left_out, net.near.left_in) == (1, 1)
    assert net.near.written[-1][:4] == net.near.written[-2][:4]
    assert net.near.written[-1].payload.endswith(b"answer")


def test_of_a_short_connection_only_syns_and_fins_are_left(net):
    net.near.send(TCP, OUT, 1, 80, SYN)
    net.far.reply(SYN | ACK)
    net.near.reply(ACK)
    assert [flow.state for flow in net.near.flows + net.far.flows] == ["open"] * 2
    net.near.reply(FIN | ACK)
    net.far.reply(FIN | ACK)
    net.near.reply(ACK)
    assert len(net.far.written) == 4
    assert (net.near.left_out, net.far.left_in) == (2, 3)  # the third is the INIT


def test_a_packet_that_follows_an_answer_and_gets_none_causes_a_ping(net):
    net.near.send(TCP, OUT, 1, 80, SYN)
    net.far.reply(SYN | ACK)
    net.run(0.5)
    net.near.reply(ACK)
    net.run(limits.PING_AFTER)
    assert net.times_of(PacketType.DATA) == [0, 0.5, limits.PING_AFTER]
    assert net.near.left_out == 1


def test_a_long_segment_is_cut_for_the_wire_and_written_as_one(net):
    data = random.Random(0).randbytes(30000)
    packet = ip.packet(*OUT, TCP, tcp(OUT, 1, 80, ACK | PSH, b"", data))
    packets = net.open().held(net.near.emit, packet, 1000)
    assert [len(it) for it in packets[:-1]] == [limits.MIN_PATH_PACKET] * 26
    assert net.far.forward(*packets) == []
    whole = net.far.written[-1]
    assert (whole.payload[13], whole.payload[20:], whole.gso_size) == (ACK | PSH, data, len(FULL))


@pytest.mark.parametrize(
    ("second", "writes"),
    [
        ({}, 1),
        ({"flags": ACK | PSH, "data": b"x"}, 1),
        ({"data": bytes(101)}, 2),
        ({"data": b""}, 2),
        ({"numbers": (51, 7)}, 2),
        ({"numbers": (50, 8)}, 2),
        ({"window": 9}, 2),
    ],
    ids=["next", "last", "longer", "empty", "gap", "other ack", "other window"],
)
def test_only_the_next_plain_segment_is_joined(net, second, writes):
    port, before = net.open().near.flows[0].wire_port, len(net.far.written)
    first = {"flags": ACK, "data": bytes(100), "numbers": (2**32 - 50, 7)}
    pair = first, first | {"numbers": (50, 7)} | second
    assert net.far.forward(*(sealed_for_far(net, tcp((0, 0), port, 80, **it)) for it in pair)) == []
    assert len(net.far.written) == before + writes


def test_no_copy_no_altered_packet_and_none_from_around_the_router_gets_in(net):
    (sent,), before = net.open().held(net.ask), len(net.far.written)
    for at in (*range(6), *range(16, 56), *range(72, len(sent))):
        assert net.far.forward(sent[:at] + bytes([sent[at] ^ 1]) + sent[at + 1 :])
    assert net.far.forward(sent, key=bytes(16))
    assert len(net.far.written) == before
    assert len(net.far.forward(sent, sent)) == 1
    net.deliver(Packet.decode(sent))
    assert (net.rejections, len(net.far.written)) == (["the packet was seen before"], before + 1)


def test_a_packet_that_the_control_plane_took_does_not_pass_the_forwarder_again(net):
    (sent,) = net.open().held(net.ask)
    net.server.receive(Packet.decode(sent), net.now)
    assert net.far.forward(sent)


def test_a_write_that_the_device_refuses_is_counted(net):
    (sent,) = net.open().held(net.ask)
    net.far.tun.device.shutdown(socket.SHUT_WR)
    net.far.tun.take = list
    assert net.far.forward(sent) == []
    assert [net.far.forwarder.take_unwritten() for _ in range(2)] == [1, 0]


def test_a_forgery_does_not_cost_the_rest_of_its_batch(net):
    first, second, third = (net.open(UDP).held(net.ask, it)[0] for it in (b"1", b"2", b"3"))
    assert len(net.far.forward(first, second[:-1] + bytes([second[-1] ^ 1]), third)) == 1
    assert [it.payload[8:] for it in net.far.written[-2:]] == [b"1", b"3"]


def test_a_packet_that_shows_a_stepped_clock_or_comes_after_a_restore_is_left(net):
    (sent,) = net.open().held(net.ask)
    net.far.link.clock_offset += CLOCK_STEP + 2
    assert net.far.forward(sent)
    net.far.link.clock_offset -= 4
    net.far.link.disconnect()
    assert net.far.forward(sent)


@pytest.mark.parametrize("flags", [ACK | FIN, ACK | RST, ACK | SYN, PSH])
def test_what_can_change_a_flow_goes_to_the_control_plane_at_both_ends(net, flags):
    net.open().near.send(TCP, OUT, 1, 80, flags)
    assert (net.near.left_out, net.far.left_in, net.far.written[-1].payload[13]) == (1, 1, flags)


def test_only_a_lone_whole_frame_of_a_known_flow_is_taken(net):
    port = net.open().near.flows[0].wire_port
    segment, ping = tcp((0, 0), port, 80, ACK), Frame(FrameType.PING, 0, b"ping").encode()
    declined = [
        sealed_for_far(net, segment, before=ping),
        sealed_for_far(net, segment, after=ping),
        sealed_for_far(net, tcp((0, 0), port ^ 1, 80, ACK)),
        sealed_for_far(net, tcp((0, 1), port, 80, ACK)),  # a wrong checksum
        *(sealed_for_far(net, segment[:size]) for size in range(len(segment))),
    ]
    assert len(net.far.forward(*declined)) == len(declined)
    session = net.far.connection.session
    assert all(session.is_fresh(int.from_bytes(it[76:80])) for it in declined)
    assert net.far.forward(sealed_for_far(net, segment)) == []


def test_a_peer_cannot_write_into_the_flow_of_another(net):
    port = net.open(UDP).near.flows[0].wire_port
    net.near.send(UDP, OUT, 2, 80, b"from another EphID")
    frame = Frame(FrameType.IP, UDP, udp((0, 0), port, 80, b"forged")).encode()
    assert net.far.forward(net.near.flows[1].connection.session.seal(frame, net.now.unix))


def test_fragments_and_large_datagrams_go_through_the_control_plane(net):
    segment = udp(OUT, 1, 80, bytes(40))
    net.open(UDP)
    for piece, place in ((segment[:24], 0x2000), (segment[24:], 24 // 8)):
        net.near.emit(ipv4.encode(*OUT, UDP, piece, 64, 9, place))
    net.ask(bytes(1141))
    assert [len(it.payload) - 8 for it in net.far.written[-2:]] == [40, 1141]
    assert net.near.left_out == 3
    port = net.near.flows[0].wire_port
    for size, is_left in ((MTU - 28, False), (MTU - 27, True)):
        packet = sealed_for_far(net, udp((0, 0), port, 80, bytes(size)))
        assert bool(net.far.forward(packet)) == is_left


@either_protocol
def test_a_shutoff_stops_a_flow_at_once(net, protocol):
    (sent,) = net.open(protocol).held(net.ask)
    for endpoint in (net.client, net.server):
        endpoint.connections[0].abandon(CloseReason.SHUT_OFF, net.now)
    assert net.far.forward(sent)
    assert net.held(net.ask) == []


def test_a_flow_that_has_ended_is_not_carried_though_its_connection_lives(net):
    (sent,) = net.open(UDP).held(net.ask)
    net.far.tunnel.end(net.far.flows[0], "a test", net.now)
    assert net.far.forward(sent)


def test_nothing_is_sent_under_keys_that_were_discarded(net):
    net.open().client.discard_keys(net.now)
    assert net.held(net.ask) == []


def test_a_reset_answers_the_last_segment_though_the_forwarder_sent_it(net):
    net.open().ask(numbers=(7, 4242))
    net.near.connection.abandon(CloseReason.SHUT_OFF, net.now)
    assert net.near.left_out == 0
    assert net.near.written[-1].payload == tcp(OUT, 80, 1, RST, numbers=(4242, 0))


def test_a_flow_that_only_the_forwarder_sees_does_not_expire(net):
    (flow,) = net.open(UDP).far.flows
    for _ in range(10):
        net.ask()
        net.run(20)
    assert net.far.flows == [flow]
    net.run(120)
    assert net.far.flows == []


def test_a_busy_connection_sends_no_pings_and_rekeys_without_a_loss(net):
    net.open()
    before, written = len(net.sent), len(net.near.written)
    converse(net, 50)
    assert len(net.sent) - before == 400
    session = net.near.connection.session
    converse(net, 111)  # until after the latest time for new keys
    assert net.near.connection.session is not session
    assert (len(net.near.written) - written, net.rejections) == (4 * 161, [])
    assert net.near.left_out + net.far.left_in + net.far.left_out + net.near.left_in < 50


@pytest.mark.parametrize("healthy_for", [0, 7, 13])
def test_a_peer_that_falls_silent_is_pinged_and_then_called_again(net, healthy_for):
    converse(net.open(), healthy_for)
    net.loses, start = lambda _: True, net.time
    for _ in range(80):
        net.ask(bytes(200))
        net.run(0.25)
    pings = [at - start for at, it in net.sent if at > start and len(it.encode()) == 128]
    assert pings[0] == pytest.approx(limits.PING_AFTER, abs=0.5)
    called = net.times_of(PacketType.INIT)[1] - start
    assert called == pytest.approx(limits.PING_AFTER + limits.PING_TIMEOUT, abs=0.5)


@pytest.mark.parametrize("side", ["near", "far"])
def test_a_session_that_has_sent_too_much_is_replaced(net, side):
    host = getattr(net.open(), side)
    session = host.connection.session
    session.sent = limits.REKEY_AFTER_PACKETS - 1
    converse(net, 1)
    assert host.connection.session is not session
    assert net.rejections == []


def test_a_long_segment_never_takes_a_session_past_its_last_nonce(net):
    session = net.open().near.connection.session
    session.sent = limits.REJECT_AFTER_PACKETS - 2
    packets = net.held(net.ask, bytes(5000))
    assert [it[1] for it in packets].count(PacketType.DATA) == 2
    assert session.sent == limits.REJECT_AFTER_PACKETS


@pytest.mark.parametrize("side", ["near", "far"])
def test_the_path_is_probed_and_followed_while_the_forwarder_sends(net, side):
    host, send = getattr(net.open(), side), net.ask if side == "near" else net.answer

    def largest_of(count):
        before = len(net.sent)
        for _ in range(count):
            send(bytes(1340))
            net.run(0.125)
        return max(len(it.encode()) for _, it in net.sent[before:])

    assert largest_of(limits.PROBE_AFTER_PACKETS) == limits.MIN_PATH_PACKET
    assert largest_of(2) == host.connection.path.size == 1460
    assert host.left_out < 6
    net.loses = lambda packet: len(packet.encode()) > 1400
    largest_of(50)
    assert largest_of(8) == 1360


def test_nonces_are_skipped_after_a_silence(net):
    def next_number():
        return int.from_bytes(net.held(net.ask)[0][76:80])

    converse(net.open(), 2)  # past the first permit, which lasts a second
    net.near.left_out = 0
    first = next_number()
    net.run(limits.SKIP_AFTER)
    assert next_number() == first + 1
    net.run(2.5)
    assert next_number() == first + 2 + 3 * limits.NONCES_PER_SECOND
    net.near.link.clock_offset += 2  # all that a machine sees of being restored from a snapshot
    assert next_number() == first + 3 + 5 * limits.NONCES_PER_SECOND
    assert net.near.left_out == 0


@pytest.mark.parametrize("rule", [{"packets_per_second": 100}, {"bytes_per_second": 100 * 108}])
@pytest.mark.parametrize(("rate", "caught_at"), [(99, 0), (200, 400), (10_000, 202)])
def test_a_rule_of_auto_shutoff_catches_a_flood_and_nothing_else(net, rule, rate, caught_at):
    async def flood():
        caught = []

        async def shut_off(connection):
            caught.append(connection)

        net.far.tunnel.meter = AutoShutoff([ShutoffRule(**rule)], shut_off)
        net.open(UDP)
        for count in range(1, 700):
            net.ask(bytes(100))
            net.run(1 / rate)
            await asyncio.sleep(0)
            if caught:
                return count
        assert net.far.left_in < 70
        return 0

    assert asyncio.run(flood()) == pytest.approx(caught_at, rel=1 / 8)
