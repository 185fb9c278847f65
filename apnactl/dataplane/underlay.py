"""The sockets between a host and its border router."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Iterable, Iterator

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import datagrams, links
from apnactl.linux.datagrams import Source
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT


class Underlay:
    """The GRE and UDP sockets. They are never connected, so that Linux sends 0 as the IP id."""

    def __init__(self, *, in_udp: bool, tun: str, registry: str) -> None:
        """The sockets have the IP version of the registry's address. IPv6 is always in UDP."""
        family = links.family_of(registry)
        in_udp = in_udp or family == socket.AF_INET6
        self.device = ""
        self._tun = tun
        # Behind a NAT, even a host that prefers GRE needs the UDP socket.
        self._udp = _open_socket(family, socket.SOCK_DGRAM, 0)
        self._udp.bind(("", 0))
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)  # with the bootstrap
        self.port: int = self._udp.getsockname()[1]
        self._gre = None if in_udp else _open_socket(family, socket.SOCK_RAW, ipv4.GRE)
        self.sockets = [self._udp, self._gre] if self._gre else [self._udp]

    @property
    def prefers_udp(self) -> bool:
        return self._gre is None

    async def find_device(self, towards: str) -> None:
        """Binds the sockets to the device towards the AS, so that no route leads into our TUN."""
        with contextlib.suppress(NetlinkError, OSError):  # no route, which the bootstrap reports
            async with AsyncIPRoute() as netlink:
                (route,) = await netlink.route("get", dst=towards, family=self._udp.family)
            if (device := socket.if_indextoname(route.get("oif"))) != self._tun:
                for opened in self.sockets:
                    opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
                self.device = device

    def way_to(self, router: str, nat_port: int | None) -> tuple[int, Source]:
        """Returns the socket and the address by which to reach the router.

        Behind a NAT we keep to `nat_port`, the registry's, as the NAT may block any other.
        """
        if nat_port or not self._gre:
            return self._udp.fileno(), (router, nat_port or GRE_IN_UDP_PORT)
        return self._gre.fileno(), (router, 0)

    def close(self) -> None:
        for opened in self.sockets:
            opened.close()


@contextlib.contextmanager
def watching(
    sockets: Iterable[socket.socket], readable: Callable[[int, bool], None]
) -> Iterator[None]:
    """Calls `readable` with the descriptor of each readable socket, and whether it is raw."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:
        for link in sockets:
            if not datagrams.is_raw(link):
                datagrams.enable_gro(link)
            loop.add_reader(link.fileno(), readable, link.fileno(), datagrams.is_raw(link))
            stack.callback(loop.remove_reader, link.fileno())
        yield


def _open_socket(family: int, kind: int, protocol: int) -> socket.socket:
    if family == socket.AF_INET6 and not links.has_ipv6():
        raise UserError(
            "the AS was joined by IPv6, which this machine's kernel has turned off",
            "Turn it on, or join again with a new invitation",
        )
    opened = datagrams.open_socket(family, kind, protocol)
    links.enlarge_receive_buffer(opened)
    links.enlarge_send_buffer(opened)
    return opened
