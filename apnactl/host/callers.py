"""Records incoming flows in the caller log, and finds the caller that a server's log line means."""

import itertools
import math
import time
from collections.abc import AsyncIterator, Callable
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from apnactl.base.clock import Now, seconds_until
from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.client.shutoffs import Shutoffs
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.flow_table import PROTOCOL_NAMES, Flow, State
from apnactl.dataplane.tunnel import Tunnel
from apnactl.errors import ProtocolError, UserError
from apnactl.host.caller_log import CallerLog
from apnactl.host.caller_store import Proof, Query, Visit
from apnactl.host.log_fields import Span
from apnactl.runtime.clock import iso, monotonic
from apnactl.transport.connection import Connection
from apnactl.transport.identity import Credential
from apnactl.transport.responder import Responder
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.ipv6 import is_v6
from apnactl.wire.packet import Address, Packet, dotted

PAGE = 500  # visits in one answer

# By how many seconds a log line can be before a flow's start, and after its end. The wider pair
# applies if no caller fits the first: a server may work on, and a LAN's clocks may differ.
_USUAL_SLACK, _WIDEST_SLACK = (0, 1), (5, 60)
_NAMED = 3  # callers in a message


class Recorder:
    """Follows the tunnel's incoming flows. It runs for each connection, so it does little."""

    def __init__(
        self,
        log: CallerLog,
        addresses: AddressPlan,
        name_of: Callable[[Flow], str | None],
        now: Callable[[], Now],
    ) -> None:
        self._log = log
        self._addresses = addresses
        self._name_of = name_of
        self._now = now
        self._serials = itertools.count()
        self._run = time.time_ns()

    def key_of(self, connection: Connection) -> int:
        """Returns a number that no connection of another run of the agent has."""
        return self._run + connection.id

    def flow_added(self, flow: Flow) -> None:
        if flow.serial:  # it is tried again by IPv6
            self._log.update(self.visit_of(flow, None))
            return
        flow.serial = time.time_ns() // 10**6 * 10**6 + next(self._serials) % 10**6
        if not self._log.begin(self.visit_of(flow, None)):
            flow.serial = 0
        elif flow.connection:
            self.session_changed(flow.connection)

    def flow_removed(self, flow: Flow) -> None:
        if flow.serial:
            self._log.update(self.visit_of(flow, _end_of(flow)))

    def session_changed(self, connection: Connection) -> None:
        if connection.evidence:
            encoded, (certificate, keys, *_) = connection.evidence
            packet = Packet.decode(encoded)
            until = time.time() + seconds_until(packet.time, self._now().unix) + EVIDENCE_MAX_AGE
            key, signer = self.key_of(connection), (certificate.encoded, keys.signature.secret)
            self._log.add_proof(Proof(key, packet.source.aid, until, encoded, *signer))

    def visit_of(self, flow: Flow, until: float | None) -> Visit:
        connection, (protocol, _, local_port, address, port) = flow.connection, flow.ends
        if connection is None or connection.session is None:
            raise RuntimeError("an incoming flow has no session")
        return Visit(
            flow.serial,
            flow.id,
            self.key_of(connection),
            self._addresses.v4(address),
            is_v6(address),
            port,
            protocol,
            self._name_of(flow),
            local_port,
            until,
            *connection.session.peer_address,
        )


def _end_of(flow: Flow) -> float:
    """Returns the Unix time of a flow's end. For UDP, or after a close, that is its last packet."""
    now = monotonic()
    is_over = flow.state is State.CLOSED or flow.expires <= now
    return time.time() - (now - flow.last_active if is_over else 0)


class Running(NamedTuple):
    """The parts of an agent that has reached its AS."""

    recorder: Recorder
    tunnel: Tunnel
    shutoffs: Shutoffs


class Callers:
    """Looks callers up, which works without an AS too, and has them shut off."""

    def __init__(self, log: CallerLog, addresses: AddressPlan, running: Running | None) -> None:
        self._log = log
        self._addresses = addresses
        self._running = running

    async def page(
        self, address: str | None, port: int | None, at: Span | None, after: int
    ) -> dict[str, object]:
        """Returns the rows of some visits, and the `after` of the next page if there is one."""
        query = await self._query(address, port, at)
        stored = await self._log.find(query, after, PAGE)
        proofs = await self._log.proofs({it.connection for it in stored})
        rows = [self._describe(it, proofs.get(it.connection)) for it in self._within(stored, query)]
        return {"rows": rows, "next": stored[-1].serial if len(stored) == PAGE else None}

    async def at_address(self, address: str, port: int | None, at: Span | None) -> Visit:
        """Returns the latest visit of the only caller that fits, or says why there is none."""
        latest: dict[Address, Visit] = {}
        known: dict[int, Address] = {}  # a connection can move to other EphIDs
        async for visit in self._visits(await self._query(address, port, at)):
            caller = known.setdefault(visit.connection, Address(visit.aid, visit.ephid))
            latest[caller] = visit
            if len(latest) > _NAMED:
                break
        where = address if port is None else f"{address} port {port}"
        if len(latest) > 1:
            raise _ambiguous(where, list(latest.values()), has_port=port is not None, at=at)
        if not latest:
            raise UserError(
                f"the caller log has nobody at {where}" + (f" at {iso(at.start)}" if at else ""),
                f"See `apnactl host callers {address}`; callers are kept for {self._log.keep}",
            )
        return latest.popitem()[1]

    async def with_id(self, flow_id: str) -> Visit:
        for visit in await self._log.find(Query(-math.inf, math.inf, id=flow_id), 0, 1):
            return visit
        raise UserError(
            f"there is no flow {flow_id!r}",
            "Take an id from `apnactl host flows`, or give a caller's address",
        )

    async def shut_off(self, visit: Visit, shutoffs: Shutoffs) -> Address:
        """Has a visit's caller shut off, and returns the address that was stopped."""
        proof = (await self._log.proofs([visit.connection])).get(visit.connection)
        if connection := self._connection_of(visit):
            return await shutoffs.request(connection)
        remedy = (
            f"Report EphID {visit.ephid.hex()} to the operator of AS {dotted(visit.aid)},"
            " who can trace it"
        )
        if proof is None:
            raise UserError(
                f"the evidence against the caller of {iso(visit.since)} has expired, as an AS takes"
                f" it for only {EVIDENCE_MAX_AGE // 60} minutes, or has given way in a flood",
                remedy,
            )
        try:
            packet = Packet.decode(proof.packet)
            keys = PrivateKeys(ExchangeKey.generate(), SignatureKey(proof.key))
            recipient = Credential(Certificate.decode(proof.certificate), keys)
        except (ProtocolError, ValueError):
            raise UserError("the evidence against this caller is damaged", remedy) from None
        await shutoffs.submit(packet, recipient)
        return packet.source

    async def _query(self, address: str | None, port: int | None, at: Span | None) -> Query:
        query = Query(-math.inf, math.inf, port=port)
        if address is not None:
            query = query._replace(address=await self._stored_form(ip_address(address)))
        if at is None:
            return query
        usual, widest = (
            query._replace(start=at.start - late, end=at.end + early)
            for early, late in (_USUAL_SLACK, _WIDEST_SLACK)
        )
        if address is None:
            return usual
        first = await anext(self._visits(usual), None)
        return usual if first else widest

    async def _stored_form(self, address: IPv4Address | IPv6Address) -> int:
        v4, ours = self._addresses.v4(int(address)), self._addresses.for_callers
        # The log can also have addresses from before `addresses` was changed.
        if (address.version == 6) == is_v6(int(address)) and (
            v4 in ours
            or (not is_v6(v4) and await self._log.find(Query(-math.inf, math.inf, v4), 0, 1))
        ):
            return v4
        raise UserError(
            f"{address} is not the address of an APNA caller",
            f"Give one from {dotted(ours[0])} to {dotted(ours[-1])}, or its IPv6 form",
        )

    async def _visits(self, query: Query) -> AsyncIterator[Visit]:
        after = 0
        while stored := await self._log.find(query, after, PAGE):
            for visit in self._within(stored, query):
                yield visit
            after = stored[-1].serial

    def _within(self, stored: list[Visit], query: Query) -> list[Visit]:
        """Brings the visits that are still in the flow table up to date, and selects again."""
        current = [it if it.until is not None else self._as_it_is(it) for it in stored]
        return [it for it in current if it.until is None or it.until >= query.start]

    def _as_it_is(self, visit: Visit) -> Visit:
        if self._running and (connection := self._connection_of(visit)):
            wire_key = visit.protocol, visit.local_port, visit.port
            flow = self._running.tunnel.flows.on(connection).get(wire_key)
            if flow and flow.serial == visit.serial:
                until = _end_of(flow) if flow.state is State.CLOSED else None
                return self._running.recorder.visit_of(flow, until)
        return visit

    def _connection_of(self, visit: Visit) -> Responder | None:
        if self._running is None:
            return None
        recorder, tunnel, _ = self._running
        holders = tunnel.callers.connections_at(visit.address)
        return next((it for it in holders if recorder.key_of(it) == visit.connection), None)

    def _describe(self, visit: Visit, proof: Proof | None) -> dict[str, object]:
        address = self._addresses.v6(visit.address) if visit.is_v6 else visit.address
        return {
            "id": visit.id,
            "address": str(ip_address(address)),
            "port": visit.port,
            "protocol": PROTOCOL_NAMES.get(visit.protocol),
            "name": visit.name,
            "local_port": visit.local_port,
            "since": iso(visit.since),
            "until": None if visit.until is None else iso(max(visit.until, visit.since)),
            "peer_aid": dotted(visit.aid),
            "peer_ephid": visit.ephid.hex(),
            "evidence_until": iso(proof.until) if proof else None,
        }


def _ambiguous(where: str, visits: list[Visit], *, has_port: bool, at: Span | None) -> UserError:
    is_shared = any(a.until is None or a.until > b.since for a, b in itertools.pairwise(visits))
    named = ", ".join(f"port {it.port} since {iso(it.since)}" for it in visits[:_NAMED])
    cause = "was shared by several callers at once" if is_shared else "has had several callers"
    missing = ["--at with the time"] * (at is None) + ["the caller's port"] * (not has_port)
    more = f"Add {' or '.join(missing)} from the log line, or give" if missing else "Give"
    return UserError(
        f"{where} {cause} ({named}{', ...' * (len(visits) > _NAMED)}), so nobody was shut off",
        f"{more} an id from `apnactl host callers`",
    )
