"""The sockets between a host and its border router."""

import contextlib
import socket
from collections.abc import Callable, Iterator

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import datagrams, links
from apnactl.transport.batches import Batch
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_HEADER, GRE_IN_UDP_PORT

_IP_MTU_DISCOVER, _ALWAYS_DONT_FRAGMENT = 10, 3
_TTL = 64


class Underlay:
    """The GRE and UDP sockets. They are never connected, so that Linux sends 0 as the IP id."""

    def __init__(self, *, in_udp: bool, tun: str) -> None:
        self.device = ""
        self._tun = tun
        # Behind a NAT, even a host that prefers GRE needs the UDP socket.
        self._udp = _open_socket(socket.SOCK_DGRAM, 0)
        self._udp.bind(("", 0))
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)  # with the bootstrap
        self.port: int = self._udp.getsockname()[1]
        self._gre = None if in_udp else _open_socket(socket.SOCK_RAW, ipv4.GRE)
        self._next_hop = (self._udp, ("", 0))

    @property
    def prefers_udp(self) -> bool:
        return self._gre is None

    async def find_device(self, towards: str) -> None:
        """Binds the sockets to the device towards the AS, so that no route leads into our TUN."""
        with contextlib.suppress(NetlinkError, OSError):  # no route, which the bootstrap reports
            async with AsyncIPRoute() as netlink:
                (route,) = await netlink.route("get", dst=towards)
            if (device := socket.if_indextoname(route.get("oif"))) != self._tun:
                for opened in filter(None, (self._udp, self._gre)):
                    opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
                self.device = device

    def set_router(self, router: str, nat_port: int | None) -> None:
        """Behind a NAT we keep to `nat_port`, the registry's, as the NAT may block any other."""
        if nat_port or not self._gre:
            self._next_hop = self._udp, (router, nat_port or GRE_IN_UDP_PORT)
        else:
            self._next_hop = self._gre, (router, 0)

    def close(self) -> None:
        for opened in filter(None, (self._udp, self._gre)):
            opened.close()

    def send(self, batch: Batch) -> None:
        link, router = self._next_hop
        datagrams.send(link, GRE_HEADER, batch, router)

    @contextlib.contextmanager
    def reading(self, handle: Callable[[list[bytes]], bool | None]) -> Iterator[None]:
        """Passes GRE datagrams from any source to `handle`. Their hop tags prove the origin."""
        with contextlib.ExitStack() as stack:
            for link in filter(None, (self._udp, self._gre)):
                stack.enter_context(datagrams.reading(link, lambda received, _: handle(received)))
            yield


def _open_socket(kind: int, protocol: int) -> socket.socket:
    opened = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol)
    opened.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _ALWAYS_DONT_FRAGMENT)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
    links.enlarge_receive_buffer(opened)
    links.enlarge_send_buffer(opened)
    return opened
