"""Translates between the segments of one TCP or UDP flow and the frames that carry them.

No IP header is sent. Left alone, the checksum would still give away the addresses, and the port
would give away the state of the kernel's allocator. So the wire has a random port, and a checksum
that covers no addresses.
"""

import math
from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.base.clock import NEVER
from apnactl.base.limits import MIN_PATH_PACKET
from apnactl.dataplane import ip, tcp
from apnactl.dataplane.tcp import FIN, PSH, SYN, TcpNormaliser
from apnactl.transport.session_keys import DATA_OVERHEAD, SessionKeys
from apnactl.wire import ipv4
from apnactl.wire.frames import FRAME_HEADER_SIZE, Frame, FrameType
from apnactl.wire.ipv4 import MAX_PAYLOAD, TCP, UDP, word_sum
from apnactl.wire.ipv6 import is_v6

UDP_HEADER_SIZE = 8
FLAGS_AT = 13
PORTS = Struct("!HH")

_CHECKSUM_AT = {TCP: 16, UDP: 6}
_MIN_ROOM = MIN_PATH_PACKET - DATA_OVERHEAD


def header_size(protocol: int, segment: bytes) -> int:
    """Returns the size of the TCP or UDP header, or 0 unless the segment has a whole one."""
    if protocol == UDP:
        return UDP_HEADER_SIZE if len(segment) >= UDP_HEADER_SIZE else 0
    size = (segment[12] >> 4) * 4 if len(segment) >= tcp.HEADER_SIZE else 0
    return size if tcp.HEADER_SIZE <= size <= len(segment) else 0


@has_speedup
class FlowEntry:
    """What the forwarder knows of a flow.

    It delivers a received packet only while the flow has credit for it, in packets and in bytes.
    Both credits are infinite unless the control plane wants to meter the flow.
    """

    def __init__(
        self,
        protocol: int,
        addresses: bytes,
        ports: tuple[int, int, int],
        connection_id: int,
        sequence_offset: int,
        /,
    ) -> None:
        """`addresses` are the program's and the peer's, and `ports` have the wire's between."""
        self.sequence_offset = sequence_offset
        self.last_active = -NEVER
        self.last_sent = b""  # the start of the program's latest segment
        self.packet_credit = self.byte_credit = math.inf
        self._port, self._wire_port, peer_port = ports
        self._addresses = addresses
        self._address_sum = word_sum(addresses)
        self._tcp = TcpNormaliser(sequence_offset)
        self._ip_id = 0
        # These are internal.
        self.protocol = protocol
        self.session: SessionKeys | None = None
        self.outgoing_key = protocol, addresses + PORTS.pack(self._port, peer_port)
        self.incoming_key = connection_id, protocol, PORTS.pack(peer_port, self._wire_port)
        self.ip_header_size = ip.header_size(int.from_bytes(addresses[: len(addresses) // 2]))

    def use_session(self, session: SessionKeys, /) -> None:
        """Sets the session in which the forwarder sends this flow's packets."""
        self.session = session

    def to_frames(self, segment: bytes, is_offloaded: bool, room: int, /) -> list[bytes]:
        """Returns the encoded frames for a program's segment, or none if it is damaged.

        TCP is cut so that each frame fits in `room` bytes. The checksum of an offloaded segment is
        not checked, because the kernel has not computed it.
        """
        size = header_size(self.protocol, segment)
        if not size or not (is_offloaded or self._has_valid_checksum(segment, self._address_sum)):
            return []
        self.last_sent = segment[: tcp.MAX_HEADER_SIZE]
        header, data = self._wire_port.to_bytes(2) + segment[2:size], segment[size:]
        if self.protocol == UDP:
            return [self._frame(header + data)]
        header = self._tcp.outgoing(header)
        if header[FLAGS_AT] & SYN:  # data in it would show that the kernel uses Fast Open
            data = b""
        largest = min(
            max(room, _MIN_ROOM) - FRAME_HEADER_SIZE, self._tcp.peer.mss + tcp.HEADER_SIZE
        )
        piece, frames = largest - len(header), []
        for at in range(0, max(len(data), 1), piece):
            own = bytearray(tcp.add_to_sequence(header, at))
            if at + piece < len(data):
                own[FLAGS_AT] &= ~(FIN | PSH)
            frames.append(self._frame(bytes(own) + data[at : at + piece]))
        return frames

    def to_packet(self, segment: bytes, /) -> tuple[bytes, int] | None:
        """Returns a received segment as an IP packet with its GSO size, or None if damaged."""
        size = self.check_incoming(segment)
        return (
            self.build_packet(segment[:size], segment[size:], len(segment) - size) if size else None
        )

    def check_incoming(self, segment: bytes) -> int:
        """Returns the size of the header, or 0 if the segment is damaged. It is internal."""
        size = header_size(self.protocol, segment)
        largest_header = size if self.protocol == UDP else tcp.MAX_HEADER_SIZE
        fits = len(segment) - size + largest_header <= MAX_PAYLOAD
        return size if size and fits and self._has_valid_checksum(segment, 0) else 0

    def build_packet(self, header: bytes, data: bytes, piece: int) -> tuple[bytes, int]:
        """Returns the IP packet for data that came in pieces, and its GSO size. It is internal."""
        header, gso_size = header[:2] + self._port.to_bytes(2) + header[4:], 0
        if self.protocol == TCP:
            header = self._tcp.incoming(header)
            piece = min(piece, self._tcp.local.mss + tcp.HEADER_SIZE - len(header))
            if header[FLAGS_AT] & SYN:
                data = b""
            gso_size = piece if len(data) > piece else 0
        segment = header + data
        if gso_size:  # the kernel finishes the checksum of each segment that it cuts
            segment = self._with_field(segment, (self._address_sum + TCP + len(segment)) % 0xFFFF)
        else:
            segment = self._with_checksum(segment, self._address_sum)
        half = len(self._addresses) // 2
        own, peer = int.from_bytes(self._addresses[:half]), int.from_bytes(self._addresses[half:])
        if is_v6(own):
            return ip.packet(peer, own, self.protocol, segment), gso_size
        self._ip_id = (self._ip_id + 1) & 0xFFFF
        return ipv4.encode(peer, own, self.protocol, segment, 64, self._ip_id, 0), gso_size

    def _frame(self, segment: bytes) -> bytes:
        return Frame(FrameType.IP, self.protocol, self._with_checksum(segment, 0)).encode()

    def _sum(self, segment: bytes, address_sum: int) -> int:
        return (word_sum(segment) + address_sum + self.protocol + len(segment)) % 0xFFFF

    def _has_valid_checksum(self, segment: bytes, address_sum: int) -> bool:
        has_none = self.protocol == UDP and segment[6:8] == bytes(2)
        return has_none or not self._sum(segment, address_sum)

    def _with_checksum(self, segment: bytes, address_sum: int) -> bytes:
        """It never writes 0, which in UDP means that there is no checksum."""
        blank = self._with_field(segment, 0)
        return self._with_field(blank, 0xFFFF - self._sum(blank, address_sum))

    def _with_field(self, segment: bytes, checksum: int) -> bytes:
        at = _CHECKSUM_AT[self.protocol]
        return segment[:at] + checksum.to_bytes(2) + segment[at + 2 :]
