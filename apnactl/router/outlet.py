"""How the services' packets get to a router, in a form that can be handed to another process."""

import socket
from functools import lru_cache
from typing import Any, NamedTuple

from apnactl.wire import encapsulation


class Outlet(NamedTuple):
    """The address and headers with which a service sends packets to a router.

    It holds no socket, so it can be passed to a worker process.
    """

    to: tuple[Any, ...]  # a socket address
    ip_addresses: tuple[int, int] | None = None  # unless the socket writes the IP header itself

    def send(self, link: socket.socket, packet: bytes) -> None:
        ends = self.ip_addresses
        headers = _headers(ends, len(packet)) if ends else encapsulation.GRE_HEADER
        try:  # noqa: SIM105 - `suppress` would cost a microsecond
            link.sendto(headers + packet, self.to)
        except OSError:  # as on any link, a packet can be lost
            pass


@lru_cache(maxsize=64)
def _headers(ends: tuple[int, int], length: int) -> bytes:
    return encapsulation.encapsulate(bytes(length), *ends).encode()[:-length]
