"""Local programs' packets, of either IP version, in one form.

An address is an integer, whose size tells its version. ICMPv6 is given ICMPv4's numbers, which are
those of the wire.
"""

import itertools

from apnactl.errors import ProtocolError
from apnactl.wire import ipv4, ipv6
from apnactl.wire.ipv4 import ICMP, UDP, Datagram
from apnactl.wire.ipv6 import ICMPV6, is_v6, with_checksum

ECHO_REPLY, UNREACHABLE, ECHO, TIME_EXCEEDED = 0, 3, 8, 11
PORT_UNREACHABLE, PROHIBITED = bytes((UNREACHABLE, 3)), bytes((UNREACHABLE, 13))
ICMP_HEADER_SIZE = 8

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


def header_size(address: int) -> int:
    return ipv6.HEADER_SIZE if is_v6(address) else ipv4.HEADER_SIZE


def is_carried(icmp: bytes) -> bool:
    """Says whether we carry this ICMP type and code.

    We never carry "too big", which the local stack would apply to its other flows too.
    """
    return icmp[:2] in _V6_ICMP_OF


def decode(packet: bytes, *, partial: bool = False) -> Datagram:
    if not packet or packet[0] >> 4 != 6:
        return Datagram.decode(packet, partial=partial)
    datagram = ipv6.decode(packet, partial=True)
    payload = datagram.payload
    if len(payload) < ICMP_HEADER_SIZE and not datagram.is_fragment:
        raise ProtocolError("the IPv6 packet has a short payload")
    if datagram.protocol != ICMPV6:
        return datagram
    if not datagram.offset:
        payload = _V4_ICMP_OF.get(payload[:2], b"\xff\xff") + payload[2:]
    return datagram._replace(protocol=ICMP, payload=payload)


def encode(datagram: Datagram) -> bytes:
    return packet(*datagram[:4])


def packet(source: int, destination: int, protocol: int, payload: bytes) -> bytes:
    """Builds an IP packet, and computes the checksum of ICMP, and of UDP if IPv6 needs one."""
    if not is_v6(source):
        if protocol == ICMP:
            payload = with_checksum(payload, 2, 0)
        return ipv4.encode(source, destination, protocol, payload, 64, next(_ids) & 0xFFFF, 0)
    if protocol == ICMP:
        protocol, payload = ICMPV6, _V6_ICMP_OF[payload[:2]] + payload[2:]
    pseudo_header = source + destination + protocol + len(payload)
    if protocol == ICMPV6:
        payload = with_checksum(payload, 2, pseudo_header)
    elif protocol == UDP and payload[6:8] == bytes(2):  # IPv6 insists on one
        payload = with_checksum(payload, 6, pseudo_header)
    return ipv6.encode(source, destination, protocol, payload)


def split(packet: bytes, mtu: int) -> list[bytes]:
    """Fragments an IPv6 packet that exceeds the MTU. Linux itself fragments IPv4."""
    if len(packet) <= mtu or packet[0] >> 4 != 6:
        return [packet]
    source, destination, protocol, payload = ipv6.decode(packet)[:4]
    ident, fragments = next(_ids) & 0xFFFFFFFF, []
    for at in range(0, len(payload), _V6_FRAGMENT_SIZE):
        end = at + _V6_FRAGMENT_SIZE
        place = ipv6.FRAGMENT_HEADER.pack(protocol, at | (end < len(payload)), ident)
        fragments.append(ipv6.encode(source, destination, ipv6.FRAGMENT, place + payload[at:end]))
    return fragments
