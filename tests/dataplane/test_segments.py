"""Segments, fragments and ICMP errors on their way through the control plane."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.dataplane import ip
from apnactl.dataplane.inner_icmp import InnerError
from apnactl.dataplane.reassembly import IpReassembler
from apnactl.dataplane.segments import read_header
from apnactl.dataplane.tcp import ACK, SYN
from apnactl.errors import ProtocolError
from apnactl.wire import ipv4
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import ICMP, TCP, UDP, Datagram
from tests.support.segments import ADD_ADDRESS, tcp
from tests.support.tunnels import OUT, PLAN, two_tunnels

LAN = (0xC0A80002, OUT[1])  # from a machine behind a gateway
OUT6 = tuple(map(PLAN.v6, OUT))


def connected(ends=OUT):
    """Returns a network with a flow, and a list for the frames that reach the far machine."""
    net, frames = two_tunnels(), []
    net.near.send(TCP, ends, 1, 80, SYN)
    net.far.reply(SYN | ACK)
    net.far.tunnel.frame_received = lambda _, frame, now: frames.append(frame)
    return net, frames


@pytest.mark.parametrize("ends", [OUT, OUT6, LAN], ids=["ipv4", "ipv6", "gateway"])
@pytest.mark.parametrize("gso_size", [0, 100], ids=["whole", "to be cut"])
def test_a_tunnel_sends_no_other_option(ends, gso_size):
    net, frames = connected(ends)
    packet = ip.packet(*ends, TCP, tcp(ends, 1, 80, ACK, ADD_ADDRESS, bytes(300)))
    net.near.tunnel.from_program(packet, net.now, gso_size)
    net.run()
    assert [it.body[20:] for it in frames] == [bytes(300)]


def test_an_option_that_spans_ip_fragments_is_removed():
    net, frames = connected()
    segment = tcp(OUT, 1, 80, ACK, ADD_ADDRESS, b"data")
    for piece, place in ((segment[:24], 0x2000), (segment[24:], 24 // 8)):
        net.near.tunnel.from_program(ipv4.encode(*OUT, TCP, piece, 64, 9, place), net.now)
    net.run()
    assert [it.body[20:] for it in frames] == [b"data"]


def test_each_flow_has_its_own_sequence_offset():
    net = two_tunnels()
    for port in range(1, 9):
        net.near.send(TCP, OUT, port, 80, SYN, numbers=(1000, 0))
    assert len({it.payload[4:8] for it in net.far.written} | {(1000).to_bytes(4)}) == 9


def test_an_icmp_error_quotes_the_sequence_number_that_the_program_sent():
    net, _ = connected()
    del net.far.tunnel.frame_received
    net.near.send(TCP, OUT, 1, 80, ACK, numbers=(4242, 0))
    got = net.far.written[-1]
    error = ip.PORT_UNREACHABLE + bytes(6) + ip.encode(got)
    net.far.emit(ip.packet(got.destination, got.source, ICMP, error))
    net.run()
    assert got.payload[4:8] != (4242).to_bytes(4)
    assert net.near.written[-1].payload[28:] == tcp(OUT, 1, 80, ACK, numbers=(4242, 0))[:8]


def test_an_icmp_error_quotes_no_option_in_either_direction():
    net, frames = connected()
    (flow,) = net.near.flows
    quoted = ip.packet(*reversed(OUT), TCP, tcp(OUT, 80, 1, ACK, ADD_ADDRESS))
    error = ip.packet(*OUT, ICMP, ip.PORT_UNREACHABLE + bytes(6) + quoted)
    net.near.tunnel.from_program(error, net.now)
    net.run()
    assert [len(it.body) for it in frames] == [8 + 4 + 8]

    segment = tcp((0, 0), flow.wire_port, 80, ACK, ADD_ADDRESS)
    assert len(InnerError.refusing(TCP, segment).encode()) == 8 + 4 + 8
    frame = Frame(FrameType.IP, ICMP, InnerError(ip.PORT_UNREACHABLE, TCP, segment).encode())
    net.near.tunnel.frame_received(flow.connection, frame, net.now)
    delivered = net.near.written[-1]
    assert (delivered.protocol, len(delivered.payload)) == (ICMP, 8 + 20 + 8)


@pytest.mark.parametrize(
    ("protocol", "segment"),
    [(UDP, bytes(7)), (TCP, bytes(19)), (TCP, bytes(20)), (TCP, b"\xf0" * 59), (132, bytes(99))],
)
def test_what_is_no_whole_segment_is_refused(protocol, segment):
    with pytest.raises(ProtocolError):
        read_header(protocol, segment)


def fragment(offset, data, more=True):
    return Datagram(1, 2, UDP, data, id=9, flags_and_offset=more << 13 | offset // 8)


@given(st.permutations([fragment(0, b"a" * 8), fragment(8, b"b" * 16), fragment(24, b"c", False)]))
def test_ip_fragments_join_in_any_order(fragments):
    reassembler = IpReassembler()
    whole = Datagram(1, 2, UDP, b"a" * 8 + b"b" * 16 + b"c")
    assert [reassembler.add(it, 0) for it in [fragments[0], *fragments]] == [None] * 3 + [whole]


def test_overlapping_ip_fragments_are_refused():
    reassembler = IpReassembler()
    reassembler.add(fragment(0, bytes(16)), 0)
    with pytest.raises(ProtocolError, match="overlap"):
        reassembler.add(fragment(8, bytes(16), more=False), 0)


def test_one_machine_cannot_flush_anothers_ip_fragments():
    reassembler = IpReassembler()
    reassembler.add(first := fragment(0, bytes(8)), 0)
    for ident in range(1000):
        reassembler.add(first._replace(source=3, id=ident), 0)
    assert reassembler.add(fragment(8, b"c", more=False), 0).payload == bytes(8) + b"c"
