import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.capture.files import CutShortError, Frame, read_frames
from apnactl.capture.packets import CapturedPacket, find_apna
from apnactl.errors import UserError
from apnactl.wire.encapsulation import GRE_HEADER, encapsulate
from tests.capture.samples import (
    APNA,
    FAR,
    IN_GRE,
    IN_UDP,
    NEAR,
    PACKET,
    TO_HOST,
    ethernet,
    read,
    run,
)


def found(data, link_type=1):
    return list(find_apna([Frame(1, 0, link_type, data, len(data))]))


@pytest.mark.parametrize(
    ("name", "link_type", "vlans"),
    [
        ("tcpdump", 1, (5,)),
        ("dumpcap", 1, (5,)),
        ("tcpdump-tun", 101, ()),
        ("tcpdump-cooked-1", 113, (5,)),
        ("tcpdump-cooked-2", 276, ()),  # libpcap does not put back the tag that Linux took off
    ],
)
def test_both_encapsulations_are_found_on_each_kind_of_link(captures, name, link_type, vlans):
    seen = list(find_apna(read(captures[name])))
    assert [(s.frame.number, s.outer, s.vlans) for s in seen] == [
        (1, IN_GRE, ()),
        (3, IN_UDP, ()),
        (4, TO_HOST, vlans),
    ]
    assert {(s.frame.link_type, s.data, s.packet, s.is_whole) for s in seen} == {
        (link_type, APNA, PACKET, True)
    }


def test_packets_are_found_on_both_interfaces_of_one_capture(captures):
    assert [seen.packet for seen in find_apna(read(captures["dumpcap-both"]))] == [PACKET] * 6


@pytest.mark.parametrize("link_type", [12, 101, 228])
def test_raw_ip_is_known_by_all_its_numbers(link_type):
    assert [seen.packet for seen in found(IN_UDP.encode(), link_type)] == [PACKET]


def test_a_snap_length_leaves_the_header_and_some_payload(captures):
    seen = find_apna(read(captures["tcpdump-snapped"]))
    assert [(s.frame.length, s.packet, s.is_whole) for s in seen] == [
        (length, PACKET._replace(payload=PACKET.payload[:kept]), False)
        for length, kept in [(211, 18), (219, 10), (223, 6)]
    ]


def test_a_frame_cut_anywhere_shows_what_is_left():
    frame = ethernet(IN_UDP, "8100 0005")
    for size in range(len(frame)):
        kept = size - frame.index(APNA)
        packet = PACKET._replace(payload=APNA[72:kept]) if kept >= 72 else None
        expected = [(APNA[:kept], packet, False)] if kept >= 0 else []
        assert [(s.data, s.packet, s.is_whole) for s in found(frame[:size])] == expected


def test_stacked_tags_padding_and_a_check_sequence_are_taken_off():
    (seen,) = found(ethernet(IN_GRE, "88a8 e064 9100 0000 8100 0fff") + bytes(9) + b"FCS!")
    assert seen == CapturedPacket(seen.frame, IN_GRE, (100, 0, 4095), APNA)


@pytest.mark.parametrize(
    ("data", "packet"),
    [
        (b"\2" + APNA[1:], None),
        (APNA[:5] + b"\1" + APNA[6:], PACKET),
        (APNA + b"!", PACKET._replace(payload=PACKET.payload + b"!")),
    ],
    ids=["version", "reserved", "length"],
)
def test_a_malformed_packet_is_found_and_is_not_whole(data, packet):
    (seen,) = found(ethernet(encapsulate(data, NEAR, FAR)))
    assert (seen.data, seen.packet, seen.is_whole) == (data, packet, False)


def test_other_traffic_is_skipped():
    for frame in (
        ethernet(IN_GRE._replace(payload=bytes.fromhex("00000800") + APNA)),
        ethernet(IN_GRE._replace(protocol=6)),
        ethernet(IN_GRE._replace(flags_and_offset=10)),
        bytes(12) + b"\x86\xdd" + IN_GRE.encode(),
    ):
        assert found(frame) == []


def test_an_unknown_link_type_is_named_unless_a_known_one_is_there_too(captures):
    data = run("editcap", "-T", "ieee-802-11", "-", "-", stdin=captures["tcpdump"])
    for kept in (data, data[:-1]):
        with pytest.raises(UserError, match=r"^the capture has link type 105, which"):
            list(find_apna(read_frames(io.BytesIO(kept), "x.cap")))
    assert [seen.frame.number for seen in find_apna(read(data + captures["dumpcap"]))] == [5, 7, 8]
    assert list(find_apna([])) == []


def test_a_file_that_is_cut_short_gives_its_packets_first(captures):
    seen = find_apna(read_frames(io.BytesIO(captures["tcpdump"][:-1]), "x.cap"))
    assert [next(seen).outer, next(seen).outer] == [IN_GRE, IN_UDP]
    with pytest.raises(CutShortError):
        next(seen)


@given(st.integers(0, 130), st.binary(max_size=8), st.integers(0, 230))
def test_no_damage_to_a_frame_raises_anything(position, damage, size):
    frame = bytearray(ethernet(IN_UDP, "8100 0005"))
    frame[position : position + len(damage)] = damage
    for seen in found(bytes(frame[:size])):
        assert GRE_HEADER + seen.data in frame
        assert (seen.packet is not None) == (len(seen.data) >= 72 and seen.data[0] == 1)
