"""The fast path, in C and in Python, against the slow path."""

import pytest

from apnactl import _speedups
from apnactl.base import limits
from apnactl.crypto.mac import with_hop_tag
from apnactl.crypto.umac import Umac
from apnactl.dataplane import fast_path, ip, virtio
from apnactl.dataplane.tcp import ACK, FIN, PSH, RST, SYN
from apnactl.transport.connection import CloseReason
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP, Datagram, word_sum
from apnactl.wire.packet import Packet
from tests.support.segments import BLANKED, tcp, timestamps, udp
from tests.support.tunnels import OUT, PLAN, two_tunnels

OUT6 = tuple(map(PLAN.v6, OUT))
DOWN = bytes(range(16))


class Busy:
    """A flow that is on the fast path, from the near machine to the far one."""

    def __init__(self, functions, protocol=TCP, ends=OUT):
        self.net, self._functions, self._protocol, self._ends = (
            two_tunnels(),
            functions,
            protocol,
            ends,
        )
        self.near, self.far = self.net.near, self.net.far
        self.near.send(protocol, ends, 1, 80, SYN if protocol == TCP else b"")
        self.far.reply(SYN | ACK if protocol == TCP else b"")
        self.near.reply(ACK if protocol == TCP else b"")
        self.session = self.net.client.connections[0].session

    def packet(self, flags=ACK | PSH, data=b"key", port=1):
        if self._protocol == UDP:
            return ip.packet(*self._ends, UDP, udp(self._ends, port, 80, data))
        return ip.packet(*self._ends, TCP, tcp(self._ends, port, 80, flags, timestamps(5, 6), data))

    def out(self, packet, header=virtio.PLAIN):
        table = self.near.tunnel.fast_path.outgoing
        return self._functions["fast_path_send"](table, header + packet, self.net.now.unix)

    def into(self, packet, key=DOWN, machine=None):
        table = (machine or self.far).tunnel.fast_path.incoming
        return self._functions["fast_path_receive"](
            table, GRE_HEADER + with_hop_tag(key, packet), DOWN
        )

    def by_slow_path(self, packet):
        self.near.tunnel.from_program(packet, self.net.now)
        return self.net.intercept()[-1]


@pytest.fixture(params=["c", "python"])
def functions(request):
    return vars(_speedups.NATIVE) if request.param == "c" else _speedups.REFERENCES


@pytest.fixture
def flow(functions):
    return Busy(functions)


@pytest.mark.parametrize("protocol", [TCP, UDP])
@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
@pytest.mark.parametrize("mac_key", [DOWN, Umac(DOWN)], ids=["siphash", "umac"])
def test_both_paths_send_the_same_bytes(functions, protocol, ends, mac_key):
    flow = Busy(functions, protocol, ends)
    sender, sent = flow.session.local.sender, flow.session.sent
    sender.mac_key, sender.ctr = mac_key, 2**32 - 1
    fast = flow.out(flow.packet())
    assert (flow.session.sent, sender.ctr) == (sent + 1, 0)
    flow.session.sent, sender.ctr = sent, 2**32 - 1
    assert flow.by_slow_path(flow.packet()) == fast


@pytest.mark.parametrize("protocol", [TCP, UDP])
@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
def test_both_paths_deliver_the_same_segment(functions, protocol, ends):
    flow = Busy(functions, protocol, ends)
    answer = (ACK, timestamps(8, 9), b"ok") if protocol == TCP else (b"ok",)
    flow.net.loses = lambda _: True
    for _ in range(2):
        flow.far.reply(*answer)
    first, second = (packet for _, packet in flow.net.sent[-2:])
    flow.net.deliver(first)
    fast = flow.into(second.encode(), machine=flow.near)
    assert ip.decode(fast)[:4] == flow.near.written[-1][:4]
    assert ends == OUT6 or word_sum(fast[:20]) == 0


@pytest.mark.parametrize("ends", [OUT, OUT6], ids=["ipv4", "ipv6"])
def test_the_fast_path_blanks_options_going_out_and_coming_in(functions, ends):
    flow = Busy(functions, TCP, ends)
    port, receiver = flow.near.flows[0].nat.wire_port, flow.net.server.connections[0].session
    far = flow.far.flows[0].ends
    for options, blanked in BLANKED.values():
        sent = flow.out(ip.packet(*ends, TCP, tcp(ends, 1, 80, ACK, options)))
        expected = Frame(FrameType.IP, TCP, tcp((0, 0), port, 80, ACK, blanked))
        assert receiver.peek(Packet.decode(sent)) == expected.encode()

        frame = Frame(FrameType.IP, TCP, tcp((0, 0), port, 80, ACK, options))
        delivered = ip.decode(flow.into(*flow.session.seal_batch([frame.encode()], flow.net.now)))
        assert delivered.payload == tcp((far.peer_address, far.address), port, 80, ACK, blanked)


def test_a_checksum_that_linux_has_only_begun_is_finished(flow):
    written = b"".join(virtio.wrap_gso(flow.packet(), 1))
    header, begun = written[:10], written[10:]
    assert flow.out(begun, header) is None  # that one needs GSO
    flow.out(begun, header[:4] + bytes(2) + header[6:])
    assert flow.near.flows[0].last_sent == flow.packet()[20:]


@pytest.mark.parametrize(
    "options",
    [{"flags": ACK | FIN}, {"flags": RST}, {"flags": SYN}, {"port": 2}, {"data": bytes(1117)}],
    ids=["fin", "reset", "syn", "other flow", "large"],
)
def test_what_can_change_a_flow_or_needs_a_probe_is_declined_untouched(flow, options):
    packet, sent = flow.packet(**options), flow.session.sent
    assert (flow.out(packet), flow.session.sent) == (None, sent)
    wire = packet[20:] if "port" in options else flow.near.flows[0].nat.snat(packet[20:], 999)
    assert (
        flow.into(*flow.session.seal_batch([Frame(FrameType.IP, TCP, wire).encode()], flow.net.now))
        is None
    )
    assert flow.net.server.connections[0].session.window.is_fresh(sent)
    assert flow.into(flow.out(flow.packet(data=bytes(fast_path.LARGEST_SEGMENT - 32))))


def test_fragments_stumps_and_other_frames_are_declined(flow):
    packet = flow.packet()
    assert flow.out(packet[:6] + b"\x20" + packet[7:]) is None
    assert not any(flow.out(packet[:size]) for size in range(52))
    frame = Frame(FrameType.IP, TCP, flow.near.flows[0].nat.snat(packet[20:], 999)).encode()
    others = [frame + frame, b"\3" + frame[1:], *(frame[:size] for size in range(len(frame)))]
    assert not any(map(flow.into, flow.session.seal_batch(others, flow.net.now)))


def test_no_copy_no_altered_packet_and_none_from_around_the_router_gets_in(flow):
    sent = flow.by_slow_path(flow.packet())
    for at in (*range(6), *range(16, 56), *range(72, len(sent))):
        assert flow.into(sent[:at] + bytes([sent[at] ^ 1]) + sent[at + 1 :]) is None
    assert flow.into(sent, key=bytes(16)) is None
    assert [bool(flow.into(sent)) for _ in range(2)] == [True, False]
    flow.net.deliver(Packet.decode(sent))
    assert flow.net.rejections == ["the packet was seen before"]


def test_a_session_that_needs_a_rekey_is_left_to_its_connection(flow):
    flow.session.sent = limits.REKEY_AFTER_PACKETS - 1
    assert flow.into(flow.out(flow.packet()))
    assert flow.out(flow.packet()) is None
    assert flow.into(flow.by_slow_path(flow.packet())) is None


def test_entries_expire_until_the_timers_have_seen_a_packet_again(flow):
    flow.net.run(fast_path.OPEN_FOR)
    assert flow.out(flow.packet()) is None
    sent = flow.by_slow_path(flow.packet())
    assert flow.into(sent) is None
    flow.net.deliver(Packet.decode(sent))
    assert flow.into(flow.out(flow.packet()))


@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_a_shutoff_removes_the_entries_at_once(functions, protocol):
    flow = Busy(functions, protocol)
    sent = flow.out(flow.packet())
    for endpoint in (flow.net.client, flow.net.server):
        endpoint.connections[0].abandon(CloseReason.SHUT_OFF, flow.net.now)
    assert (flow.out(flow.packet()), flow.into(sent)) == (None, None)


def test_rules_see_every_packet(flow):
    flow.net.run(fast_path.OPEN_FOR)
    flow.far.tunnel.meter = lambda *_: None
    flow.near.reply(ACK)
    assert flow.into(flow.out(flow.packet())) is None


def test_a_reset_answers_the_last_segment_though_that_took_the_fast_path(flow):
    assert flow.out(ip.encode(Datagram(*OUT, TCP, tcp(OUT, 1, 80, ACK, numbers=(7, 4242)))))
    flow.net.client.connections[0].abandon(CloseReason.SHUT_OFF, flow.net.now)
    assert flow.near.written[-1].payload == tcp(OUT, 80, 1, RST, numbers=(4242, 0))
