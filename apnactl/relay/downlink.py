"""The sockets between an access point and its clients."""

import socket
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from ipaddress import IPv4Address, IPv6Address

from apnactl.control.rs.listener import RegistrySocket, Relay, listening
from apnactl.control.rs.registry import Registry
from apnactl.dataplane.link import Link
from apnactl.dataplane.underlay import watching
from apnactl.linux import links
from apnactl.relay.table import Client
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT


class Downlink:
    def __init__(
        self,
        addresses: Collection[IPv4Address | IPv6Address],
        registry_port: int,
        inside: Collection[str],
        stack: ExitStack,
    ) -> None:
        self._stack = stack
        # Each is by address family. IPv6 has no plain GRE.
        self._registries: dict[int, RegistrySocket] = {}
        self._udp: dict[int, socket.socket] = {}
        self._gre: dict[int, socket.socket] = {}
        for address in addresses:
            family = links.family_of(str(address))
            self._registries[family] = stack.enter_context(
                closing(RegistrySocket(address, registry_port, inside))
            )
            self._udp[family] = stack.enter_context(listening(address, GRE_IN_UDP_PORT))
            if family == socket.AF_INET:
                raw = listening(address, 0, socket.SOCK_RAW, ipv4.GRE)
                self._gre[family] = stack.enter_context(raw)

    def serve(
        self, registry: Registry, readable: Callable[[int, bool], None], from_nat: Relay
    ) -> None:
        """Feeds the registry and the relay until the stack is closed."""
        for listener in self._registries.values():
            self._stack.enter_context(listener.serving(registry, from_nat))
        self._stack.enter_context(watching((*self._udp.values(), *self._gre.values()), readable))

    def link_to(self, client: Client) -> Link:
        """Returns a link to a client, in the encapsulation that the client uses."""
        link, family = Link(False), links.family_of(client.address[0])
        if family not in self._udp:  # the address that the client came to was removed since
            return link
        if client.host.is_behind_nat:
            outlet = self._registries[family].socket
        else:
            outlet = (self._udp if client.host.udp_port else self._gre)[family]
        link.connect(outlet.fileno(), client.address, client.keys.down)
        return link
