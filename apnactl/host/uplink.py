"""The socket between a host and its border router."""

import contextlib
import socket

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.protocol import ipv4
from apnactl.protocol.encapsulation import GRE_HEADER, GRE_IN_UDP_PORT, decapsulate, strip_gre
from apnactl.system import links

_IP_MTU_DISCOVER, _ALWAYS_DONT_FRAGMENT = 10, 3
_TTL = 64


class Uplink:
    """It is never connected, which makes Linux write 0 for the IP id."""

    def __init__(self, *, in_udp: bool, tun: str) -> None:
        self.device = ""
        self._tun = tun
        kind, protocol = (socket.SOCK_DGRAM, 0) if in_udp else (socket.SOCK_RAW, ipv4.GRE)
        self._socket = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol)
        self._socket.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _ALWAYS_DONT_FRAGMENT)
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _TTL)
        links.enlarge_receive_buffer(self._socket)
        self.udp_port = 0
        if in_udp:
            self._socket.bind(("", 0))
            self.udp_port = self._socket.getsockname()[1]

    async def find_device(self, towards: str) -> None:
        """Ties the socket to the way to the AS, so that no later route can lead it into our TUN."""
        with contextlib.suppress(NetlinkError, OSError):  # no route, which the bootstrap reports
            async with AsyncIPRoute() as netlink:
                (route,) = await netlink.route("get", dst=towards)
            if (device := socket.if_indextoname(route.get("oif"))) != self._tun:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
                self.device = device

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def send(self, packet: bytes, router: str) -> None:
        self._socket.sendto(GRE_HEADER + packet, (router, GRE_IN_UDP_PORT if self.udp_port else 0))

    def receive(self) -> bytes:
        return self._socket.recv(0xFFFF)

    def unwrap(self, received: bytes) -> bytes:
        """The APNA packet in it. Its outer source does not matter: the hop tag is the proof."""
        return strip_gre(received) if self.udp_port else decapsulate(ipv4.Datagram.decode(received))
