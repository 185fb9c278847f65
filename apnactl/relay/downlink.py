"""The sockets between an access point and its clients."""

import socket
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from ipaddress import IPv4Address

from apnactl.control.rs.listener import RegistrySocket, Relay, listening
from apnactl.control.rs.registry import Registry
from apnactl.dataplane.link import Link
from apnactl.dataplane.underlay import watching
from apnactl.relay.table import Client
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT


class Downlink:
    def __init__(
        self, address: IPv4Address, registry_port: int, inside: Collection[str], stack: ExitStack
    ) -> None:
        self._stack = stack
        self._registry = stack.enter_context(
            closing(RegistrySocket(address, registry_port, inside))
        )
        self._udp = stack.enter_context(listening(address, GRE_IN_UDP_PORT))
        self._gre = stack.enter_context(listening(address, 0, socket.SOCK_RAW, ipv4.GRE))

    def serve(
        self, registry: Registry, readable: Callable[[int, bool], None], from_nat: Relay
    ) -> None:
        """Feeds the registry and the relay until the stack is closed."""
        self._stack.enter_context(self._registry.serving(registry, from_nat))
        self._stack.enter_context(watching((self._udp, self._gre), readable))

    def link_to(self, client: Client) -> Link:
        """Returns a link to a client, in the encapsulation that the client uses."""
        if client.host.is_behind_nat:
            outlet = self._registry.socket
        else:
            outlet = self._udp if client.host.udp_port else self._gre
        link = Link(False)
        link.connect(outlet.fileno(), client.address, client.keys.down)
        return link
