"""The sockets between an access point and its clients."""

import socket
from contextlib import ExitStack, closing
from functools import partial

from apnactl.ap.config import ApConfig
from apnactl.ap.ledger import Client
from apnactl.isp.registry_socket import RegistrySocket, Relay, listening
from apnactl.protocol import ipv4
from apnactl.protocol.encapsulation import GRE_HEADER, GRE_IN_UDP_PORT
from apnactl.services.registry import Registry, Source
from apnactl.system import daemon


class Downlink:
    def __init__(self, config: ApConfig, stack: ExitStack) -> None:
        self._stack = stack
        self._registry = stack.enter_context(closing(RegistrySocket(config)))
        self._udp = stack.enter_context(listening(config, socket.SOCK_DGRAM, 0, GRE_IN_UDP_PORT))
        self._gre = stack.enter_context(listening(config, socket.SOCK_RAW, ipv4.GRE, 0))

    def serve(self, registry: Registry, relay: Relay) -> None:
        def in_udp(received: tuple[bytes, Source]) -> None:
            relay(*received)

        def in_gre(received: tuple[bytes, Source]) -> None:
            datagram, source = received
            relay(datagram[(datagram[0] & 0x0F) * 4 :], source)

        self._stack.enter_context(self._registry.serving(registry, relay))
        for link, handle in ((self._udp, in_udp), (self._gre, in_gre)):
            read = partial(link.recvfrom, 0xFFFF)
            self._stack.enter_context(daemon.reading(link.fileno(), read, handle))

    def send(self, packet: bytes, client: Client) -> None:
        if client.host.is_behind_nat:
            link = self._registry.socket
        else:
            link = self._udp if client.host.udp_port else self._gre
        link.sendto(GRE_HEADER + packet, client.address)
