"""The short way for a small packet of a busy flow, where the delay of each packet counts.

It yields the same bytes as the way through `Tunnel` and `Connection`, and reads the same tables.
It leaves out what those do for timers, probes and evidence, and so is open only for a moment after
a packet has gone through them. Whatever it declines is untouched, and goes that way.
"""

from collections.abc import Callable
from struct import Struct

from apnactl.host import ip
from apnactl.host.flows import Flow, State
from apnactl.host.tunnel import MTU, Tunnel, Write
from apnactl.protocol.clock import Now
from apnactl.protocol.endpoint import Endpoint
from apnactl.protocol.frames import FRAME_HEADER_SIZE, FrameType
from apnactl.protocol.ipv4 import TCP, UDP
from apnactl.protocol.limits import MIN_PATH_PACKET
from apnactl.protocol.offload import ACK, PSH, TCP_HEADER_SIZE
from apnactl.protocol.runs import Run
from apnactl.protocol.session import DATA_OVERHEAD

_LARGEST_SEGMENT = MIN_PATH_PACKET - DATA_OVERHEAD - FRAME_HEADER_SIZE  # which needs no probe

# Each goes on to the ports.
_IPV4 = Struct("!6xHxB2xIIHH4x")
_IPV6 = Struct("!6xBx16s16sHH4x")
_FRAME = Struct("!BBHHH4x")

_FRAME_HEADER = Struct("!BBH")
_FRAGMENT = 0x3FFF
_IP, _OPEN = FrameType.IP.value, State.OPEN


class Express:
    def __init__(
        self, tunnel: Tunnel, endpoint: Endpoint, transmit: Callable[[Run], None], write: Write
    ) -> None:
        self._tunnel = tunnel
        self._endpoint = endpoint
        self._transmit = transmit
        self._write = write

    def send(self, packet: bytes, now: Now) -> bool:
        """Takes an IP packet as Linux makes them, with true lengths."""
        if packet[0] == 0x45 and len(packet) >= _IPV4.size:
            place, protocol, address, peer, port, peer_port = _IPV4.unpack_from(packet)
            segment = b"" if place & _FRAGMENT else packet[20:]
        elif packet[0] >> 4 == 6 and len(packet) >= _IPV6.size:
            protocol, *addresses, port, peer_port = _IPV6.unpack_from(packet)
            (address, peer), segment = map(int.from_bytes, addresses), packet[40:]
            if not (ip.is_v6(address) and ip.is_v6(peer)):
                return False
        else:
            return False
        flow = self._tunnel.flows.local((protocol, address, port, peer, peer_port))
        session = flow and flow.connection and flow.connection.session
        if not (flow and session and now.monotonic < session.may_hurry_out_until):
            return False
        if not _is_routine(flow, segment):
            return False
        frame = _FRAME_HEADER.pack(_IP, protocol, len(segment)) + flow.disguise.put_on(segment, MTU)
        self._transmit(session.run([frame], now))
        flow.last_active, flow.last_sent = now.monotonic, segment
        return True

    def receive(self, packet: bytes, now: Now) -> bool:
        """Takes a well-formed APNA packet whose hop tag is valid."""
        connection = self._endpoint.connection_of(packet)
        session = connection and connection.session
        if not (connection and session and now.monotonic < session.may_hurry_in_until):
            return False
        n, frame = session.peek(packet) if len(packet) <= MIN_PATH_PACKET else (0, b"")
        if len(frame) < _FRAME.size or self._tunnel.meter:
            return False
        kind, protocol, size, peer_port, wire_port = _FRAME.unpack_from(frame)
        flow = self._tunnel.flows.on(connection).get((protocol, wire_port, peer_port))
        segment = frame[FRAME_HEADER_SIZE:]
        if not (flow and kind == _IP and size == len(segment) and _is_routine(flow, segment)):
            return False
        _, address, _, peer, _ = flow.ends
        self._write(ip.packet(peer, address, protocol, flow.disguise.take_off(segment, MTU)))
        session.window.record(n)
        flow.last_active = now.monotonic
        return True


def _is_routine(flow: Flow, segment: bytes) -> bool:
    """Whether it changes nothing about its flow."""
    if (
        flow.state is not _OPEN
        or flow.last_sent is None
        or not 8 <= len(segment) <= _LARGEST_SEGMENT
    ):
        return False
    if flow.ends.protocol != TCP:
        return flow.ends.protocol == UDP
    return (
        len(segment) >= TCP_HEADER_SIZE
        and TCP_HEADER_SIZE <= (segment[12] >> 4) * 4 <= len(segment)
        and segment[13] & ~PSH == ACK
    )
