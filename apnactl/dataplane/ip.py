"""Local programs' packets, of either IP version, in one form.

An address is an integer, whose size tells its version. ICMPv6 is given ICMPv4's numbers, which are
those of the wire.
"""

import itertools
from struct import Struct

from apnactl.errors import ProtocolError
from apnactl.wire import ipv4
from apnactl.wire.ipv4 import ICMP, UDP, Datagram

ECHO_REPLY, UNREACHABLE, ECHO, TIME_EXCEEDED = 0, 3, 8, 11
PORT_UNREACHABLE, PROHIBITED = bytes((UNREACHABLE, 3)), bytes((UNREACHABLE, 13))
ICMP_HEADER_SIZE = 8

_V6 = Struct("!IHBB16s16s")
_V6_FRAGMENT = Struct("!BxHI")
_FRAGMENT, _ICMPV6 = 44, 58
_V6_FRAGMENT_SIZE = 1232  # bytes of payload, so that a fragment fits any link
_V6_ICMP_OF = {
    bytes(ours): bytes(theirs)
    for ours, theirs in (
        ((ECHO, 0), (128, 0)), ((ECHO_REPLY, 0), (129, 0)), ((TIME_EXCEEDED, 0), (3, 0)),
        ((UNREACHABLE, 0), (1, 0)), (PROHIBITED, (1, 1)), ((UNREACHABLE, 1), (1, 3)),
        (PORT_UNREACHABLE, (1, 4)),
    )
}  # fmt: skip
_V4_ICMP_OF = {theirs: ours for ours, theirs in _V6_ICMP_OF.items()}

_ids = itertools.count(1)


def is_v6(address: int) -> bool:
    return address > 0xFFFFFFFF


def header_size(address: int) -> int:
    return _V6.size if is_v6(address) else ipv4.HEADER_SIZE


def is_carried(icmp: bytes) -> bool:
    """Says whether we carry this ICMP type and code.

    We never carry "too big", which the local stack would apply to its other flows too.
    """
    return icmp[:2] in _V6_ICMP_OF


def decode(packet: bytes, *, partial: bool = False) -> Datagram:
    if not packet or packet[0] >> 4 != 6:
        return Datagram.decode(packet, partial=partial)
    if len(packet) < _V6.size + _V6_FRAGMENT.size:
        raise ProtocolError("the IPv6 packet is truncated")
    _, length, protocol, _, *ends = _V6.unpack_from(packet)
    (source, destination), payload = map(int.from_bytes, ends), packet[_V6.size :][:length]
    if not (is_v6(source) and is_v6(destination)) or len(payload) < _V6_FRAGMENT.size:
        raise ProtocolError("the IPv6 packet has an invalid address or a short payload")
    ident, place = 0, 0
    if protocol == _FRAGMENT:
        protocol, place, ident = _V6_FRAGMENT.unpack_from(payload)
        payload = payload[_V6_FRAGMENT.size :]
    if protocol == _ICMPV6:
        protocol = ICMP
        if place < 8:
            payload = _V4_ICMP_OF.get(payload[:2], b"\xff\xff") + payload[2:]
    flags_and_offset = (place & 1) << 13 | place >> 3
    return Datagram(
        source, destination, protocol, payload, id=ident, flags_and_offset=flags_and_offset
    )


def encode(datagram: Datagram) -> bytes:
    return packet(*datagram[:4])


def packet(source: int, destination: int, protocol: int, payload: bytes) -> bytes:
    """Builds an IP packet, and computes the checksum of ICMP, and of UDP if IPv6 needs one."""
    if not is_v6(source):
        if protocol == ICMP:
            payload = _with_checksum(payload, 2, 0)
        return ipv4.encode(source, destination, protocol, payload, 64, next(_ids) & 0xFFFF, 0)
    if protocol == ICMP:
        protocol, payload = _ICMPV6, _V6_ICMP_OF[payload[:2]] + payload[2:]
    pseudo_header = source + destination + protocol + len(payload)
    if protocol == _ICMPV6:
        payload = _with_checksum(payload, 2, pseudo_header)
    elif protocol == UDP and payload[6:8] == bytes(2):  # IPv6 insists on one
        payload = _with_checksum(payload, 6, pseudo_header)
    return _v6(source, destination, protocol, payload)


def split(packet: bytes, mtu: int) -> list[bytes]:
    """Fragments an IPv6 packet that exceeds the MTU. Linux itself fragments IPv4."""
    if len(packet) <= mtu or packet[0] >> 4 != 6:
        return [packet]
    _, _, protocol, _, *ends = _V6.unpack_from(packet)
    (source, destination), payload = map(int.from_bytes, ends), packet[_V6.size :]
    ident, fragments = next(_ids) & 0xFFFFFFFF, []
    for at in range(0, len(payload), _V6_FRAGMENT_SIZE):
        place = _V6_FRAGMENT.pack(protocol, at | (at + _V6_FRAGMENT_SIZE < len(payload)), ident)
        fragments.append(
            _v6(source, destination, _FRAGMENT, place + payload[at : at + _V6_FRAGMENT_SIZE])
        )
    return fragments


def _v6(source: int, destination: int, protocol: int, payload: bytes) -> bytes:
    ends = source.to_bytes(16), destination.to_bytes(16)
    return _V6.pack(6 << 28, len(payload), protocol, 64, *ends) + payload


def _with_checksum(payload: bytes, at: int, pseudo_header: int) -> bytes:
    total = ipv4.word_sum(payload[:at] + payload[at + 2 :]) + pseudo_header
    return payload[:at] + (0xFFFF - total % 0xFFFF).to_bytes(2) + payload[at + 2 :]
