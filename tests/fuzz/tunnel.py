"""Targets for what a host takes from its programs and from an authentic peer.

An input is a list of steps, played on two machines that already have a TCP and a UDP flow.
"""

from contextlib import suppress
from unittest import mock

from apnactl.base.limits import DEFAULT_MAX_PACKET
from apnactl.dataplane import ip
from apnactl.dataplane.inner_icmp import InnerError
from apnactl.dataplane.tcp import ACK, FIN, RST, SYN
from apnactl.errors import ProtocolError
from apnactl.transport import fragments
from apnactl.wire import ipv4
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import ICMP, TCP, UDP
from apnactl.wire.packet import Packet
from tests.fuzz.target import joined, no_refusal, pieces_of, target
from tests.fuzz.wire import HOST
from tests.support.memory import Network
from tests.support.segments import ADD_ADDRESS, COOKIE, tcp, timestamps, udp
from tests.support.tunnels import OUT, PLAN, TunnelHost

MAX_STEPS = 12
WIRE_PORT = 5000

# The bits of a step's first byte. With LONG, zeros follow, so that a short input can be large.
FAR, SECOND, LONG, WAIT = 1, 2, 4, 8

OUT6 = tuple(map(PLAN.v6, OUT))
BACK = PLAN.own, PLAN.for_names.stop + 1  # from the far program to its second caller
ECHO = bytes([ip.ECHO, 0, 0, 0, 0, 1, 0, 1])
OPTIONS = b"\2\4\5\xb4" + timestamps(1, 2) + ADD_ADDRESS + b"\3\3\7\4\2" + COOKIE + b"\0id"


class StrictMachine(TunnelHost):
    def write(self, packet, gso_size=0):
        with no_refusal():
            super().write(packet, gso_size)


def play(data, take):
    with mock.patch(
        "apnactl.dataplane.tunnel._WIRE_PORTS", [WIRE_PORT]
    ):  # which an input must name
        net = Network()
        net.near, net.far = StrictMachine(net), StrictMachine(net)
        net.listen(net.far.tunnel)
        net.near.send(TCP, OUT, 1, 80, SYN)
        net.far.reply(SYN | ACK)
        net.near.send(UDP, OUT, 1, 53, b"")
        connections = [flow.connection for flow in net.near.flows + net.far.flows]
        for step in filter(None, pieces_of(data)[:MAX_STEPS]):
            take(net, connections, step[0], step[1:])
            net.run(31 if step[0] & WAIT else 0)
    return net


def _from_program(net, _, how, packet):
    with suppress(ProtocolError):
        machine = net.far if how & FAR else net.near
        machine.tunnel.from_program(packet + bytes(0xFFFF if how & LONG else 0), net.now)


def _from_peer(net, connections, how, plaintext):
    connection = connections[2 * bool(how & FAR) + bool(how & SECOND)]
    if how & LONG and len(plaintext) >= 4:
        body = plaintext[4:].ljust(int.from_bytes(plaintext[2:4]), b"\0")[:0xFFFF]
        connection.send(Frame(*plaintext[:2], body), net.now)
    else:
        packet = connection.session.seal(plaintext[:DEFAULT_MAX_PACKET], net.now.unix)
        net.deliver(Packet.decode(packet))


def _packet(how, ends, protocol, segment):
    return bytes([how]) + ip.packet(*ends, protocol, segment)


def _unreachable(ends, protocol, segment):
    quote = ip.packet(*reversed(ends), protocol, segment)
    return ip.PORT_UNREACHABLE + bytes(6) + quote


def in_two_fragments(ends, size=ipv4.MAX_PAYLOAD):
    start = udp(ends, 1, 53, bytes(65496))[:6].ljust(65504, b"\0")  # with no checksum
    first = ipv4.encode(*ends, UDP, start, 64, 1, 0x2000)[:28]
    last = ipv4.encode(*ends, UDP, bytes(size - 65504), 64, 1, 65504 // 8)
    return joined(bytes([LONG]) + first, bytes([LONG]) + last)


@target(
    *(
        joined(
            _packet(0, ends, TCP, tcp(ends, 2, 80, SYN, OPTIONS)),
            _packet(0, ends, UDP, udp(ends, 2, 53, b"data")),
            _packet(WAIT, ends, ICMP, ECHO),
            _packet(0, ends, ICMP, _unreachable(ends, UDP, udp(ends, 53, 2, b""))),
        )
        for ends in (OUT, OUT6)
    ),
    joined(
        _packet(0, OUT, TCP, tcp(OUT, 1, 80, FIN | ACK, timestamps(1, 2), b"data")),
        _packet(WAIT, OUT, TCP, tcp(OUT, 1, 80, RST)),
    ),
    _packet(FAR, BACK, UDP, udp(BACK, 53, WIRE_PORT, b"answer")),
    _packet(FAR, BACK, ICMP, _unreachable(BACK, UDP, udp(BACK, WIRE_PORT, 53, b""))),
    joined(*(b"\0" + it for it in ip.split(ip.packet(*OUT6, UDP, bytes(1300)), 1280))),
    in_two_fragments(OUT),
    in_two_fragments(BACK),
)
def program_packets(data):
    return play(data, _from_program)


def _frame(how, *fields):
    return bytes([how]) + Frame(*fields).encode()


NOWHERE = (0, 0)
REFUSAL = InnerError.refusing(UDP, udp(NOWHERE, WIRE_PORT, 53, b"")).encode()
DATAGRAM = Frame(FrameType.IP, UDP, udp(NOWHERE, WIRE_PORT, 53, b"data"))


@target(
    joined(
        _frame(0, FrameType.IP, TCP, tcp(NOWHERE, 7, 80, SYN, OPTIONS)),
        _frame(0, FrameType.IP, TCP, tcp(NOWHERE, WIRE_PORT, 80, FIN | ACK)),
        _frame(FAR | WAIT, FrameType.IP, TCP, tcp(NOWHERE, 80, WIRE_PORT, RST)),
    ),
    joined(_frame(0, FrameType.IP, ICMP, ECHO), _frame(FAR | SECOND, FrameType.IP, ICMP, REFUSAL)),
    _frame(FAR | SECOND, FrameType.IP, ICMP, ip.PORT_UNREACHABLE + REFUSAL[2:]),
    _frame(SECOND, *fragments.split(DATAGRAM, 1)[0]),
    _frame(SECOND | LONG, *DATAGRAM._replace(body=DATAGRAM.body[:6].ljust(65515, b"\0")))[:20],
    joined(
        _frame(0, FrameType.TOKEN_KEY, 0, bytes(16)),
        _frame(0, FrameType.EPHIDS, 0, bytes(40)),
        _frame(FAR, FrameType.NEW_CERT, 0, HOST.encoded),
        _frame(FAR, FrameType.PING, 0, bytes(4)),
        _frame(0, FrameType.CLOSE),
    ),
)
def peer_frames(data):
    return play(data, _from_peer)
