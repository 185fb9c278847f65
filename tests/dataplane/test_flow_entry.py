"""What the wire shows of TCP and UDP, against checksums that are computed from scratch."""

import itertools
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.base import limits
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.tcp import ACK, FIN, FIRST_FLIGHT, FIRST_WINDOW, PSH, RST, SYN
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP, word_sum
from tests.fuzz.speedups import new_session, new_signer
from tests.support.segments import UNWANTED, option, sack, tcp, timestamps, udp
from tests.support.tunnels import OUT, PLAN

NOWHERE = (0, 0)  # the addresses that checksums on the wire cover
OUT6 = tuple(map(PLAN.v6, OUT))
MSS, PERMITS_SACK, SCALE = b"\2\4\5\x3c", b"\1\1\4\2", b"\1\3\3\x09"  # of 1340, and 9
DATA = bytes(range(250)) * 10

words, ports = st.integers(0, 2**32 - 1), st.integers(1, 65535)
addresses = st.tuples(words, words) | st.just(OUT6)


class Translator:
    """A flow's entry, which takes and gives plain segments."""

    def __init__(self, version, protocol=TCP, ends=OUT, ports=(1, 2, 80), offset=0):
        packed = b"".join(it.to_bytes(16 if ip.is_v6(it) else 4) for it in ends)
        self.entry = version.FlowEntry(protocol, packed, ports, 0, offset)

    def out(self, segment):
        (frame,) = self.entry.to_frames(segment, False, 1364)
        return frame[4:]

    def into(self, segment):
        return ip.decode(self.entry.to_packet(segment)[0]).payload


@given(addresses, ports, ports, words, words, words, st.binary(max_size=9))
def test_tcp_on_the_wire_depends_on_no_address_port_or_sequence_number_of_ours(
    version, ends, port, wire_port, offset, ours, theirs, data
):
    flow = Translator(version, TCP, ends, (port, wire_port, 80), offset)
    shown, gap = (ours + offset) % 2**32, sack(theirs + 5, theirs + 9)
    sent = tcp(ends, port, 80, ACK, timestamps(1, 2) + gap, data, (ours, theirs))
    assert flow.out(sent) == tcp(NOWHERE, wire_port, 80, ACK, gap, data, (shown, theirs))

    answer = tcp(NOWHERE, 80, wire_port, ACK, sack(shown + 5, shown + 9), data, (theirs, shown))
    expected = tcp(ends, 80, port, ACK, sack(ours + 5, ours + 9), data, (theirs, ours))
    assert flow.into(answer) == expected


@given(addresses, ports, ports, st.binary(max_size=9))
def test_udp_likewise(version, ends, port, wire_port, data):
    flow = Translator(version, UDP, ends, (port, wire_port, 53))
    assert flow.out(udp(ends, port, 53, data)) == udp(NOWHERE, wire_port, 53, data)
    assert flow.into(udp(NOWHERE, 53, wire_port, data)) == udp(ends, 53, port, data)


def test_a_udp_checksum_is_never_zero_even_if_the_program_sent_none(version):
    flow = Translator(version, UDP)
    assert flow.out(udp(OUT, 1, 80, b"")[:6] + bytes(2)) == udp(NOWHERE, 2, 80, b"")
    data = udp(NOWHERE, 2, 80, bytes(2))[6:8]  # with which the sum comes to zero
    assert flow.out(udp(OUT, 1, 80, data))[6:8] == b"\xff\xff"


def test_a_damaged_segment_is_dropped_and_not_mended(version):
    entry = Translator(version).entry
    assert entry.to_frames(tcp(OUT, 1, 80, ACK, b"", b"ab")[:-1] + b"c", False, 1364) == []
    assert entry.to_packet(tcp(NOWHERE, 80, 2, ACK, b"", b"ab")[:-1] + b"c") is None


@pytest.mark.parametrize("name", UNWANTED)
def test_no_option_but_sack_passes_either_way_after_the_handshake(version, name):
    flow = Translator(version)
    sent = flow.out(tcp(OUT, 1, 80, ACK, UNWANTED[name], b"odd"))
    assert sent == tcp(NOWHERE, 2, 80, ACK, b"", b"odd")
    assert flow.into(tcp(NOWHERE, 80, 2, ACK, UNWANTED[name])) == tcp(OUT, 80, 1, ACK)


def test_of_every_kind_and_length_only_whole_sack_blocks_pass(version):
    flow = Translator(version)
    for kind, length in itertools.product(range(2, 256), range(2, 41)):
        it = option(kind, b"v" * (length - 2))
        expected = b"\1\1" + it if kind == 5 and length in (10, 18, 26, 34) else b""
        assert flow.out(tcp(OUT, 1, 80, ACK, it))[20:] == expected


KERNELS = [
    (b"\2\4\5\xb4\4\2" + timestamps(1, 0, 0) + b"\1\3\3\7", 64240, 0),
    (b"\2\4\4\xc4\1\3\3\x0e" + UNWANTED["mptcp"], 65535, 0xC0),  # which asks for ECN
    (b"\2\4\2\x18" + UNWANTED["fast open"], 42340, 0),
    (b"", 32768, 0),
]


@pytest.mark.parametrize(("options", "window", "ecn"), KERNELS)
def test_every_kernels_syn_and_syn_ack_have_one_form(version, options, window, ecn):
    def shown(flags):
        return tcp(NOWHERE, 2, 80, flags, MSS + PERMITS_SACK + SCALE, window=FIRST_WINDOW)

    client, server = Translator(version), Translator(version)
    assert client.out(tcp(OUT, 1, 80, SYN | ecn, options, b"early", window=window)) == shown(SYN)
    server.into(shown(SYN))
    answer = tcp(OUT, 1, 80, SYN | ACK | ecn & 0x40, options, window=window)
    assert server.out(answer) == shown(SYN | ACK)


def test_a_program_gets_no_unwanted_option_and_no_data_in_a_syn(version):
    for name in ("timestamps", "mptcp", "fast open", "md5"):
        syn = tcp(NOWHERE, 80, 2, SYN, MSS + UNWANTED[name], b"early")
        assert Translator(version).into(syn) == tcp(OUT, 80, 1, SYN, b"\2\4\4\x68")


def test_a_syn_ack_offers_nothing_that_the_syn_lacked(version):
    server = Translator(version)
    server.into(tcp(NOWHERE, 80, 2, SYN, MSS))
    assert server.out(tcp(OUT, 1, 80, SYN | ACK, MSS))[20:] == MSS


class Kernel:
    """One end of a connection, which scales windows as RFC 7323 says. Its flow may be None."""

    def __init__(self, scale, flow):
        self.scale, self.peer_scale, self.flow = scale, None, flow

    def send(self, to, flags, acknowledged=0, window=0):
        """Offers a window in bytes, and returns the bytes that the other end makes of it."""
        offers = self.scale is not None and (flags == SYN or self.peer_scale is not None)
        options = b"\1\3\3" + bytes([self.scale]) if flags & SYN and offers else b""
        field = window >> (self.scale if offers and not flags & SYN else 0)
        ends = OUT if self.flow else NOWHERE
        segment = tcp(ends, 1, 80, flags, options, b"", (0, acknowledged), min(field, 0xFFFF))
        segment = self.flow.out(segment) if self.flow else segment
        segment = to.flow.into(segment) if to.flow else segment
        if flags & SYN and to.scale is not None and b"\3\3" in segment[-3:-1]:
            to.peer_scale = segment[-1]
        return int.from_bytes(segment[14:16]) << (0 if flags & SYN else to.peer_scale or 0)


@pytest.mark.parametrize("translates", [(1, 1), (1, 0), (0, 1)], ids=["new", "to old", "from old"])
def test_windows_keep_their_meaning_whichever_kernels_scale(version, translates):
    for scales in itertools.product([None, 0, 7, 12], repeat=2):
        flows = (Translator(version) if it else None for it in translates)
        client, server = map(Kernel, scales, flows)
        client.send(server, SYN)
        server.send(client, SYN | ACK)
        for sender, receiver in ((client, server), (server, client)):
            sender.send(receiver, ACK)
            for window in (0, 4096, 61440, 1 << 22):
                seen = sender.send(receiver, ACK, 1 << 29, window)
                is_scaled = sender.scale and sender.peer_scale is not None
                if window < 65536 or (is_scaled and receiver.scale is not None):
                    assert seen == window, scales
                else:
                    assert 61440 < seen <= 65536, scales


def test_the_window_starts_alike_and_grows_by_what_was_received(version):
    client, server = (Kernel(7, Translator(version)) for _ in range(2))
    client.send(server, SYN)
    server.send(client, SYN | ACK)
    start, received = 2**32 - 1000, (0, 5120, 40960 - FIRST_FLIGHT, 9, 2**21)
    seen = [client.send(server, ACK, (start + it) % 2**32, 1 << 20) for it in received]
    assert seen == [FIRST_WINDOW, FIRST_WINDOW, 40960, 40960, 1 << 20]
    assert client.send(server, ACK, 2**21, 128) == 512  # a small window must not close


def test_a_reset_without_an_acknowledgement_keeps_that_field(version):
    reset = Translator(version, offset=5).into(tcp(NOWHERE, 80, 2, RST, numbers=(9, 0)))
    assert struct.unpack_from("!II", reset, 4) == (9, 0)


@pytest.mark.parametrize("first", [0, 2**32 - 1500])
@pytest.mark.parametrize(("room", "mss", "piece"), [(1152, 1340, 1128), (1364, 1200, 1200)])
def test_pieces_are_the_segments_that_tcp_would_have_sent(version, first, room, mss, piece):
    def segment(ends, port, start, end, flags):
        return tcp(ends, port, 80, flags, b"", DATA[start:end], ((first + start) % 2**32, 7))

    flow, last = Translator(version), ACK | PSH | FIN
    flow.into(tcp(NOWHERE, 80, 2, SYN, option(2, mss.to_bytes(2))))
    pieces = (0, piece, ACK), (piece, 2 * piece, ACK), (2 * piece, None, last)
    assert flow.entry.to_frames(segment(OUT, 1, 0, None, last), False, room) == [
        Frame(FrameType.IP, TCP, segment(NOWHERE, 2, *it)).encode() for it in pieces
    ]


@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
def test_linux_can_finish_the_checksum_of_what_it_must_cut(version, ends):
    entry = Translator(version, ends=ends).entry
    packet, gso_size = entry.to_packet(tcp(NOWHERE, 80, 2, ACK, b"", DATA))
    written = virtio.header_for(packet, gso_size) + packet
    assert virtio.unwrap(written) == (packet, 1340)
    finished, _ = virtio.unwrap(written[:4] + bytes(2) + written[6:])
    assert ip.decode(finished)[:4] == (*ends[::-1], TCP, tcp(ends, 80, 1, ACK, b"", DATA))
    assert ends == OUT6 or word_sum(packet[:20]) == 0


def test_small_packets_have_few_sizes_and_none_grows_past_the_smallest_path(version):
    session = new_session(version, new_signer(version, 0, 0))
    sizes = {size: len(session.seal(bytes(size), 0)) for size in range(1365)}
    assert {it for it in sizes.values() if it <= 1216} == set(range(128, 1217, limits.PAD_TO))
    assert all(0 <= padded - 96 - size < limits.PAD_TO for size, padded in sizes.items())
    assert (sizes[1152], sizes[1364]) == (limits.MIN_PATH_PACKET, 1460)


@pytest.mark.parametrize("start", [0, 2**32 - 5000])
def test_shuffled_counters_never_repeat_and_tell_one_peer_nothing_of_another(version, start):
    signer = new_signer(version, 2, start)
    sessions = [new_session(version, signer) for _ in range(3)]
    counters = [[], [], [], []]
    for turn in range(4000):
        packet = sessions[turn % 3].seal(b"", 0)
        counters[turn % 3].append(int.from_bytes(packet[12:16]))
        if turn % 5 == 0:
            counters[3].append(int.from_bytes(signer.sign(packet, 0)[12:16]))
    assert len(set(itertools.chain(*counters))) == 4800
    steps = [later - earlier for earlier, later in itertools.pairwise(counters[0])]
    jumps = steps[15::16]
    assert steps.count(1) == len(steps) - len(jumps)  # a router's filter needs whole blocks
    assert len(set(jumps)) == len(jumps)
    assert 0.3 < sum(it > 0 for it in jumps) / len(jumps) < 0.7
