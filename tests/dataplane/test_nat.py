"""Segments on the wire, against checksums that are computed from scratch."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.dataplane import ip
from apnactl.dataplane.inner_icmp import InnerError
from apnactl.dataplane.reassembly import IpReassembler
from apnactl.dataplane.segments import NatMapping, read_header
from apnactl.dataplane.tcp import ACK, SYN
from apnactl.errors import ProtocolError
from apnactl.wire import ipv4
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import ICMP, TCP, UDP, Datagram
from tests.support.segments import ADD_ADDRESS, BLANKED, nops, option, tcp, timestamps, udp
from tests.support.tunnels import OUT, PLAN, two_tunnels

words, ports = st.integers(0, 2**32 - 1), st.integers(1, 65535)
addresses = st.tuples(words, words)


def snat(nat, segment, max_segment=1368):
    return nat.snat(segment, max_segment)


def dnat(nat, segment, max_segment=1368):
    return nat.dnat(segment, max_segment)


@given(addresses, ports, ports, words, words, words, st.integers(0, 3), st.binary(max_size=9))
def test_tcp_on_the_wire_depends_on_no_address_port_or_clock_of_ours(
    ends, port, wire_port, offset, ours, theirs, alignment, data
):
    nat = NatMapping(TCP, sum(ends) % 0xFFFF, port, wire_port, offset)
    shifted = (ours + offset) % 2**32
    sent = tcp(ends, port, 80, ACK, timestamps(ours, theirs, alignment), data)
    on_wire = tcp((0, 0), wire_port, 80, ACK, timestamps(shifted, theirs, alignment), data)
    assert snat(nat, sent) == on_wire

    answer = tcp((0, 0), 80, wire_port, ACK, timestamps(theirs, shifted, alignment), data)
    delivered = tcp(ends, 80, port, ACK, timestamps(theirs, ours, alignment), data)
    assert dnat(nat, answer) == delivered


@given(addresses, ports, ports, st.binary(max_size=9))
def test_udp_likewise(ends, port, wire_port, data):
    nat = NatMapping(UDP, sum(ends) % 0xFFFF, port, wire_port, 0)
    assert snat(nat, udp(ends, port, 53, data)) == udp((0, 0), wire_port, 53, data)
    assert dnat(nat, udp((0, 0), 53, wire_port, data)) == udp(ends, 53, port, data)


def test_a_udp_checksum_is_zero_only_if_there_was_none():
    nat = NatMapping(UDP, 1234, 1, 2, 0)
    assert snat(nat, udp((0, 0), 1, 53, b"")[:6] + bytes(2))[6:] == bytes(2)
    data = udp((0, 0), 2, 53, bytes(2))[6:8]  # with which the sum comes to zero
    assert snat(nat, udp((1234, 0), 1, 53, data))[6:8] == b"\xff\xff"


def test_the_mss_is_clamped_both_ways_and_a_syn_echoes_nothing():
    def syn(mss, clock):
        return tcp((0, 0), 1, 1, SYN, b"\2\4" + mss.to_bytes(2) + timestamps(clock, 0))

    nat = NatMapping(TCP, 0, 1, 1, 7)
    assert snat(nat, syn(1340, 1), max_segment=1148) == syn(1128, 8)
    assert dnat(nat, syn(1340, 1), max_segment=1148) == syn(1128, 1)
    assert dnat(nat, syn(536, 1)) == syn(536, 1)


@given(st.binary(max_size=40))
def test_any_options_come_out_as_long_as_they_went_in(options):
    segment = tcp((0, 0), 1, 1, ACK, options, b"data")
    rewritten = dnat(NatMapping(TCP, 0, 1, 1, 7), segment)
    assert rewritten == tcp((0, 0), 1, 1, ACK, rewritten[20:-4], b"data")
    assert len(rewritten) == len(segment)


LEGAL = {(2, 4), (3, 3), (4, 2), (5, 10), (5, 18), (5, 26), (5, 34), (8, 10)}  # kind and length


def assert_becomes(options, expected, ends=(0x0A000001, 0xC6120005)):
    nat = NatMapping(TCP, sum(ends) % 0xFFFF, 1, 2, 0)
    sent, received = tcp(ends, 1, 80, ACK, options, b"odd"), tcp((0, 0), 80, 2, ACK, options)
    assert snat(nat, sent, 0xFFFF) == tcp((0, 0), 2, 80, ACK, expected, b"odd")
    assert dnat(nat, received, 0xFFFF) == tcp(ends, 80, 1, ACK, expected)


@pytest.mark.parametrize("name", BLANKED)
def test_options_that_could_name_a_machine_are_blanked_both_ways(name):
    assert_becomes(*BLANKED[name])


def test_of_every_kind_and_length_only_the_listed_pass():
    for kind in range(2, 256):
        for length in range(2, 41):
            it = option(kind, b"v" * (length - 2))
            assert_becomes(it, it if (kind, length) in LEGAL else nops(it))


shapes = st.sampled_from(sorted(LEGAL)) | st.tuples(st.integers(2, 255), st.integers(2, 12))


@given(addresses, st.lists(shapes, max_size=6), st.binary(min_size=40, max_size=40), st.booleans())
def test_each_option_is_judged_alone_and_nothing_hides_behind_them(ends, shapes, noise, has_end):
    options = expected = b""
    for kind, length in shapes:
        if len(options) + length <= 40:
            it = option(kind, b"v" + noise[: length - 3] if length > 2 else b"")
            options += it
            expected += it if (kind, length) in LEGAL else nops(it)
    tail = ((b"\0" if has_end else b"\5\x2a") + noise)[: 40 - len(options)]
    assert_becomes(options + tail, expected + (bytes(len(tail)) if has_end else nops(tail)), ends)


def test_blanking_does_not_mend_a_damaged_segment():
    damaged = tcp((0, 0), 1, 1, ACK, ADD_ADDRESS).replace(ADD_ADDRESS, ADD_ADDRESS[:-1] + b"?")
    sent = snat(NatMapping(TCP, 0, 1, 1, 0), damaged)
    assert sent[20:] == nops(ADD_ADDRESS)
    assert sent != tcp((0, 0), 1, 1, ACK, sent[20:])


LAN = (0xC0A80002, OUT[1])  # from a machine behind a gateway
OUT6 = tuple(map(PLAN.v6, OUT))


def connected(ends=OUT):
    """Also the frames that then reach the far machine, as they were on the wire."""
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
    assert {it.body[20:28] for it in frames} == {nops(ADD_ADDRESS)}


def test_an_option_that_spans_ip_fragments_is_blanked():
    net, frames = connected()
    segment = tcp(OUT, 1, 80, ACK, ADD_ADDRESS, b"data")
    for piece, place in ((segment[:24], 0x2000), (segment[24:], 24 // 8)):
        net.near.tunnel.from_program(ipv4.encode(*OUT, TCP, piece, 64, 9, place), net.now)
    net.run()
    assert [it.body[20:] for it in frames] == [nops(ADD_ADDRESS) + b"data"]


@pytest.mark.parametrize("gso_size", [0, 100], ids=["whole", "joined"])
def test_a_tunnel_delivers_no_other_option_whatever_its_peer_sends(gso_size):
    net, _ = connected()
    (flow,) = net.near.flows
    segment = tcp((0, 0), 80, flow.nat.wire_port, ACK, ADD_ADDRESS, bytes(300))
    frame = Frame(FrameType.IP, TCP, segment, gso_size)
    net.near.tunnel.frame_received(flow.connection, frame, net.now)
    assert net.near.written[-1].payload == tcp(OUT, 80, 1, ACK, nops(ADD_ADDRESS), bytes(300))


def test_an_icmp_error_quotes_no_option_in_either_direction():
    net, frames = connected()
    (flow,) = net.near.flows
    quoted = ip.packet(*reversed(OUT), TCP, tcp(OUT, 80, 1, ACK, ADD_ADDRESS))
    error = ip.packet(*OUT, ICMP, ip.PORT_UNREACHABLE + bytes(6) + quoted)
    net.near.tunnel.from_program(error, net.now)
    net.run()
    assert [len(it.body) for it in frames] == [8 + 4 + 8]

    segment = tcp((0, 0), flow.nat.wire_port, 80, ACK, ADD_ADDRESS)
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
