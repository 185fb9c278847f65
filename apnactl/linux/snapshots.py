"""Notification that this virtual machine was restored from a snapshot, from Linux 6.8 on."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from apnactl.linux import inbox
from apnactl.runtime import daemon

log = logging.getLogger(__name__)

_NETLINK_KOBJECT_UEVENT, _FROM_THE_KERNEL = 15, 1


@contextmanager
def watching(on_restore: Callable[[], None]) -> Iterator[None]:
    def handle(event: bytes) -> None:
        if b"NEW_VMGENID=1" in event.split(b"\0"):
            log.warning("this machine was restored from a snapshot, so its sessions get new keys")
            on_restore()

    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with socket.socket(socket.AF_NETLINK, kind, _NETLINK_KOBJECT_UEVENT) as link:
        link.bind((0, _FROM_THE_KERNEL))
        with daemon.reading(link.fileno(), partial(inbox.recv, link), handle):
            yield
