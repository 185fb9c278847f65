"""APNA over IP: in GRE in UDP, or over IPv4 also in plain GRE."""

from struct import Struct

from apnactl.errors import ProtocolError
from apnactl.wire import ipv4, ipv6

GRE_HEADER = bytes.fromhex("000088b5")
GRE_IN_UDP_PORT = 4754
_UDP = Struct("!HHHH")
MAX_OVERHEAD = ipv4.HEADER_SIZE + _UDP.size + len(GRE_HEADER)
IPV6_OVERHEAD = ipv6.HEADER_SIZE + _UDP.size + len(GRE_HEADER)


def encapsulate(
    packet: bytes, source: int, destination: int, udp_ports: tuple[int, int] | None = None
) -> ipv4.Datagram:
    gre = GRE_HEADER + packet
    if udp_ports is None:
        return ipv4.Datagram(source, destination, ipv4.GRE, gre)
    udp = _UDP.pack(*udp_ports, _UDP.size + len(gre), 0)
    return ipv4.Datagram(source, destination, ipv4.UDP, udp + gre)


def encapsulate6(packet: bytes, source: int, destination: int, udp_ports: tuple[int, int]) -> bytes:
    """Returns the IPv6 packet that carries an APNA packet, with the UDP checksum that it needs."""
    udp = encapsulate(packet, source, destination, udp_ports).payload
    udp = ipv6.with_checksum(udp, 6, source + destination + ipv4.UDP + len(udp))
    return ipv6.encode(source, destination, ipv4.UDP, udp)


def decapsulate(datagram: ipv4.Datagram) -> bytes:
    if datagram.protocol == ipv4.GRE:
        return strip_gre(datagram.payload)
    if datagram.protocol == ipv4.UDP:
        return strip_gre(datagram.payload[_UDP.size :])
    raise ProtocolError("the datagram is neither GRE nor UDP")


def strip_gre(data: bytes) -> bytes:
    if not data.startswith(GRE_HEADER):
        raise ProtocolError("the GRE header is not APNA's")
    return data[len(GRE_HEADER) :]
