"""IPv6 packets, in the form of IPv4's datagrams.

An address of either version is an integer, whose size tells its version.
"""

from ipaddress import IPv6Address, ip_address
from struct import Struct

from apnactl.errors import ProtocolError
from apnactl.wire.ipv4 import Datagram, word_sum

FRAGMENT, ICMPV6 = 44, 58
ADDRESS_SIZE = 16
FRAGMENT_HEADER = Struct("!BxHI")

_HEADER = Struct("!IHBB16s16s")
HEADER_SIZE = _HEADER.size


def is_v6(address: int) -> bool:
    return address > 0xFFFFFFFF


def address_text(address: int) -> str:
    """Returns an address of either version in its usual notation."""
    return str(ip_address(address))


def is_routable(address: int) -> bool:
    """Says whether an address is IPv6, and names one machine without the help of an interface."""
    named = IPv6Address(address)
    return bool(address >> 64) and not (named.is_link_local or named.is_multicast)


def read_address(data: bytes, what: str) -> int:
    """Returns the routable address in these 16 bytes, or raises ProtocolError."""
    if len(data) != ADDRESS_SIZE or not is_routable(address := int.from_bytes(data)):
        raise ProtocolError(f"the {what} has an IPv6 address that nothing can be sent to")
    return address


def network_of(address: str) -> str | int:
    """Returns what a rate limit counts by: an IPv4 address, or the /64 that one client can fill."""
    return int(IPv6Address(address)) >> 64 if ":" in address else address


def encode(source: int, destination: int, protocol: int, payload: bytes, hops: int = 64) -> bytes:
    ends = source.to_bytes(ADDRESS_SIZE), destination.to_bytes(ADDRESS_SIZE)
    return _HEADER.pack(6 << 28, len(payload), protocol, hops, *ends) + payload


def decode(data: bytes, *, partial: bool = False) -> Datagram:
    """Parses a packet, and skips a fragment header and any link-layer padding.

    With `partial`, the payload may be truncated, as in the quote of an ICMP error.
    """
    if len(data) < HEADER_SIZE or data[0] >> 4 != 6:
        raise ProtocolError("the packet is not IPv6")
    _, length, protocol, hops, *ends = _HEADER.unpack_from(data)
    (source, destination), payload = map(int.from_bytes, ends), data[HEADER_SIZE:][:length]
    if not (is_v6(source) and is_v6(destination)):
        raise ProtocolError("the IPv6 packet has an invalid address")
    shortest = FRAGMENT_HEADER.size if protocol == FRAGMENT else 0
    if len(payload) < (shortest if partial else max(length, shortest)):
        raise ProtocolError("the IPv6 packet is truncated")
    ident, place = 0, 0
    if protocol == FRAGMENT:
        protocol, place, ident = FRAGMENT_HEADER.unpack_from(payload)
        payload = payload[FRAGMENT_HEADER.size :]
    flags_and_offset = (place & 1) << 13 | place >> 3
    return Datagram(source, destination, protocol, payload, hops, ident, flags_and_offset)


def decode_any(data: bytes, *, partial: bool = False) -> Datagram:
    """Parses a packet of either IP version."""
    return (decode if data and data[0] >> 4 == 6 else Datagram.decode)(data, partial=partial)


def with_checksum(payload: bytes, at: int, pseudo_header: int) -> bytes:
    """Writes the Internet checksum at an offset. `pseudo_header` is the sum of its fields."""
    total = word_sum(payload[:at] + payload[at + 2 :]) + pseudo_header
    return payload[:at] + (0xFFFF - total % 0xFFFF).to_bytes(2) + payload[at + 2 :]
