"""Rewriting TCP, UDP and echoes so that a segment tells its peer nothing about this machine.

No IP header is sent. Left alone, the checksum would still give away the addresses, the port would
give away the allocator's state, and TCP's timestamps a clock that all our flows share. Other TCP
options can name a machine or its addresses, as those of MPTCP and Fast Open do, so only a few pass.
"""

from struct import Struct
from typing import NamedTuple

from apnactl._speedups import has_speedup
from apnactl.dataplane.ip import ECHO, ECHO_REPLY
from apnactl.errors import ProtocolError
from apnactl.wire.gso import ACK, SYN, TCP_HEADER_SIZE
from apnactl.wire.ipv4 import ICMP, TCP, UDP, word_sum

_UDP_HEADER_SIZE = 8
_CHECKSUM_AT = {TCP: 16, UDP: 6}
_PORTS = Struct("!HH")
_U16, _U32 = Struct("!H"), Struct("!I")
_SOURCE, _DESTINATION = 0, 2  # the offsets of the ports
_END, _NOP, _MSS, _WINDOW_SCALE, _SACK_PERMITTED, _SACK, _TIMESTAMPS = 0, 1, 2, 3, 4, 5, 8
_ALLOWED_SIZES = {
    _MSS: (4,),
    _WINDOW_SCALE: (3,),
    _SACK_PERMITTED: (2,),
    _SACK: (10, 18, 26, 34),
    _TIMESTAMPS: (10,),
}


class Header(NamedTuple):
    source_port: int
    destination_port: int
    flags: int  # 0 for UDP, and SYN for an echo request
    size: int


def ports_of(protocol: int, segment: bytes) -> tuple[int, int]:
    """Returns the source and destination ports. An echo's id counts as the requester's port."""
    if protocol == ICMP:
        (ident,) = _U16.unpack_from(segment, 4)
        return (ident, 0) if segment[0] == ECHO else (0, ident)
    source, destination = _PORTS.unpack_from(segment)
    return source, destination


def with_ports(protocol: int, segment: bytes, source: int, destination: int) -> bytes:
    """Replaces the ports, and clears a checksum that lies in the first eight bytes."""
    if protocol == ICMP:
        return segment[:2] + _PORTS.pack(0, source or destination) + segment[6:]
    rest = segment[4:6] + bytes(2) + segment[8:] if protocol == UDP else segment[4:]
    return _PORTS.pack(source, destination) + rest


def read_header(protocol: int, segment: bytes) -> Header:
    if protocol == UDP:
        flags, size, smallest = 0, _UDP_HEADER_SIZE, _UDP_HEADER_SIZE
    elif protocol == ICMP and segment[:2] in (bytes([ECHO, 0]), bytes([ECHO_REPLY, 0])):
        flags, size, smallest = SYN if segment[0] == ECHO else 0, _UDP_HEADER_SIZE, 0
    elif protocol == TCP and len(segment) >= TCP_HEADER_SIZE:
        flags, size, smallest = segment[13], (segment[12] >> 4) * 4, TCP_HEADER_SIZE
    else:
        raise ProtocolError("the segment is not TCP, UDP or an ICMP echo")
    if not smallest <= size <= len(segment):
        raise ProtocolError("the segment is shorter than its header")
    source_port, destination_port = ports_of(protocol, segment)
    return Header(source_port, destination_port, flags, size)


class NatMapping(NamedTuple):
    """Translates one flow's segments between this machine and the wire."""

    protocol: int
    address_sum: int  # modulo 0xFFFF, as checksums are
    port: int  # the program's
    wire_port: int
    clock_offset: int

    def snat(self, segment: bytes, max_segment: int) -> bytes:
        """Rewrites an outgoing segment for the wire."""
        if self.protocol == ICMP:
            return with_ports(ICMP, segment, self.wire_port, ports_of(ICMP, segment)[1])
        changes = _SOURCE, self.wire_port, self.clock_offset, 0, max_segment, -self.address_sum
        return rewritten(self.protocol, segment, *changes)

    def dnat(self, segment: bytes, max_segment: int) -> bytes:
        """Rewrites an incoming segment for the local program."""
        if self.protocol == ICMP:
            return with_ports(ICMP, segment, ports_of(ICMP, segment)[0], self.port)
        changes = _DESTINATION, self.port, 0, -self.clock_offset, max_segment, self.address_sum
        return rewritten(self.protocol, segment, *changes)


@has_speedup
def rewritten(
    protocol: int,
    segment: bytes,
    port_at: int,
    port: int,
    added_to_sent: int,
    added_to_echoed: int,
    max_segment: int,
    added_to_sum: int,
) -> bytes:
    """Rewrites a port and the TCP options.

    The checksum is updated incrementally, so a damaged segment stays damaged.
    """
    _, _, flags, size = read_header(protocol, segment)
    header = bytearray(segment[:size])
    _U16.pack_into(header, port_at, port)
    echoed = added_to_echoed if flags & ACK else 0
    _rewrite_options(header, added_to_sent, echoed, max_segment - TCP_HEADER_SIZE)

    at = _CHECKSUM_AT[protocol]
    (check,) = _U16.unpack_from(header, at)
    if check or protocol == TCP:  # in UDP, 0 means that there is none
        check = (check - added_to_sum - word_sum(header) + word_sum(segment[:size])) % 0xFFFF
        _U16.pack_into(header, at, check or (0xFFFF if protocol == UDP else 0))
    return bytes(header) + segment[size:]


def _add(header: bytearray, at: int, amount: int) -> None:
    _U32.pack_into(header, at, (_U32.unpack_from(header, at)[0] + amount) & 0xFFFFFFFF)


def _rewrite_options(header: bytearray, sent: int, echoed: int, largest_mss: int) -> None:
    """Options are blanked and not removed, so that the segment keeps its size."""
    at = TCP_HEADER_SIZE
    while at < len(header):
        kind, left = header[at], len(header) - at
        size = header[at + 1] if left > 1 else 0
        if kind == _NOP:
            size = 1
        elif kind == _END:
            header[at:] = bytes(left)
            return
        elif not 2 <= size <= left:  # nothing tells where the next option begins
            header[at:] = bytes([_NOP]) * left
            return
        elif size not in _ALLOWED_SIZES.get(kind, ()):
            header[at : at + size] = bytes([_NOP]) * size
        elif kind == _TIMESTAMPS:
            _add(header, at + 2, sent)
            _add(header, at + 6, echoed)
        elif kind == _MSS:
            (mss,) = _U16.unpack_from(header, at + 2)
            _U16.pack_into(header, at + 2, min(mss, largest_mss))
        at += size
