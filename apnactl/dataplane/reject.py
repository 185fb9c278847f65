"""Tells a local program at once that its packet cannot be delivered."""

from struct import Struct

from apnactl.dataplane import ip
from apnactl.dataplane.segments import read_header
from apnactl.dataplane.tcp import ACK, FIN, RST, SYN
from apnactl.wire import ipv4
from apnactl.wire.ipv4 import Datagram

_TCP = Struct("!HHIIBBHHH")
_QUOTED = 8  # bytes of the segment


def refusal(datagram: Datagram) -> Datagram | None:
    """Returns a reset for TCP and an ICMP error for the rest. A reset gets no answer."""
    header = read_header(datagram.protocol, datagram.payload)
    source, destination = datagram.destination, datagram.source
    if datagram.protocol != ipv4.TCP:
        quote = ip.encode(datagram)[: ip.header_size(source) + _QUOTED]
        # Unlike "host unreachable", this reaches a connected UDP socket.
        return Datagram(source, destination, ipv4.ICMP, ip.PROHIBITED + bytes(6) + quote)
    if header.flags & RST:
        return None

    _, _, sequence, acknowledged, *_ = _TCP.unpack_from(datagram.payload)
    if header.flags & ACK:
        numbers, flags = (acknowledged, 0), RST
    else:
        length = len(datagram.payload) - header.size + (header.flags & (SYN | FIN)).bit_count()
        numbers, flags = (0, (sequence + length) & 0xFFFFFFFF), RST | ACK
    fields = header.destination_port, header.source_port, *numbers, 5 << 4, flags, 0
    pseudo_header = source + destination + ipv4.TCP + _TCP.size
    check = -(pseudo_header + ipv4.word_sum(_TCP.pack(*fields, 0, 0))) % 0xFFFF
    return Datagram(source, destination, ipv4.TCP, _TCP.pack(*fields, check, 0))
