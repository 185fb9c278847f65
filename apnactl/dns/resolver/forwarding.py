"""Forwarding ordinary queries to their servers, and breaking forwarding loops.

When a query arrives while the same one is in flight, an upstream server may be sending our queries
back to us. We then send each upstream a probe for a random name. If a probe comes back, that server
is skipped for a minute.
"""

import logging
import secrets
from collections import Counter

import dns.flags
import dns.message
import dns.rcode
from dns.name import Name

from apnactl.dns import transport
from apnactl.dns.server import QueryInfo
from apnactl.dns.settings import MARK, DnsSettings
from apnactl.dns.transport import Client, Egress, Server
from apnactl.dns.upstreams import Upstreams
from apnactl.runtime.clock import monotonic
from apnactl.runtime.daemon import Background

log = logging.getLogger(__name__)

LOOP_REMEMBERED_FOR = 60.0

_STAGGER = 1.0  # seconds
_PROBE_EVERY = 10.0  # at most, for one server
_ATTEMPTS = 5  # a second each, which is as long as libc waits
_PROBE_LABELS = 3  # of the question that it repeats, since a server may forward only some zones


class Forwarder:
    def __init__(self, settings: DnsSettings, last_resort: list[Server]) -> None:
        self._own = {it.pair for it in settings.listen}
        self._configured = [it.pair for it in settings.upstream]
        self._last_resort = last_resort
        self._upstreams = Upstreams(_STAGGER, Egress(MARK))
        self._in_flight: Counter[tuple[Name, bytes] | None] = Counter()
        self._probes: dict[bytes, Server] = {}  # by their first label
        self._probed_at: dict[Server, float] = {}
        self._loops: dict[Server, float] = {}  # with when each was last seen
        self._background = Background()

    @property
    def problems(self) -> list[str]:
        return list(map(_loop_through, filter(self._is_looping, self._loops)))

    async def to_server(self, wire: bytes, info: QueryInfo) -> bytes | None:
        """Forwards a query to the server that it was addressed to.

        If that server is silent, this returns None, so that the client times out and turns to its
        next server.
        """
        try:
            with Client((info.server, 53), Egress(MARK, info.interface)) as client:
                return await client.exchange(wire, info.by_tcp, _ATTEMPTS)
        except TimeoutError:
            return None
        except OSError:
            return transport.failure(wire, dns.rcode.REFUSED)

    async def to_upstream(self, wire: bytes, by_tcp: bool, first: list[Server]) -> bytes:
        """Forwards a query that was addressed to the agent, trying the servers in `first` first."""
        upstream, question = self._upstream(), transport.question_of(wire)
        if question and self._in_flight[question]:  # a second asker, or our question has come back
            for server in upstream:
                self._probe(server, question[0])
        self._in_flight[question] += 1
        try:
            answer = await self._upstreams.relay(wire, by_tcp, first) if first else None
            servers = upstream or self._last_resort
            answer = answer or await self._upstreams.relay(wire, by_tcp, servers)
        finally:
            self._in_flight -= Counter([question])
        return answer or transport.failure(wire, dns.rcode.SERVFAIL)

    async def relay(self, wire: bytes, info: QueryInfo) -> bytes | None:
        """Forwards a query upstream whatever its name is, unless it is a loop probe of ours."""
        question = transport.question_of(wire)
        if question is None or int.from_bytes(wire[2:4]) & dns.flags.QR:
            return None
        if self.is_own_probe(question[0]):
            return transport.failure(wire, dns.rcode.NXDOMAIN)
        return await self.to_upstream(wire, info.by_tcp, [])

    def is_own_probe(self, name: Name) -> bool:
        """Returns whether the name is one of our probes, and if so marks its server as looping."""
        server = self._probes.get(name.labels[0].lower())
        if server and not self._is_looping(server):
            log.warning("%s", _loop_through(server))
            self._loops[server] = monotonic()
        return server is not None

    def _upstream(self) -> list[Server]:
        """Returns the servers to ask. systemd-resolved's stub is preferred to the servers behind
        it, so that its DNS over TLS stays in use.
        """
        if self._configured:
            return self._usable(self._configured)
        listed = self._usable(transport.nameservers(transport.RESOLV_CONF))
        return listed or self._usable(transport.nameservers(transport.BEHIND_RESOLVED))

    def _usable(self, servers: list[Server]) -> list[Server]:
        return [it for it in servers if it not in self._own and not self._is_looping(it)]

    def _is_looping(self, server: Server) -> bool:
        return server in self._loops and monotonic() < self._loops[server] + LOOP_REMEMBERED_FOR

    def _probe(self, server: Server, name: Name) -> None:
        async def send(label: bytes) -> None:
            probe = dns.message.make_query(Name([label, *name.labels[-_PROBE_LABELS:]]), "A")
            try:
                await self._upstreams.relay(probe.to_wire(), False, [server])
            finally:
                del self._probes[label]

        if server not in self._probed_at or monotonic() > self._probed_at[server] + _PROBE_EVERY:
            self._probed_at[server] = monotonic()
            label = secrets.token_hex(8).encode()
            self._probes[label] = server
            self._background.start(send(label))


def _loop_through(server: Server) -> str:
    return (
        "DNS questions go in a loop: the agent's upstream {}:{} sends them back to the agent, "
        "which now passes it over. Have it ask another server, or change `dns.upstream`."
    ).format(*server)
