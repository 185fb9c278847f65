"""Hands each packet that reaches the service host to the service that it is for."""

import time
from collections.abc import Callable, Collection
from functools import partial

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.control.aa.agent import MAX_CONNECTION_DURATION, AccountabilityAgent
from apnactl.control.aa.icmp_reporter import Reporter
from apnactl.control.as_provider import AsProvider
from apnactl.control.ms.request_queue import RequestQueue
from apnactl.control.ms.service import ManagementService
from apnactl.control.peers import trust
from apnactl.control.service_host import ServiceHost
from apnactl.crypto.ephid import WELL_KNOWN_AA
from apnactl.errors import ProtocolError
from apnactl.store.records import Authority
from apnactl.transport.batches import one_by_one
from apnactl.transport.connection import Application
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.identity import Credential
from apnactl.transport.responder import Listener
from apnactl.transport.shares import HostHints
from apnactl.transport.timers import Wake
from apnactl.wire.control import Notice, NoticeReason
from apnactl.wire.packet import Address, PacketType
from apnactl.wire.shutoff import ANY_EPHID

# Per second, and at once.
DNS_PACKETS_PER_HOST = (200, 1000)
SPARE_DNS_PACKETS = (1000, 4000)


class Dispatcher:
    def __init__(
        self,
        provider: AsProvider,
        service_host: ServiceHost,
        roles: Collection[str],
        transmit: Callable[[bytes], None],
        wake: Wake,
        *,
        encrypted_icmp: bool,
    ) -> None:
        descriptors = partial(trust.descriptor_of, provider.store)
        hints = HostHints(time.monotonic, self._host_of)
        self.endpoint = Endpoint(one_by_one(transmit), descriptors, wake, hints)
        self.reporter = Reporter(
            service_host, self.endpoint, descriptors, transmit, encrypted=encrypted_icmp
        )
        self._dns: Listener | None = None
        self._service_host = service_host
        self._management = ManagementService(provider, service_host, transmit)
        self.request_queue = RequestQueue(provider.store, self._management)
        self._serves_hosts = "ms" in roles
        self._store = provider.store
        self._dns_per_host = RateLimiter(*DNS_PACKETS_PER_HOST)
        self._dns_spare = RateLimiter(*SPARE_DNS_PACKETS)
        self.guards = self.endpoint.guards | {"dns_packets": self._dns_spare}
        if "aa" in roles:
            agent = AccountabilityAgent(provider, self._management.link.notify, hints)
            self.guards |= agent.guards
            self.endpoint.listeners[WELL_KNOWN_AA] = Listener(
                [], partial(service_host.identity, "aa"), agent, MAX_CONNECTION_DURATION
            )
        self._follow_keys()

    def serve_dns(self, application: Application) -> None:
        identity = partial(self._service_host.identity, "dns")
        self._dns = Listener([], identity, application, MAX_CONNECTION_DURATION)
        self._listen_for_dns()

    def receive(self, data: bytes, now: Now) -> None:
        packet = self._service_host.accept(data)
        if packet.type != PacketType.CTRL:
            if self._dns and self.endpoint.listeners.get(packet.destination.ephid) is self._dns:
                self._charge_dns(packet.source, now)
            self.endpoint.receive(packet, now)
        elif self._serves_hosts:
            self.request_queue.admit(packet)
        else:
            raise ProtocolError("the MS is not among this daemon's roles")

    def announce_revocation(self, hid: int, ephid: bytes, now: Now) -> None:
        """Tells the host of the operator's own act, for which there is no peer to name."""
        nobody = Address(0, ANY_EPHID)
        self._management.link.notify(hid, Notice(NoticeReason.REVOKED, ephid, nobody), now)

    def every_second(self, now: Now) -> None:
        self._management.link.repeat_notices(now)
        self.reporter.hang_up(now)
        self._follow_keys()

    async def renew(self, now: Now) -> None:
        await self._service_host.renew(now.unix)
        self._listen_for_dns()
        self._follow_keys()

    def _charge_dns(self, caller: Address, now: Now) -> None:
        """Each host has a rate of its own. Beyond that, the greedy share one."""
        host = self._host_of(caller) or ("AS", caller.aid)
        if not (
            self._dns_per_host.take(host, now.monotonic)
            or self._dns_spare.take(None, now.monotonic)
        ):
            raise ProtocolError("the host sends the DNS service too much")

    def _host_of(self, caller: Address) -> int | None:
        is_ours = caller.aid == self._service_host.identity("aa").address.aid
        return self.request_queue.hid_of(caller.ephid) if is_ours else None

    def _follow_keys(self) -> None:
        if listener := self.endpoint.listeners.get(WELL_KNOWN_AA):
            published = self._store.require(Authority).aa_credentials
            listener.credentials = list(map(Credential.restore, published))

    def _listen_for_dns(self) -> None:
        """At every EphID of the service that a host may still have been told of."""
        if self._dns:
            for old in self._dns.credentials:
                del self.endpoint.listeners[old.certificate.address.ephid]
            self._dns.credentials = [it.credential for it in self._service_host.identities("dns")]
            for current in self._dns.credentials:
                self.endpoint.listeners[current.certificate.address.ephid] = self._dns
