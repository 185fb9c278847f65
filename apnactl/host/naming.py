"""The DNS listeners of a host. They work before the host has reached its AS."""

from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext, suppress
from ipaddress import ip_address

from apnactl.base.clock import Now
from apnactl.client.verifier import Verifier
from apnactl.dataplane import metrics
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dns import server
from apnactl.dns.lookup import Lookup
from apnactl.dns.names import NameTable
from apnactl.dns.resolver.forwarding import Forwarder
from apnactl.dns.resolver.stub import Addressee, Resolver
from apnactl.dns.server import QueryInfo
from apnactl.dns.settings import MARK
from apnactl.errors import UserError
from apnactl.guard.description import AGENT, ANSWER_MARK, LAN_PORT, LOCAL_PORT
from apnactl.host.config import HostConfig
from apnactl.host.state import HostState
from apnactl.linux import links, rtnetlink
from apnactl.linux.routing import families
from apnactl.runtime.clock import iso
from apnactl.runtime.config import ListenAddress
from apnactl.runtime.saved_state import Save

_FAILURES_REMEMBERED = 10


class Failures:
    """Remembers why recent look-ups and connections failed, for `host status`."""

    def __init__(self, now: Callable[[], Now]) -> None:
        self.recent: deque[dict[str, object]] = deque(maxlen=_FAILURES_REMEMBERED)
        self._now = now

    def note(self, to: str, why: str, program: str | None = None) -> None:
        metrics.FAILURES.inc()
        now = self._now()
        self.recent.append({"time": iso(now.unix), "program": program, "to": to, "cause": why})


class Naming:
    def __init__(
        self, config: HostConfig, state: HostState, save: Save, addresses: AddressPlan
    ) -> None:
        self.addresses = addresses
        self.verifier = Verifier()
        self.failures = Failures(self.verifier.now)
        self.names = NameTable(state.mappings, save, addresses, config.run_dir / "names")
        self.lookup = Lookup(config.dns, addresses, self.names, self.verifier)
        self.resolver = Resolver(config.dns, addresses, self.names, self.lookup, self.failures.note)
        self._config = config

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        handlers = {LOCAL_PORT: self._from_this_machine, LAN_PORT: self._from_a_lan_or_guest}
        async with AsyncExitStack() as stack:
            for family in families():
                for port, handle in handlers.items():
                    listener = server.intercepting(
                        (AGENT[family], port), handle, mark=MARK, answer_mark=ANSWER_MARK
                    )
                    await stack.enter_async_context(listener)
            for address in self._config.dns.listen:
                # The guard redirects port 53 of this address to us, so another server may hold that
                # port. Our own socket matters only while someone has flushed the firewall.
                is_guarded = address.port == 53 and _is_loopback(address.host)
                with suppress(UserError) if is_guarded else nullcontext():
                    own = server.serving(address, self._as_itself, by_tcp=not is_guarded)
                    await stack.enter_async_context(own)
            yield

    async def _as_itself(self, wire: bytes, query: QueryInfo) -> bytes | None:
        is_local = links.is_own_address(query.client[0])
        return await self.resolver.handle(wire, query, Addressee.AGENT, is_local=is_local)

    async def _from_this_machine(self, wire: bytes, query: QueryInfo) -> bytes | None:
        # Any other interface is one that the client bound its socket to, so we bind ours too.
        if query.interface in map(_index_of, ("lo", self._config.tun)):
            query = query._replace(interface=0)
        return await self.resolver.handle(wire, query, self._addressee(query), is_local=True)

    async def _from_a_lan_or_guest(self, wire: bytes, query: QueryInfo) -> bytes | None:
        query = query._replace(interface=0)
        return await self.resolver.handle(wire, query, self._addressee(query), is_local=False)

    def _addressee(self, query: QueryInfo) -> Addressee:
        server = query.server
        if any(it.pair == (server, 53) for it in self._config.dns.listen):
            return Addressee.AGENT
        if self._config.lan and not _is_loopback(server) and links.is_own_address(server):
            return Addressee.GATEWAY
        return Addressee.SERVER


@asynccontextmanager
async def relaying(config: HostConfig) -> AsyncIterator[None]:
    """Relays queries to the ordinary resolvers while the host is down."""
    relay = Forwarder(config.dns, []).relay
    async with AsyncExitStack() as stack:
        for address in config.dns.listen:
            with suppress(UserError):  # another server has the port, and answers there
                await stack.enter_async_context(server.serving(address, relay))
        for lan in config.lan:
            with suppress(UserError):
                for own in await rtnetlink.ipv4_addresses(lan):
                    listener = server.serving(ListenAddress(f"{own}:53"), relay, lan)
                    await stack.enter_async_context(listener)
        yield


def _is_loopback(address: str) -> bool:
    return ip_address(address).is_loopback


def _index_of(interface: str) -> int | None:
    with suppress(UserError):
        return links.index_of(interface)
    return None
