"""Sending and receiving batches of datagrams on non-blocking UDP and raw sockets."""

import errno
import socket
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial

from apnactl._speedups import has_speedup
from apnactl.linux import inbox
from apnactl.runtime import daemon

Source = tuple[str, int]

BATCH = 64  # messages in one system call, and Linux's limit on the segments of UDP GSO

_UDP_SEGMENT, _UDP_GRO = 103, 104
_LARGEST = 0xFFFF - 28
_FULL_SIZE = 1200
_GATHER_FOR = 0.0002  # seconds


def reading(
    link: socket.socket, handle: Callable[[list[bytes], Source], bool | None]
) -> AbstractContextManager[None]:
    """Passes each sender's waiting datagrams, without IP headers, to `handle` during the block.

    `handle` returns True if it scheduled nothing on the event loop.
    """

    def each_sender(batch: list[tuple[Source, list[bytes]]]) -> bool:
        is_quiet = True
        for source, received in batch:
            is_quiet &= bool(handle(received, source))
        return is_quiet

    if not _is_raw(link):
        link.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    receive = partial(_gather, link.fileno(), _is_raw(link))
    return daemon.reading_eagerly(link.fileno(), receive, each_sender, weight=lambda _: BATCH)


def send(link: socket.socket, prefix: bytes, bodies: list[bytes], to: Source) -> None:
    """Sends `prefix` with each body, by GSO if possible. Only the last body may be shorter."""
    if len(bodies) == 1:
        link.sendto(prefix + bodies[0], to)
    elif _is_raw(link) or not _send_coalesced(link, prefix, bodies, to):
        send_batch(link.fileno(), prefix, bodies, to)


def _gather(fd: int, is_raw: bool) -> list[tuple[Source, list[bytes]]]:
    """Receives a batch and, in a burst, waits briefly for more, like interrupt coalescing."""
    batch = receive_batch(fd, is_raw)
    source, received = batch[-1]
    if 1 < len(received) < BATCH // 2 and len(received[-1]) >= _FULL_SIZE:
        time.sleep(_GATHER_FOR)
        with suppress(BlockingIOError):
            more = receive_batch(fd, is_raw)
            if more[0][0] == source:
                received += more.pop(0)[1]
            batch += more
    return batch


def _is_raw(link: socket.socket) -> bool:
    return link.proto not in (0, socket.IPPROTO_UDP)


def _send_coalesced(link: socket.socket, prefix: bytes, bodies: list[bytes], to: Source) -> bool:
    size = len(prefix) + len(bodies[0])
    option = socket.IPPROTO_UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder)
    step = max(min(BATCH, _LARGEST // size), 1)
    try:
        for at in range(0, len(bodies), step):
            link.sendmsg([prefix, prefix.join(bodies[at : at + step])], [option], 0, to)
    except OSError as error:
        if error.errno != errno.EIO:  # EIO means that the device cannot compute checksums
            raise
        return False
    return True


@has_speedup
def send_batch(fd: int, prefix: bytes, bodies: list[bytes], to: Source) -> None:
    link = socket.socket(fileno=fd)
    try:
        for body in bodies:
            link.sendto(prefix + body, to)
    finally:
        link.detach()


@has_speedup
def receive_batch(fd: int, is_raw: bool) -> list[tuple[Source, list[bytes]]]:
    link, messages = socket.socket(fileno=fd), []
    try:
        messages.append(inbox.recvmsg(link))
        with suppress(BlockingIOError):
            while len(messages) < BATCH:
                messages.append(inbox.recvmsg(link))
    finally:
        link.detach()
    batch: list[tuple[Source, list[bytes]]] = []
    for message, options, source in messages:
        if not batch or batch[-1][0] != source:
            batch.append((source, []))
        if options:
            size = int.from_bytes(options[0], sys.byteorder)
            batch[-1][1].extend(message[at : at + size] for at in range(0, len(message), size))
        else:
            batch[-1][1].append(message[(message[0] & 0x0F) * 4 :] if is_raw else message)
    return batch
