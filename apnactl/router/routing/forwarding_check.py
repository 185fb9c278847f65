"""Keeps judging whether a router can forward, and steers its detour and its AID accordingly."""

import asyncio
import time
from collections import Counter
from typing import NoReturn, Protocol

from apnactl.base.clock import NEVER
from apnactl.router.plan import RouterPlan
from apnactl.router.routing.aid_address import AidAddress
from apnactl.router.routing.failover import SILENT, Facts, Failover
from apnactl.router.routing.gateways import Gateways
from apnactl.router.supervisor import RouterSupervisor
from apnactl.runtime.daemon import LastError
from apnactl.runtime.metrics import Reading
from apnactl.store.followers import Fitness

_PAUSE = 0.25  # seconds
_ROUTES_EVERY = 0.9  # seconds, at least
_ROUTES_SHARE = 1 / 20  # of our time, which matters in a search through many peers

READINGS: list[Reading[Failover]] = [
    Reading(
        "apna_router_can_forward",
        "1 while the router passes the check at /healthz/forwarding, and otherwise 0.",
        lambda failover: not failover.problems,
    ),
    Reading(
        "apna_router_detouring",
        "1 while the router has no way out, and sends by way of another router of its AS.",
        lambda failover: bool(failover.detour),
    ),
]


class Cluster(Protocol):
    siblings: dict[int, Fitness]

    def other_routers(self) -> list[int]: ...

    def publish(self, fitness: Fitness) -> None: ...


class ForwardingCheck:
    def __init__(
        self, plan: RouterPlan, router: RouterSupervisor, cluster: Cluster, *, holds_aid: bool
    ) -> None:
        self.failover = Failover(int(plan.inside_address), plan.forward_without_store or 0)
        self._plan = plan
        self._router = router
        self._cluster = cluster
        self._gateways = Gateways()
        self._aid = AidAddress(plan)
        self._holds_aid = holds_aid
        self._last_error = LastError()
        self._routes_due = -NEVER
        self._silence = 0.0
        router.peer_routes.answering = self._gateways.answering

    @property
    def problems(self) -> list[str]:
        """Returns what the daemon's status would not otherwise say."""
        silent = [it for it in self.failover.problems if it == SILENT]
        return [*silent, *filter(None, [self._last_error.cause])]

    async def maintain(self) -> NoReturn:
        while True:
            await asyncio.sleep(_PAUSE)
            await self.run_once()

    async def run_once(self) -> None:
        with self._last_error.recording():
            router, failover, siblings = self._router, self.failover, self._cluster.siblings
            # A lone router needs fresh routes only to be sure that a silent gateway is still one.
            if siblings or 0 < self._silence < NEVER or self._routes_due == -NEVER:
                await self._refresh_routes()
            failover.judge(await self._facts(is_urgent=bool(siblings)), siblings, time.monotonic())
            self._cluster.publish(failover.fitness)
            is_wanted = self._holds_aid and not failover.problems
            stops_at = router.map_sync.in_sync_at + (self._plan.forward_without_store or NEVER)
            others = self._cluster.other_routers()[: router.datapath.maps["siblings"].capacity]
            router.map_sync.set_siblings(
                others, failover.sibling, always=failover.bypasses_gateways
            )
            await self._aid.hold(router.netlink, stops_at if is_wanted else -NEVER)

    async def _refresh_routes(self) -> None:
        if (began := time.monotonic()) >= self._routes_due:
            work = time.thread_time()
            await self._router.peer_routes.survey()
            await self._router.peer_routes.search(is_silent=self._silence > 0)
            work = time.thread_time() - work
            self._routes_due = began + max(_ROUTES_EVERY, work / _ROUTES_SHARE)

    async def _facts(self, *, is_urgent: bool) -> Facts:
        router = self._router
        found = router.peer_routes.found.values()
        peers = Counter(hop for it in found for hop in it.route.hops)  # beyond each next hop
        has_gateway = any(it.has_gateway for it in found)
        self._silence = await self._gateways.silence(
            router.netlink, peers, time.monotonic(), is_urgent=is_urgent
        )
        return Facts(router.faults, has_gateway, self._silence, router.map_sync.backlog)
