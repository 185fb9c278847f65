"""The UDP socket of the registry, on an AS or an access point."""

import contextlib
import socket
import sys
from collections.abc import Callable, Container, Iterator
from functools import partial
from ipaddress import IPv4Address, IPv6Address, ip_address

from apnactl.control.metrics import DROPPED
from apnactl.control.rs.registry import Registry
from apnactl.errors import ProtocolError, UserError
from apnactl.linux import datagrams, inbox, links
from apnactl.linux.datagrams import Source
from apnactl.runtime import daemon
from apnactl.wire import ipv6
from apnactl.wire.encapsulation import GRE_HEADER

_IP_PKTINFO, _IP_FREEBIND = 8, 15

Relay = Callable[[bytes, Source], None]


def listening(
    address: IPv4Address | IPv6Address, port: int, kind: int = socket.SOCK_DGRAM, protocol: int = 0
) -> socket.socket:
    """Returns a non-blocking socket that is bound to the inside address."""
    if address.version == 6 and not links.has_ipv6():
        raise UserError("this machine's kernel has IPv6 turned off", "Remove `inside_address6`")
    if address.version == 6:
        listener = datagrams.open_socket(socket.AF_INET6, kind, protocol)
    else:
        listener = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol)
    try:
        listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the address may come later
        links.enlarge_receive_buffer(listener)
        links.enlarge_send_buffer(listener)
        listener.bind((str(address), port))
    except OSError as error:
        listener.close()
        key = "inside_address6" if address.version == 6 else "inside_address"
        raise UserError(
            f"cannot listen on {links.address_and_port(address, port)}: {error.strerror}",
            f"Check `{key}` and `registry_port` in the configuration",
        ) from None
    return listener


class RegistrySocket:
    def __init__(
        self, address: IPv4Address | IPv6Address, port: int, inside: Container[str]
    ) -> None:
        self.socket = listening(address, port)
        self._is_v6 = address.version == 6
        if self._is_v6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        self._inside = inside

    def close(self) -> None:
        self.socket.close()

    @contextlib.contextmanager
    def serving(self, registry: Registry, relay: Relay | None = None) -> Iterator[None]:
        """Feeds the registry until the block ends.

        `relay` gets the APNA packets that hosts behind a NAT send to the same port.
        """

        def handle(received: tuple[bytes, list[bytes], Source]) -> None:
            datagram, (arrival,), sender = received
            source, interface = sender[:2], arrival[-4:] if self._is_v6 else arrival[:4]
            try:
                if self._is_v6 and not ipv6.is_routable(int(ip_address(source[0]))):
                    raise ProtocolError("a router could not deliver to this address")
                if relay and datagram.startswith(GRE_HEADER):
                    relay(datagram, source)
                elif self._is_inside(int.from_bytes(interface, sys.byteorder)):
                    registry.receive(datagram, source, lambda reply: self._send(reply, source))
            except ProtocolError:
                DROPPED.inc()

        read = partial(inbox.recvmsg, self.socket)
        with contextlib.closing(registry), daemon.reading(self.socket.fileno(), read, handle):
            yield

    def _is_inside(self, interface: int) -> bool:
        """Returns whether an interface faces the hosts. Linux accepts our address on any."""
        with contextlib.suppress(OSError):
            return socket.if_indextoname(interface) in self._inside
        return False

    def _send(self, reply: bytes, to: Source) -> None:
        with contextlib.suppress(OSError):  # it counts as packet loss
            self.socket.sendto(reply, to)
