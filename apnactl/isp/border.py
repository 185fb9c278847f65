"""The router's part of the AS's daemon."""

import asyncio
import logging
import socket
import time
from contextlib import AsyncExitStack, closing
from typing import Self

from pyroute2 import AsyncIPRoute

from apnactl.control.aa.guessing import Guessing
from apnactl.control.as_provider import AsProvider
from apnactl.control.dispatch import Dispatcher
from apnactl.control.peers.skew import SkewWatch
from apnactl.isp import drops, health, service_sockets
from apnactl.isp.config import AsConfig
from apnactl.linux import rtnetlink
from apnactl.router import metrics as router_metrics
from apnactl.router import neighbours
from apnactl.router.router import Router
from apnactl.router.service_link import ServiceSocket
from apnactl.runtime import metrics
from apnactl.store.store import Store

log = logging.getLogger(__name__)


class Border:
    def __init__(
        self, config: AsConfig, netlink: AsyncIPRoute, router: Router, link: ServiceSocket
    ) -> None:
        self.map_sync = router.map_sync
        self.link = link
        self._config = config
        self._netlink = netlink
        self._router = router
        self._interfaces = socket.if_nameindex()
        self._tending = asyncio.Lock()  # or two would attach to the same port
        self._port_problems: list[str] = []
        self._peer_problems: list[str] = []

    @classmethod
    async def start(cls, config: AsConfig, store: Store, stack: AsyncExitStack) -> Self:
        rtnetlink.prepare_to_poll()
        netlink = await stack.enter_async_context(AsyncIPRoute())
        router = await Router.install(netlink, config.router_plan, store)
        metrics.watch(router, router_metrics.READINGS)
        link = stack.enter_context(closing(ServiceSocket(config.router_plan)))
        return cls(config, netlink, router, link)

    def serve(
        self, provider: AsProvider, dispatcher: Dispatcher, skew: SkewWatch, stack: AsyncExitStack
    ) -> None:
        datapath = self._router.datapath
        stack.enter_context(drops.serving_errors(datapath, dispatcher.reporter))
        stack.enter_context(drops.watching_suspects(datapath, Guessing(provider), skew))
        stack.enter_context(service_sockets.serving_apna(self.link, dispatcher))

    def follow(self) -> int | None:
        """Returns the revision that is in force, unless a table lacks room for some of it."""
        self.map_sync.catch_up(time.time())
        return None if self.map_sync.backlog else self.map_sync.revision

    async def every_tick(self) -> None:
        unresolved = self._router.datapath.maps["unresolved"]
        await neighbours.resolve_missing(self._netlink, unresolved)

    async def every_second(self) -> None:
        self.map_sync.set_clock(time.time())
        if self._port_problems or socket.if_nameindex() != self._interfaces:
            await self._reconcile_ports()
        self.follow()

    async def sync(self) -> None:
        self.follow()
        await self._reconcile_ports()
        hops = await self._route_peers()
        await neighbours.confirm(self._netlink, self._router.datapath.maps["used_hops"], hops)

    @property
    def problems(self) -> list[str]:
        problems = self._port_problems + self._peer_problems
        if backlog := self.map_sync.backlog:
            problems.append(f"{backlog} records are not in force: a table is full")
        grace = self._config.router_plan.forward_without_store
        if grace and time.monotonic() - self.map_sync.in_sync_at > grace:
            problems.append(f"the router has stopped, after {grace} without the store")
        return problems

    async def status(self) -> dict[str, object]:
        await self._reconcile_ports()
        await self._route_peers()
        packets = router_metrics.by_direction(self._router.datapath.counters())
        program = min(program.id for program in self._router.datapath.programs.values())
        return {"program_id": program, "packets": packets}

    async def _route_peers(self) -> list[neighbours.Hop | None]:
        peers = list(self._router.map_sync.peers)
        hops = {aid: await neighbours.next_hop_to(self._netlink, aid) for aid in peers}
        problems = health.unrouted_peers(self._config, hops)
        for problem in set(problems) - set(self._peer_problems):
            log.warning("%s", problem)
        self._peer_problems = problems
        return list(hops.values())

    async def _reconcile_ports(self) -> None:
        self._interfaces = socket.if_nameindex()
        async with self._tending:
            problems = await self._router.reconcile_ports(self._netlink)
            problems += await health.address_problems(self._config)
        for problem in set(problems) - set(self._port_problems):
            log.warning("%s", problem)
        self._port_problems = problems
