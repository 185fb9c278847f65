"""Finds each outgoing flow a connection, and decides which flows share an EphID."""

import asyncio
from collections.abc import Callable, Hashable
from functools import partial

from apnactl.base.clock import Now, seconds_until
from apnactl.base.limits import CONNECT_TIMEOUT
from apnactl.client.ephid_pool import EphidPools
from apnactl.client.settings import DialSettings
from apnactl.dataplane.flow_table import Flow
from apnactl.dataplane.program_search import Finding, ProgramSearch
from apnactl.dataplane.programs import Programs
from apnactl.dataplane.tunnel import Tunnel
from apnactl.transport.connection import CloseReason
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.identity import Identity
from apnactl.transport.initiator import Call, Initiator
from apnactl.wire.certificate import Certificate

# Further flows get another connection. A server of release 0.1.0 takes no more than these.
MAX_FLOWS_PER_CONNECTION = 1024


class Dialler:
    def __init__(
        self,
        settings: DialSettings,
        now: Callable[[], Now],
        pools: EphidPools,
        endpoint: Endpoint,
        tunnel: Tunnel,
    ) -> None:
        self._settings = settings
        self._is_per_packet = settings.granularity == "packet"
        self._now = now
        self._pools = pools
        self._endpoint = endpoint
        self._tunnel = tunnel
        self.programs = ProgramSearch(Programs(settings.tun))
        self._expects_groups = settings.granularity in ("host", "application")
        self._identities: dict[Hashable, tuple[Identity, float]] = {}  # with when to replace each
        self._connections: dict[tuple[Hashable, bytes], Initiator] = {}
        self._prune_above = 0

    def look_for_program(self, flow: Flow) -> Finding | None:
        """Starts the search that sets `flow.program`, unless the flow comes from the LAN."""
        if self._is_from_lan(flow):
            return None
        finding = self.programs.start(flow.ends, is_needed=self._expects_groups)
        if finding.done():
            self._note_program(flow, finding)
        else:
            finding.add_done_callback(partial(self._note_program, flow))
        return finding

    async def group_of(self, flow: Flow, finding: Finding | None) -> Hashable | None:
        """Returns the group whose EphID the flow shares, or None."""
        if not self._expects_groups:
            return None
        program = await self.programs.wait_for(finding) if finding else None
        if program and program.application:
            return program.application
        if self._settings.granularity == "host":
            return flow.ends.address if self._is_from_lan(flow) else "host"
        by_executable = self._settings.granularity == "application"
        return program.executable if program and by_executable else None

    def connect_at_once(self, flow: Flow, target: Certificate) -> bool:
        """Sends the INIT first, and looks for the flow's program while that packet travels.

        This assumes that the flow is in no group, so it is given up once a program of `host exec`
        has been seen. Returns False if the caller must use `connect`.
        """
        if self._expects_groups or self._settings.early_data or self._is_per_packet:
            return False
        spare = self._pools.data.take()
        if spare is None:
            return False
        call, now = Call(spare, target, self._pools.data.take), self._now()
        connection = self._endpoint.connect(call, self._tunnel, now, at_once=True)
        self.look_for_program(flow)
        if connection.ended or self._expects_groups:
            connection.abandon(CloseReason.CLOSED, now)
            return False
        self._tunnel.connected(flow, connection, now)
        return True

    async def connect(
        self, flow: Flow, target: Certificate, group: Hashable | None, *, is_lookup: bool
    ) -> None:
        """Connects the flow, waiting for an EphID if need be. `is_lookup` marks our own DNS."""
        if group is None:
            per_packet = self._is_per_packet and not is_lookup
            call = Call(await self._pools.data.acquire(), target, self._pools.data.take)
            connection = self._open(call, per_packet=per_packet)
        else:
            if self._identity_of(group) is None:
                spare = await self._pools.data.acquire()
                self._identities.setdefault(group, self._until_half_life(spare))
            connection = self._shared_connection(group, target)
        began = self._now()
        self._tunnel.connected(flow, connection, began)
        if connection.session:  # it tolerates minutes of silence, but a new flow must fail sooner
            connection.expect_answer(began)
            await asyncio.sleep(CONNECT_TIMEOUT)
            if connection.last_heard < began.monotonic:
                self._tunnel.end(flow, CloseReason.NO_ANSWER, self._now())

    def discard(self, ephid: bytes | None = None) -> None:
        """Keeps new flows from using this EphID, or with None any that a group has now."""
        for group, (identity, _) in list(self._identities.items()):
            if ephid in (None, identity.address.ephid):
                del self._identities[group]

    def _note_program(self, flow: Flow, finding: Finding) -> None:
        if program := finding.result():
            flow.program = str(program)
            self._expects_groups |= bool(program.application)

    def _is_from_lan(self, flow: Flow) -> bool:
        return not self._tunnel.is_own(flow.ends.address) and self._settings.is_gateway

    def _open(self, call: Call, *, per_packet: bool = False) -> Initiator:
        supply = self._pools.onetime if per_packet else None
        call = call._replace(early_data=self._settings.early_data)
        return self._endpoint.connect(call, self._tunnel, self._now(), supply)

    def _shared_connection(self, group: Hashable, target: Certificate) -> Initiator:
        key = (group, target.address.ephid)
        known = self._connections.get(key)
        if (
            known
            and not known.ended
            and len(self._tunnel.flows.on(known)) < MAX_FLOWS_PER_CONNECTION
        ):
            return known
        call = Call(self._identities[group][0], target, partial(self._identity_of, group))
        connection = self._connections[key] = self._open(call)
        self._prune()
        return connection

    def _prune(self) -> None:
        """Forgets ended connections and old EphIDs each time that the tables have doubled."""
        if len(self._connections) + len(self._identities) > self._prune_above:
            now = self._now().monotonic
            self._connections = {k: it for k, it in self._connections.items() if not it.ended}
            self._identities = {k: it for k, it in self._identities.items() if now < it[1]}
            self._prune_above = 2 * (len(self._connections) + len(self._identities))

    def _identity_of(self, group: Hashable) -> Identity | None:
        now = self._now().monotonic
        if group not in self._identities or now >= self._identities[group][1]:
            self._identities.pop(group, None)
            spare = self._pools.data.take()
            if spare is None:
                return None
            self._identities[group] = self._until_half_life(spare)
        return self._identities[group][0]

    def _until_half_life(self, identity: Identity) -> tuple[Identity, float]:
        now = self._now()
        return identity, now.monotonic + seconds_until(identity.certificate.expires, now.unix) / 2
