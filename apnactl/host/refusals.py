"""Telling a local program at once that its packet will go nowhere."""

from struct import Struct

from apnactl.host.segments import ACK, FIN, RST, SYN, read_header
from apnactl.protocol import ipv4
from apnactl.protocol.ipv4 import Datagram

_TCP = Struct("!HHIIBBHHH")
_PSEUDO_HEADER = Struct("!IIHH")
_PROHIBITED = bytes((3, 13))  # unlike "host unreachable", it reaches a connected UDP socket
_QUOTED = ipv4.HEADER_SIZE + 8


def refusal(datagram: Datagram) -> Datagram | None:
    """A reset for TCP, and an ICMP error for UDP. A reset is never answered."""
    header = read_header(datagram.protocol, datagram.payload)
    source, destination = datagram.destination, datagram.source
    if datagram.protocol == ipv4.UDP:
        rest = bytes(4) + datagram.encode()[:_QUOTED]
        check = ipv4.checksum(_PROHIBITED + rest).to_bytes(2)
        return Datagram(source, destination, ipv4.ICMP, _PROHIBITED + check + rest)
    if header.flags & RST:
        return None

    _, _, sequence, acknowledged, *_ = _TCP.unpack_from(datagram.payload)
    if header.flags & ACK:
        numbers, flags = (acknowledged, 0), RST
    else:
        length = len(datagram.payload) - header.size + (header.flags & (SYN | FIN)).bit_count()
        numbers, flags = (0, (sequence + length) & 0xFFFFFFFF), RST | ACK
    fields = header.destination_port, header.source_port, *numbers, 5 << 4, flags, 0
    pseudo_header = _PSEUDO_HEADER.pack(source, destination, ipv4.TCP, _TCP.size)
    check_value = ipv4.checksum(pseudo_header + _TCP.pack(*fields, 0, 0))
    return Datagram(source, destination, ipv4.TCP, _TCP.pack(*fields, check_value, 0))
