"""Non-blocking UDP and raw sockets, which the data path knows by their descriptors."""

import fcntl
import socket
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from apnactl.linux import inbox, links

Source = tuple[str, int]

_MESSAGES_PER_TURN = 64
_UDP_GRO = 104
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT = 10, 23, 3
_IPV6_AUTOFLOWLABEL = 70
_IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC = 72, 2
_TTL = 64


def open_socket(family: int, kind: int = socket.SOCK_DGRAM, protocol: int = 0) -> socket.socket:
    """Opens a non-blocking socket whose IP headers are the same on every machine.

    By IPv6 it avoids temporary addresses, since a host that changes its address loses its HID.
    """
    opened = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    if family == socket.AF_INET6:
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        opened.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT)
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _TTL)
        opened.setsockopt(socket.IPPROTO_IPV6, _IPV6_AUTOFLOWLABEL, 0)
        opened.setsockopt(socket.IPPROTO_IPV6, _IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC)
    else:
        opened.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        opened.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
    return opened


def is_raw(link: socket.socket) -> bool:
    return link.proto not in (0, socket.IPPROTO_UDP)


def enable_gro(link: socket.socket) -> None:
    """Lets Linux deliver many datagrams from one source as one message."""
    link.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)


def queued_bytes(fd: int) -> int:
    """Returns the memory of the datagrams that the socket has sent and the device has not."""
    return int.from_bytes(fcntl.ioctl(fd, termios.TIOCOUTQ, bytes(4)), sys.byteorder)


def send(fd: int, datagram: bytes, to: Source) -> None:
    with _borrowed(fd, links.family_of(to[0])) as link:
        link.sendto(datagram, to)


def receive(fd: int, has_ip_header: bool) -> list[tuple[bytes, Source]]:
    """Returns a turn's worth of waiting datagrams, without IP headers, each with its source."""
    received: list[tuple[bytes, Source]] = []
    with _borrowed(fd, socket.AF_INET6) as link, suppress(OSError):
        for _ in range(_MESSAGES_PER_TURN):
            message, options, sender = inbox.recvmsg(link)
            source = sender[0], sender[1]
            if options:
                size = int.from_bytes(options[0], sys.byteorder)
                received += [
                    (message[at : at + size], source) for at in range(0, len(message), size)
                ]
            else:
                start = (message[0] & 0x0F) * 4 if has_ip_header else 0
                received.append((message[start:], source))
    return received


@contextmanager
def _borrowed(fd: int, family: int) -> Iterator[socket.socket]:
    """Python encodes a destination by `family`, and leaves that much room for a source."""
    link = socket.socket(family, socket.SOCK_DGRAM, 0, fd)
    try:
        yield link
    finally:
        link.detach()
