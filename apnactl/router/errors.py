"""Building APNA's ICMP errors, at the XDP program's request or from those of transit routers."""

import socket
import struct

from apnactl.base.clock import seconds_until
from apnactl.base.limits import ICMP_MAX_DELAY, MIN_PATH_PACKET
from apnactl.crypto.mac import has_valid_hop_tag
from apnactl.errors import ProtocolError
from apnactl.router import layout
from apnactl.router.program import bpf
from apnactl.wire import encapsulation, ipv4, ipv6
from apnactl.wire.icmp import ERROR_SIZE, Icmp, IcmpType
from apnactl.wire.packet import HEADER_SIZE, PacketType

_UNREACHABLE, _NEEDS_FRAGMENTATION, _TIME_EXCEEDED = 3, 4, 11
_ECHO_REQUEST = b"\x08"
_SOL_RAW, _ICMP_FILTER = 255, 1
_UNREACHABLE6, _TOO_BIG6, _TIME_EXCEEDED6 = _ERRORS6 = 1, 2, 3
_ICMP = struct.Struct("!BB4xH")
_ICMP6 = struct.Struct("!B3xI")
_QUOTED = struct.Struct("!xBH4xI8xI")  # type, length, time and destination AID


def from_program(record: bytes) -> Icmp:
    """Returns the error that a record of the `icmp_requests` ring asks for."""
    request = layout.ICMP_REQUEST.unpack(record)
    icmp_type = IcmpType(request["type"])
    largest = max(request["parameter"], MIN_PATH_PACKET) if icmp_type is IcmpType.TOO_BIG else 0
    return Icmp.error(icmp_type, largest, request["header"])


def is_blocked_call(record: bytes) -> bool:
    """Returns whether a record of that ring is about a call that a lasting block has refused."""
    request = layout.ICMP_REQUEST.unpack(record)
    return (request["type"], request["parameter"]) == (IcmpType.UNREACHABLE, layout.IS_BLOCKED_CALL)


def transit_socket() -> socket.socket:
    """Opens a raw socket for the ICMP errors of IPv4 routers between the ASes."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, ipv4.ICMP)
    ignored = ~(1 << _UNREACHABLE | 1 << _TIME_EXCEEDED)
    listener.setsockopt(_SOL_RAW, _ICMP_FILTER, ignored)
    return listener


def transit_socket6() -> socket.socket:
    """Opens a raw socket for the ICMPv6 errors of routers between the ASes."""
    listener = socket.socket(socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, ipv6.ICMPV6)
    ignored = struct.pack("8i", ~sum(1 << it for it in _ERRORS6), *[-1] * 7)
    listener.setsockopt(ipv6.ICMPV6, _ICMP_FILTER, ignored)
    return listener


def from_transit(received: bytes, peers: bpf.Map, unix: float) -> Icmp:
    """Translates an IPv4 error, which must quote a recent header with our own hop tag."""
    datagram = ipv4.Datagram.decode(received)
    if ipv4.word_sum(datagram.payload):  # a raw socket gets it before Linux has checked
        raise ProtocolError("the ICMP checksum is wrong")
    quote = ipv4.Datagram.decode(datagram.payload[_ICMP.size :], partial=True)
    packet = _our_packet_in(quote, peers, unix)
    icmp_type, code, mtu = _ICMP.unpack_from(datagram.payload)
    if icmp_type == _TIME_EXCEEDED:
        return Icmp.time_exceeded(datagram.source, packet)
    if code != _NEEDS_FRAGMENTATION:
        return Icmp.error(IcmpType.UNREACHABLE, 0, packet)
    return _too_big(mtu - ipv4.HEADER_SIZE, quote, packet)


def from_transit6(message: bytes, router: int, peers: bpf.Map, unix: float) -> Icmp:
    """Translates an ICMPv6 error likewise. Linux has checked its checksum."""
    quote = ipv6.decode(message[_ICMP6.size :], partial=True)
    packet = _our_packet_in(quote, peers, unix)
    icmp_type, mtu = _ICMP6.unpack_from(message)
    if icmp_type == _TIME_EXCEEDED6:
        return Icmp.time_exceeded(router, packet)
    if icmp_type == _TOO_BIG6:
        return _too_big(mtu - ipv6.HEADER_SIZE, quote, packet)
    if icmp_type == _UNREACHABLE6:
        return Icmp.error(IcmpType.UNREACHABLE, 0, packet)
    raise ProtocolError(f"ICMPv6 type {icmp_type} is not passed on")


def _our_packet_in(quote: ipv4.Datagram, peers: bpf.Map, unix: float) -> bytes:
    """Returns what an error quotes of a packet that we lately sent to another AS.

    An error from inside the AS quotes a host's hop tag, so it raises ProtocolError like any other.
    Relaying it would expose the host.
    """
    packet = encapsulation.decapsulate(quote)
    if len(packet) < HEADER_SIZE:
        raise ProtocolError("the quote is too short to prove anything")
    kind, length, time, aid = _QUOTED.unpack_from(packet)
    peer = peers.get(aid.to_bytes(4))
    if peer is None or not has_valid_hop_tag(layout.PEER.unpack(peer)["key"], packet):
        raise ProtocolError("the quoted packet does not have our hop tag")
    may_be_an_error = kind == PacketType.ICMP and not packet[HEADER_SIZE:].startswith(_ECHO_REQUEST)
    if may_be_an_error or length < ERROR_SIZE or abs(seconds_until(time, unix)) > ICMP_MAX_DELAY:
        raise ProtocolError("the quoted packet is an error itself, too short or too old")
    return packet


def _too_big(ip_payload: int, quote: ipv4.Datagram, packet: bytes) -> Icmp:
    largest = ip_payload - (len(quote.payload) - len(packet))
    return Icmp.error(IcmpType.TOO_BIG, max(largest, MIN_PATH_PACKET), packet)
