"""The ports and flags of TCP, UDP and echoes, by which the control plane tracks flows."""

from struct import Struct
from typing import NamedTuple

from apnactl.dataplane.flow_entry import FLAGS_AT, PORTS, header_size
from apnactl.dataplane.ip import ECHO, ECHO_REPLY, ICMP_HEADER_SIZE
from apnactl.dataplane.tcp import SYN
from apnactl.errors import Drop, ProtocolError
from apnactl.wire.ipv4 import ICMP, TCP, UDP

_U16 = Struct("!H")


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
    source, destination = PORTS.unpack_from(segment)
    return source, destination


def with_ports(protocol: int, segment: bytes, source: int, destination: int) -> bytes:
    """Replaces the ports, and clears a checksum that lies in the first eight bytes."""
    if protocol == ICMP:
        return segment[:2] + PORTS.pack(0, source or destination) + segment[6:]
    rest = segment[4:6] + bytes(2) + segment[8:] if protocol == UDP else segment[4:]
    return PORTS.pack(source, destination) + rest


def read_header(protocol: int, segment: bytes) -> Header:
    if protocol in (TCP, UDP):
        size = header_size(protocol, segment)
        flags = segment[FLAGS_AT] if size and protocol == TCP else 0
    elif protocol == ICMP and segment[:2] in (bytes([ECHO, 0]), bytes([ECHO_REPLY, 0])):
        size = ICMP_HEADER_SIZE if len(segment) >= ICMP_HEADER_SIZE else 0
        flags = SYN if segment[0] == ECHO else 0
    else:
        raise ProtocolError("the segment is not TCP, UDP or an echo", Drop.UNSUPPORTED)
    if not size:
        raise ProtocolError("the segment is shorter than its header")
    source_port, destination_port = ports_of(protocol, segment)
    return Header(source_port, destination_port, flags, size)
