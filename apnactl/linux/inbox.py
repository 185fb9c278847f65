"""Receiving single datagrams without fragmenting the heap.

`socket.recv` allocates room for the largest datagram and then shrinks it in place. At that, a busy
daemon's heap grows for hours. These read into one buffer, and return a copy of the exact size.
"""

import asyncio
import contextlib
import socket
import threading
from typing import Any

_CONTROL_SIZE = socket.CMSG_SPACE(20)  # for IP_PKTINFO, IPV6_PKTINFO or UDP_GRO


class _Inbox(threading.local):
    def __init__(self) -> None:
        self.room = memoryview(bytearray(1 << 16))


_inbox = _Inbox()


def recv(link: socket.socket) -> bytes:
    room = _inbox.room
    return room[: link.recv_into(room)].tobytes()


def recvfrom(link: socket.socket) -> tuple[bytes, Any]:
    room = _inbox.room
    size, source = link.recvfrom_into(room)
    return room[:size].tobytes(), source


def recvmsg(link: socket.socket) -> tuple[bytes, list[bytes], Any]:
    """Between the datagram and its source is the data of its control message, if it has one."""
    room = _inbox.room
    size, controls, _, source = link.recvmsg_into([room], _CONTROL_SIZE)
    return room[:size].tobytes(), [data for _, _, data in controls], source


async def next_datagram(link: socket.socket) -> bytes:
    """Not by `sock_recv_into`: another task could fill the buffer before this one resumed."""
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
