"""Sending and receiving on non-blocking UDP and raw sockets that are known by their descriptors."""

import fcntl
import socket
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from apnactl.linux import inbox

Source = tuple[str, int]

_MESSAGES_PER_TURN = 64
_UDP_GRO = 104


def is_raw(link: socket.socket) -> bool:
    return link.proto not in (0, socket.IPPROTO_UDP)


def enable_gro(link: socket.socket) -> None:
    """Lets Linux deliver many datagrams from one source as one message."""
    link.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)


def queued_bytes(fd: int) -> int:
    """Returns the memory of the datagrams that the socket has sent and the device has not."""
    return int.from_bytes(fcntl.ioctl(fd, termios.TIOCOUTQ, bytes(4)), sys.byteorder)


def send(fd: int, datagram: bytes, to: Source) -> None:
    with _borrowed(fd) as link:
        link.sendto(datagram, to)


def receive(fd: int, has_ip_header: bool) -> list[tuple[bytes, Source]]:
    """Returns a turn's worth of waiting datagrams, without IP headers, each with its source."""
    received: list[tuple[bytes, Source]] = []
    with _borrowed(fd) as link, suppress(OSError):
        for _ in range(_MESSAGES_PER_TURN):
            message, options, source = inbox.recvmsg(link)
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
def _borrowed(fd: int) -> Iterator[socket.socket]:
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM, 0, fd)
    try:
        yield link
    finally:
        link.detach()
