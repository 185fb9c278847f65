"""Segments on the wire, against checksums that are computed from scratch."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.errors import ProtocolError
from apnactl.host.reassembly import IpReassembler
from apnactl.host.segments import Disguise, read_header
from apnactl.protocol.ipv4 import TCP, UDP, Datagram
from apnactl.protocol.offload import ACK, SYN
from tests.support.segments import tcp, timestamps, udp

words, ports = st.integers(0, 2**32 - 1), st.integers(1, 65535)
addresses = st.tuples(words, words)


def put_on(disguise, segment, max_segment=1368):
    return disguise.put_on(segment, max_segment)


def take_off(disguise, segment, max_segment=1368):
    return disguise.take_off(segment, max_segment)


@given(addresses, ports, ports, words, words, words, st.integers(0, 3), st.binary(max_size=9))
def test_tcp_on_the_wire_depends_on_no_address_port_or_clock_of_ours(
    ends, port, wire_port, offset, ours, theirs, alignment, data
):
    disguise = Disguise(TCP, sum(ends) % 0xFFFF, port, wire_port, offset)
    shifted = (ours + offset) % 2**32
    sent = tcp(ends, port, 80, ACK, timestamps(ours, theirs, alignment), data)
    on_wire = tcp((0, 0), wire_port, 80, ACK, timestamps(shifted, theirs, alignment), data)
    assert put_on(disguise, sent) == on_wire

    answer = tcp((0, 0), 80, wire_port, ACK, timestamps(theirs, shifted, alignment), data)
    delivered = tcp(ends, 80, port, ACK, timestamps(theirs, ours, alignment), data)
    assert take_off(disguise, answer) == delivered


@given(addresses, ports, ports, st.binary(max_size=9))
def test_udp_likewise(ends, port, wire_port, data):
    disguise = Disguise(UDP, sum(ends) % 0xFFFF, port, wire_port, 0)
    assert put_on(disguise, udp(ends, port, 53, data)) == udp((0, 0), wire_port, 53, data)
    assert take_off(disguise, udp((0, 0), 53, wire_port, data)) == udp(ends, 53, port, data)


def test_a_udp_checksum_is_zero_only_if_there_was_none():
    disguise = Disguise(UDP, 1234, 1, 2, 0)
    assert put_on(disguise, udp((0, 0), 1, 53, b"")[:6] + bytes(2))[6:] == bytes(2)
    data = udp((0, 0), 2, 53, bytes(2))[6:8]  # with which the sum comes to zero
    assert put_on(disguise, udp((1234, 0), 1, 53, data))[6:8] == b"\xff\xff"


def test_the_mss_is_clamped_both_ways_and_a_syn_echoes_nothing():
    def syn(mss, clock):
        return tcp((0, 0), 1, 1, SYN, b"\2\4" + mss.to_bytes(2) + timestamps(clock, 0))

    disguise = Disguise(TCP, 0, 1, 1, 7)
    assert put_on(disguise, syn(1340, 1), max_segment=1148) == syn(1128, 8)
    assert take_off(disguise, syn(1340, 1), max_segment=1148) == syn(1128, 1)
    assert take_off(disguise, syn(536, 1)) == syn(536, 1)


@given(st.binary(max_size=40))
def test_any_options_come_out_as_long_as_they_went_in(options):
    segment = tcp((0, 0), 1, 1, ACK, options, b"data")
    rewritten = take_off(Disguise(TCP, 0, 1, 1, 7), segment)
    assert rewritten == tcp((0, 0), 1, 1, ACK, rewritten[20:-4], b"data")
    assert len(rewritten) == len(segment)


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
