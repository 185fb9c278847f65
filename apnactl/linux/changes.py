"""Hearing that the network, the firewall or a file has changed. What changed is never parsed."""

import asyncio
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.system import libc

_NETLINK_NETFILTER = 12
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_GROUPS = {
    # Links; then addresses, routes, rules and per-interface sysctls, of IPv4 and of IPv6.
    socket.NETLINK_ROUTE: (1, 5, 7, 8, 24, 9, 11, 19, 25),
    _NETLINK_NETFILTER: (7,),  # nftables
}
_WRITTEN_OR_REPLACED = 0x008 | 0x080 | 0x100  # IN_CLOSE_WRITE, IN_MOVED_TO and IN_CREATE
_READS = 256  # in one turn of the event loop


@contextmanager
def watching(files: Sequence[Path]) -> Iterator[asyncio.Event]:
    loop, has_changed = asyncio.get_running_loop(), asyncio.Event()

    def drain(fd: int) -> None:
        has_changed.set()
        with suppress(OSError):  # it is empty, or it overflowed, which is a change too
            for _ in range(_READS):
                os.read(fd, 4096)

    with ExitStack() as stack:
        descriptors = [stack.enter_context(_subscribed(*it)).fileno() for it in _GROUPS.items()]
        if files:
            descriptors.append(libc.inotify(files, _WRITTEN_OR_REPLACED))
            stack.callback(os.close, descriptors[-1])
        for fd in descriptors:
            loop.add_reader(fd, drain, fd)
            stack.callback(loop.remove_reader, fd)
        yield has_changed


def _subscribed(protocol: int, groups: tuple[int, ...]) -> socket.socket:
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    link.bind((0, 0))
    for group in groups:
        link.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
    return link
