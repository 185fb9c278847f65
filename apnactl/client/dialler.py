"""Finds each outgoing flow a connection, and decides which flows share an EphID."""

import asyncio
from collections.abc import Callable, Hashable
from functools import partial

from apnactl.base.clock import Now, seconds_until
from apnactl.base.limits import CONNECT_TIMEOUT
from apnactl.base.rate_limit import RateLimiter
from apnactl.client.ephid_pool import EphidPools
from apnactl.client.settings import DialSettings
from apnactl.dataplane.flow_table import Flow
from apnactl.dataplane.programs import SEARCH_BUDGET, Programs
from apnactl.dataplane.tunnel import Tunnel
from apnactl.runtime.clock import monotonic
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
        self._now = now
        self._pools = pools
        self._endpoint = endpoint
        self._tunnel = tunnel
        self._programs = Programs(settings.tun)
        self._expects_groups = settings.granularity != "flow"
        self._search_time = RateLimiter(*SEARCH_BUDGET)
        self._identities: dict[Hashable, tuple[Identity, float]] = {}  # with when to replace each
        self._connections: dict[tuple[Hashable, bytes], Initiator] = {}

    def group_of(self, flow: Flow) -> Hashable | None:
        """Returns the group whose EphID the flow shares, or None. It also sets `flow.program`."""
        granularity, started = self._settings.granularity, monotonic()
        shares = granularity in ("host", "application")
        program = None
        may_search = shares or self._search_time.available(None, started) > 0
        if may_search and not self._is_from_lan(flow):
            program = self._programs.owner_of(flow.ends)
            self._search_time.charge(None, started, (monotonic() - started) * 1e6)
        flow.program = str(program) if program else None
        if program and program.application:
            self._expects_groups = True
            return program.application
        if granularity == "host":
            return flow.ends.address if self._is_from_lan(flow) else "host"
        return program.executable if program and shares else None

    def connect_at_once(self, flow: Flow, target: Certificate) -> bool:
        """Sends the INIT first, and looks for the flow's program while that packet travels.

        This assumes that the flow is in no group, so it is given up once a program of `host exec`
        has been seen. Returns False if the caller must use `connect`.
        """
        if self._expects_groups or self._settings.early_data:
            return False
        spare = self._pools.data.take()
        if spare is None:
            return False
        connection = self._open(Call(spare, target, self._pools.data.take))
        now = self._now()
        connection.run_timers(now)
        if connection.ended or self.group_of(flow) is not None:
            connection.abandon(CloseReason.CLOSED, now)
            return False
        self._tunnel.connected(flow, connection, now)
        return True

    async def connect(
        self, flow: Flow, target: Certificate, group: Hashable | None, *, is_lookup: bool
    ) -> None:
        """Connects the flow, waiting for an EphID if need be. `is_lookup` marks our own DNS."""
        if group is None:
            per_packet = self._settings.granularity == "packet" and not is_lookup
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
        self._connections = {k: it for k, it in self._connections.items() if not it.ended}
        call = Call(self._identities[group][0], target, partial(self._identity_of, group))
        self._connections[key] = self._open(call)
        return self._connections[key]

    def _identity_of(self, group: Hashable) -> Identity | None:
        now = self._now().monotonic
        if group not in self._identities or now >= self._identities[group][1]:
            self._identities = {k: it for k, it in self._identities.items() if now < it[1]}
            spare = self._pools.data.take()
            if spare is None:
                return None
            self._identities[group] = self._until_half_life(spare)
        return self._identities[group][0]

    def _until_half_life(self, identity: Identity) -> tuple[Identity, float]:
        now = self._now()
        return identity, now.monotonic + seconds_until(identity.certificate.expires, now.unix) / 2
