"""Receiving single datagrams without fragmenting the heap.

`socket.recv` allocates room for the largest datagram and then shrinks it in place, which makes a
busy daemon's heap grow for hours. These functions read into one buffer for each thread, and return
a copy of the exact size.
"""

import asyncio
import contextlib
import socket
import threading
from typing import Any

_CONTROL_SIZE = socket.CMSG_SPACE(20)  # for IP_PKTINFO, IPV6_PKTINFO or UDP_GRO


class _Inbox(threading.local):
    def __init__(self) -> None:
        self.buffer = memoryview(bytearray(1 << 16))


_inbox = _Inbox()


def recv(link: socket.socket) -> bytes:
    buffer = _inbox.buffer
    return buffer[: link.recv_into(buffer)].tobytes()


def recvfrom(link: socket.socket) -> tuple[bytes, Any]:
    buffer = _inbox.buffer
    size, source = link.recvfrom_into(buffer)
    return buffer[:size].tobytes(), source


def recvmsg(link: socket.socket) -> tuple[bytes, list[bytes], Any]:
    """Returns a datagram, the data of its control messages and its source address."""
    buffer = _inbox.buffer
    size, controls, _, source = link.recvmsg_into([buffer], _CONTROL_SIZE)
    return buffer[:size].tobytes(), [data for _, _, data in controls], source


async def next_datagram(link: socket.socket) -> bytes:
    """Waits for a datagram. With `sock_recv_into`, another task could overwrite the buffer."""
    loop, fd = asyncio.get_running_loop(), link.fileno()
    while True:
        with contextlib.suppress(BlockingIOError):
            return recv(link)
        readable = asyncio.Event()
        loop.add_reader(fd, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(fd)
