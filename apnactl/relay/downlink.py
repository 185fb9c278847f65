"""The sockets between an access point and its clients."""

import socket
from collections.abc import Collection
from contextlib import ExitStack, closing
from ipaddress import IPv4Address

from apnactl.control.rs.listener import RegistrySocket, Relay, listening
from apnactl.control.rs.registry import Registry
from apnactl.linux import datagrams
from apnactl.relay.table import Client
from apnactl.transport.batches import Batch
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_HEADER, GRE_IN_UDP_PORT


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

    def serve(self, registry: Registry, relay: Relay) -> None:
        """Feeds the registry and the relay until the stack is closed."""
        self._stack.enter_context(self._registry.serving(registry, relay))
        for link in (self._udp, self._gre):
            self._stack.enter_context(datagrams.reading(link, relay))

    def send(self, batch: Batch, client: Client) -> None:
        """Sends a batch to a client, in the encapsulation that the client uses."""
        if client.host.is_behind_nat:
            link = self._registry.socket
        else:
            link = self._udp if client.host.udp_port else self._gre
        datagrams.send(link, GRE_HEADER, batch, client.address)
