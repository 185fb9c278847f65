"""Notifications that the network, the firewall or a file has changed, without the details."""

import asyncio
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.linux import libc

_NETLINK_NETFILTER = 12
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_GROUPS = {
    # Links; then addresses, routes, rules and per-interface sysctls, of IPv4 and of IPv6.
    socket.NETLINK_ROUTE: (1, 5, 7, 8, 24, 9, 11, 19, 25),
    _NETLINK_NETFILTER: (7,),  # nftables
}
_WRITTEN_OR_REPLACED = 0x008 | 0x080 | 0x100  # IN_CLOSE_WRITE, IN_MOVED_TO and IN_CREATE
_READS = 256  # in one turn of the event loop
_POLL_EVERY = 2.0


@contextmanager
def watching(files: Sequence[Path]) -> Iterator[asyncio.Event]:
    """Yields an event that is set on every change.

    To notice a file that does not exist yet, `files` must also name its directory.
    """
    has_changed = asyncio.Event()
    with ExitStack() as stack:
        for protocol, groups in _GROUPS.items():
            link = stack.enter_context(_subscribed(protocol, groups))
            stack.enter_context(_drained(link.fileno(), has_changed.set))
        try:
            if files:
                stack.enter_context(_watched(files, has_changed.set))
        except OSError:  # other programs have used up the machine's inotify instances or watches
            stack.callback(asyncio.create_task(_poll(has_changed)).cancel)
        yield has_changed


@contextmanager
def _watched(files: Sequence[Path], notify: Callable[[], None]) -> Iterator[None]:
    def watch_all() -> None:
        for path in files:
            with suppress(FileNotFoundError):
                libc.add_watch(fd, path, _WRITTEN_OR_REPLACED)

    def changed() -> None:
        notify()
        with suppress(OSError):
            watch_all()  # one of them may be new

    fd = libc.inotify()
    try:
        watch_all()
        with _drained(fd, changed):
            yield
    finally:
        os.close(fd)


@contextmanager
def _drained(fd: int, notify: Callable[[], None]) -> Iterator[None]:
    def drain() -> None:
        with suppress(OSError):  # it is empty, or it overflowed, which is a change too
            for _ in range(_READS):
                os.read(fd, 4096)
        notify()

    (loop := asyncio.get_running_loop()).add_reader(fd, drain)
    try:
        yield
    finally:
        loop.remove_reader(fd)


async def _poll(has_changed: asyncio.Event) -> None:
    while True:
        await asyncio.sleep(_POLL_EVERY)
        has_changed.set()


def _subscribed(protocol: int, groups: tuple[int, ...]) -> socket.socket:
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    link.bind((0, 0))
    for group in groups:
        link.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
    return link
