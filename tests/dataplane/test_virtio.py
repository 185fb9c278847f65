"""GSO splits long TCP segments into batches for the wire, and GRO merges them again."""

import random

import pytest
from apnactl.transport.batches import find_batches

from apnactl.base import limits
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.tcp import ACK, FIN, PSH, SYN
from apnactl.errors import ProtocolError
from apnactl.wire import gso
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.frames import Frame, FrameType, decode_frames
from apnactl.wire.ipv4 import TCP, UDP, Datagram
from apnactl.wire.packet import Packet
from tests.support.segments import tcp, timestamps, udp
from tests.support.tunnels import OUT, PLAN, two_tunnels

DATA = random.Random(0).randbytes(2500)
NOWHERE = (0, 0)  # the addresses that checksums on the wire cover


def piece(start, end, flags=ACK, first=1000, ends=NOWHERE, port=1):
    numbers = (first + start) % 2**32, 7
    return tcp(ends, port, 80, flags, timestamps(5, 6), DATA[start:end], numbers)


def framed(*segments):
    return [Frame(FrameType.IP, TCP, it).encode() for it in segments]


@pytest.mark.parametrize("first", [0, 2**32 - 1500])
def test_pieces_are_the_segments_that_tcp_would_have_sent(first):
    whole, last = piece(0, 2500, ACK | PSH | FIN, first), piece(2000, 2500, ACK | PSH | FIN, first)
    assert gso.split(whole, 1000) == framed(
        piece(0, 1000, ACK, first), piece(1000, 2000, ACK, first), last
    )


@pytest.mark.parametrize(
    ("second", "is_joined"),
    [
        (piece(1000, 2000), True),
        (piece(1000, 1001, ACK | PSH), True),
        (piece(1000, 2001), False),
        (piece(1001, 2001), False),
        (piece(1000, 1000), False),
        (piece(1000, 2000, ACK | FIN), False),
        (piece(1000, 2000, port=2), False),
        (piece(1000, 2000)[:-1] + b"x", False),
    ],
    ids=["next", "last", "longer", "gap", "empty", "fin", "other flow", "damaged"],
)
def test_only_the_next_plain_and_undamaged_segment_is_joined(second, is_joined):
    frames = framed(piece(0, 1000), second)
    joined = gso.coalesce(frames)
    if is_joined:
        ((whole, size),) = joined
        assert gso.split(decode_frames(whole)[0].body, size) == frames
    else:
        assert joined == [(it, 0) for it in frames]


@pytest.mark.parametrize("ends", [OUT, tuple(map(PLAN.v6, OUT))], ids=["ipv4", "ipv6"])
def test_a_checksum_that_linux_has_begun_is_finished(ends):
    packet = ip.encode(Datagram(*ends, TCP, piece(0, 2500, ends=ends)))
    written = b"".join(virtio.wrap_gso(packet, 1000))
    assert virtio.unwrap(written)[1] == 1000
    assert virtio.unwrap(written[:4] + bytes(2) + written[6:]) == (packet, 0)


@pytest.fixture
def net():
    net = two_tunnels()
    net.near.send(TCP, OUT, 1, 80, SYN)
    net.far.reply(SYN | ACK)
    return net


def long_segment(net, size=1000):
    packet = ip.encode(Datagram(*OUT, TCP, piece(0, 2500, ends=OUT)))
    net.near.tunnel.from_program(packet, net.now, size)
    net.far.written.clear()


def run_of(net):
    long_segment(net)
    (run,) = find_batches([GRE_HEADER + it for it in net.intercept()])
    return run


def take(net, run):
    return net.server.receive_batch(Packet.decode(run[0]), run, net.now)


def data_written(net):
    return [(it.payload[32:], it.gso_size) for it in net.far.written]


def test_a_batch_is_written_as_one_segment_and_metered_as_its_packets(net):
    metered = []
    net.far.tunnel.meter = lambda flow, packets, size, now: metered.append((packets, size))
    assert take(net, run := run_of(net)) == 3
    assert (data_written(net), metered) == ([(DATA, 1000)], [(3, 2500 + 3 * 32)])
    assert net.server.connections[0].last_received[0].encode() == run[0]


def test_each_packet_of_a_batch_can_also_be_taken_alone_but_none_twice(net):
    run = run_of(net)
    net.deliver(Packet.decode(run[1]))
    with pytest.raises(ProtocolError, match="seen before"):
        take(net, run)
    take(net, run := run_of(net))
    for packet in run:
        net.deliver(Packet.decode(packet))
    assert (net.rejections, len(net.far.written)) == (["the packet was seen before"] * 3, 1)


def test_a_batch_with_a_forgery_changes_nothing(net):
    run = run_of(net)
    with pytest.raises(ProtocolError, match="not authentic"):
        take(net, [*run[:2], run[2][:-1] + bytes([run[2][-1] ^ 1])])
    assert net.far.written == []
    assert take(net, run) == 3


def test_a_segment_of_no_flow_does_not_cost_the_rest_of_its_batch(net):
    frames = [
        Frame(FrameType.IP, 132, bytes(9)),
        Frame(FrameType.IP, UDP, udp(NOWHERE, 1, 7, b"x")),
    ]
    run = net.client.connections[0].session.seal_batch([it.encode() for it in frames], net.now)
    assert (take(net, run), net.far.written[-1].payload[8:]) == (1, b"x")


def test_every_piece_of_a_refused_segment_is_counted(net):
    frames = gso.split(piece(0, 2500, port=9), 1000)
    assert take(net, net.client.connections[0].session.seal_batch(frames, net.now)) == 0


def test_pieces_that_the_path_has_not_been_shown_to_carry_go_as_fragments(net):
    net.loses = lambda packet: len(packet.encode()) > limits.MIN_PATH_PACKET
    long_segment(net, 1300)
    net.run()
    assert data_written(net) == [(DATA[:1300], 0), (DATA[1300:], 0)]


def test_a_batch_never_takes_a_session_past_its_last_number(net):
    session = net.client.connections[0].session
    session.sent = limits.REJECT_AFTER_PACKETS - 2
    long_segment(net)
    assert (len(net.intercept()), session.sent) == (2, limits.REJECT_AFTER_PACKETS)
