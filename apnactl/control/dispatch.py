"""Reads the packets that routers deliver to an AS's services, and hands each to its service."""

import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from functools import partial
from ipaddress import IPv4Address

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.control.aa.agent import MAX_CONNECTION_DURATION, AccountabilityAgent
from apnactl.control.aa.blocks import Blocks
from apnactl.control.aa.icmp_reporter import IcmpReporter
from apnactl.control.as_provider import AsProvider
from apnactl.control.metrics import DROPPED
from apnactl.control.ms.request_queue import RequestQueue, Scheduler
from apnactl.control.ms.service import LocalSource, ManagementService, PrepareCall
from apnactl.control.ms.worker_pool import Link
from apnactl.control.peers import trust
from apnactl.control.rs.listener import listening
from apnactl.control.service_host import ServiceHost
from apnactl.crypto.ephid import WELL_KNOWN_AA
from apnactl.errors import ProtocolError
from apnactl.linux import inbox
from apnactl.router.interfaces.service_link import ServiceSocket
from apnactl.router.outlet import Outlet
from apnactl.runtime import daemon
from apnactl.runtime.clock import system_now
from apnactl.store.records import Authority
from apnactl.transport.connection import Application
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.identity import Credential
from apnactl.transport.responder import Listener
from apnactl.transport.shares import HostHints
from apnactl.transport.timers import Wake
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.packet import Address, Packet, PacketType, dotted

# Each is a rate per second and a burst.
DNS_PACKETS_PER_HOST = (200, 1000)
SPARE_DNS_PACKETS = (1000, 4000)

# Seconds for which a socket is drained before any request is answered. A socket that overflows
# drops every host's packets, while the MS's queue drops only those of hosts that send too many.
_DRAIN_FOR = 0.005
_PROTOCOL, _GRE = slice(9, 10), bytes([ipv4.GRE])  # in the IP header
_IN_GRE = ipv4.HEADER_SIZE + len(encapsulation.GRE_HEADER)


class ServicePort:
    """The UDP socket between the services and the routers of the AS's other machines."""

    def __init__(self, address: IPv4Address, port: int) -> None:
        self.router = 0
        self.socket = listening(address, port)

    def close(self) -> None:
        self.socket.close()

    @property
    def outlet(self) -> Outlet | None:
        return Outlet((dotted(self.router), encapsulation.GRE_IN_UDP_PORT)) if self.router else None

    def send(self, packet: bytes) -> None:
        if outlet := self.outlet:
            outlet.send(self.socket, packet)


class Dispatcher:
    """Builds the MS, the AA and the DNS listener of one machine, and feeds them packets."""

    def __init__(
        self,
        provider: AsProvider,
        service_host: ServiceHost,
        roles: Collection[str],
        link: Link,
        wake: Wake,
        prepare_call: PrepareCall,
        *,
        encrypted_icmp: bool,
        ms_workers: int,
    ) -> None:
        descriptors = partial(trust.descriptor_of, provider.store)
        hints = HostHints(time.monotonic, self.host_of)
        self.endpoint = Endpoint(link.send, descriptors, wake, hints)
        self.reporter = IcmpReporter(
            service_host, self.endpoint, descriptors, link.send, encrypted=encrypted_icmp
        )
        self._dns: Listener | None = None
        self._service_host = service_host
        source = LocalSource(provider, service_host, prepare_call)
        self.ms = ManagementService(provider, source, link.send)
        self.blocks = Blocks(provider, self.ms.link.notify)
        self._queue = RequestQueue(provider.store, self.ms)
        self._store = provider.store
        self._dns_per_host = RateLimiter(*DNS_PACKETS_PER_HOST)
        self._dns_spare = RateLimiter(*SPARE_DNS_PACKETS)
        self.guards = self.endpoint.guards | {"dns_packets": self._dns_spare}
        if "aa" in roles:
            agent = AccountabilityAgent(provider, self.ms.link.notify, hints)
            self.guards |= agent.guards
            self.endpoint.listeners[WELL_KNOWN_AA] = Listener(
                [], partial(service_host.identity, "aa"), agent, MAX_CONNECTION_DURATION
            )
        self._reload_aa_credentials()
        self._scheduler = Scheduler(self._queue, ms_workers, link) if "ms" in roles else None

    def close(self) -> None:
        if self._scheduler:
            self._scheduler.close()

    @property
    def problems(self) -> list[str]:
        return self._scheduler.workers.problems if self._scheduler else []

    def reading_link(self, link: ServiceSocket) -> AbstractContextManager[None]:
        """Serves the IP packets that this machine's router delivers, until the block ends."""

        def handle(data: bytes) -> None:
            start = _IN_GRE if data[_PROTOCOL] == _GRE else encapsulation.MAX_OVERHEAD
            self._receive(data, start, _strip_ip)

        return daemon.reading(link.fileno(), link.receive, handle, min_duration=_DRAIN_FOR)

    def reading_port(self, port: ServicePort) -> AbstractContextManager[None]:
        """Serves the datagrams that other machines' routers deliver, until the block ends."""

        def handle(data: bytes) -> None:
            if data:  # an empty one only tests whether this daemon runs
                self._receive(data, len(encapsulation.GRE_HEADER), encapsulation.strip_gre)

        read = partial(inbox.recv, port.socket)
        return daemon.reading(port.socket.fileno(), read, handle, min_duration=_DRAIN_FOR)

    def serve_dns(self, application: Application) -> None:
        identity = partial(self._service_host.identity, "dns")
        self._dns = Listener([], identity, application, MAX_CONNECTION_DURATION)
        self._listen_for_dns()

    def every_second(self, now: Now) -> None:
        if self._scheduler:
            self._scheduler.workers.every_second()
        self.ms.link.repeat_notices(now)
        self.reporter.close_old_connections(now)
        self._reload_aa_credentials()

    async def renew(self, now: Now) -> None:
        """Renews the services' own EphIDs if they are due, and listens at the new ones."""
        await self._service_host.renew(now.unix)
        self._listen_for_dns()
        self._reload_aa_credentials()

    def host_of(self, caller: Address) -> int | None:
        """Returns the HID behind an address of this AS, and None for one of another AS."""
        is_ours = caller.aid == self._service_host.identity("aa").address.aid
        return self._queue.hid_of(caller.ephid) if is_ours else None

    def _receive(self, data: bytes, start: int, decapsulate: Callable[[bytes], bytes]) -> None:
        """Handles the APNA packet at offset `start`. A flood is dropped before it is decoded."""
        if self._queue.would_drop(data, start):
            DROPPED.inc()
            return
        try:
            self._dispatch(self._service_host.accept(decapsulate(data)), system_now())
        except ProtocolError:
            DROPPED.inc()

    def _dispatch(self, packet: Packet, now: Now) -> None:
        if packet.type != PacketType.CTRL:
            if self._dns and self.endpoint.listeners.get(packet.destination.ephid) is self._dns:
                self._charge_dns(packet.source, now)
            self.endpoint.receive(packet, now)
        elif self._scheduler:
            self._scheduler.submit(packet)
        else:
            raise ProtocolError("the MS is not among this daemon's roles")

    def _charge_dns(self, caller: Address, now: Now) -> None:
        """Charges a packet to its host's rate limit, or else to one that all hosts share."""
        host = self.host_of(caller) or ("AS", caller.aid)
        if not (
            self._dns_per_host.take(host, now.monotonic)
            or self._dns_spare.take(None, now.monotonic)
        ):
            raise ProtocolError("the host is over its rate limit at the DNS service")

    def _reload_aa_credentials(self) -> None:
        if listener := self.endpoint.listeners.get(WELL_KNOWN_AA):
            published = self._store.require(Authority).aa_credentials
            listener.credentials = list(map(Credential.restore, published))

    def _listen_for_dns(self) -> None:
        """Listens at every EphID of the DNS service that a host may still know."""
        if self._dns:
            for old in self._dns.credentials:
                del self.endpoint.listeners[old.certificate.address.ephid]
            self._dns.credentials = [it.credential for it in self._service_host.identities("dns")]
            for current in self._dns.credentials:
                self.endpoint.listeners[current.certificate.address.ephid] = self._dns


def _strip_ip(data: bytes) -> bytes:
    return encapsulation.decapsulate(ipv4.Datagram.decode(data))
