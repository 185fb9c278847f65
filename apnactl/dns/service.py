"""The AS's DNS service, which takes queries over APNA and relays them without naming the host."""

import asyncio
from collections.abc import AsyncIterator, Hashable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from ipaddress import IPv4Address, IPv4Network

import dns.opcode
import dns.rcode

from apnactl.base.clock import Now
from apnactl.dataplane import virtio
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.flow_table import Flow
from apnactl.dataplane.tun import open_tun, refuse_overlap
from apnactl.dataplane.tunnel import Target, Tunnel
from apnactl.dns import server, transport
from apnactl.dns.shared_answers import SharedAnswers
from apnactl.dns.upstreams import Upstreams
from apnactl.errors import ProtocolError
from apnactl.linux.reconciler import Reconciler
from apnactl.runtime import daemon
from apnactl.runtime.clock import Alarm, system_now
from apnactl.runtime.config import ListenAddress, ServerAddress
from apnactl.transport.responder import Responder
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.packet import dotted

_ADDRESSES_KEY = "dns.addresses"
_STAGGER = 0.4  # seconds, so that a second server answers before the host asks again
_PORT = 53
_LOCAL_PORT = 9753  # the machine may have a server of its own on port 53


class _OnlyDns:
    """Admits only flows to port 53, which Linux terminates behind a TUN device."""

    def __init__(self, address: int) -> None:
        self._target = Target(address, _LOCAL_PORT)

    def target(self, connection: Responder, protocol: int, port: int) -> Target | None:
        return self._target if protocol in (TCP, UDP) and port == _PORT else None

    def dial(self, flow: Flow, now: Now) -> None:
        """The service calls nobody, so the flow just expires."""

    def report(self, flow: Flow, why: str) -> None:
        """No program of ours waits on these flows."""


async def check_addresses(network: IPv4Network, own_device: str | None) -> None:
    """Raises UserError if the service's addresses are in use on another device."""
    for address in AddressPlan(network).interfaces:
        await refuse_overlap(address, _ADDRESSES_KEY, but_on=own_device)


@asynccontextmanager
async def serving(
    device_name: str,
    network: IPv4Network,
    resolvers: Sequence[ServerAddress],
    update_server: ServerAddress | None,
    max_ttl: int,
) -> AsyncIterator[Tunnel]:
    """Runs the service until the block ends, and yields the tunnel that takes its connections."""
    addresses = AddressPlan(network)
    async with AsyncExitStack() as stack:
        tun = await stack.enter_async_context(open_tun(device_name, addresses, key=_ADDRESSES_KEY))
        alarm = Alarm(lambda: tunnel.run_timers(system_now()))
        tunnel: Tunnel = Tunnel(addresses, tun.write, _OnlyDns(addresses.own), alarm.set)

        def host_at(client: str) -> Hashable:
            return tunnel.caller_at(addresses.v4(int(IPv4Address(client))))

        def from_relay(read: bytes) -> None:
            packet, gso_size = virtio.unwrap(read)
            with suppress(ProtocolError):
                tunnel.from_program(packet, system_now(), gso_size)

        stack.enter_context(daemon.reading(tun.fd, tun.read, from_relay))
        device = asyncio.create_task(Reconciler.of(tun.needs).maintain())
        stack.callback(device.cancel)
        listen = ListenAddress(f"{dotted(addresses.own)}:{_LOCAL_PORT}")
        relay = _Relay(resolvers, update_server, max_ttl, host_at).answer
        await stack.enter_async_context(
            server.serving(listen, relay, device_name, owner_of=host_at)
        )
        yield tunnel


class _Relay:
    """Relays a query to the resolvers, or an update to its server, and refuses all else."""

    def __init__(
        self,
        resolvers: Sequence[ServerAddress],
        update_server: ServerAddress | None,
        max_ttl: int,
        host_at: server.OwnerOf,
    ) -> None:
        self._resolvers = resolvers
        self._update_server = update_server
        self._host_at = host_at
        self._upstreams = Upstreams(_STAGGER)
        self._shared = SharedAnswers(self._ask_resolvers, system_now, max_ttl)

    async def answer(self, query: bytes, arrival: server.QueryInfo) -> bytes | None:
        opcode = dns.opcode.from_flags(int.from_bytes(query[2:4]))
        if opcode == dns.opcode.QUERY:
            host = self._host_at(arrival.client[0])
            answer = await self._shared.answer(query, arrival.by_tcp, host)
        elif opcode == dns.opcode.UPDATE and self._update_server:
            answer = await self._upstreams.relay(query, arrival.by_tcp, [self._update_server.pair])
        else:
            return transport.failure(query, dns.rcode.REFUSED)
        return answer or transport.failure(query, dns.rcode.SERVFAIL)

    async def _ask_resolvers(self, query: bytes, by_tcp: bool) -> bytes | None:
        servers = [it.pair for it in self._resolvers] or transport.system_resolvers()
        return await self._upstreams.relay(query, by_tcp, servers)
