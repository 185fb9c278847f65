"""Keeps a running router's maps, ports and next hops up to date, and reports its problems."""

import asyncio
import logging
import math
import time
from contextlib import AsyncExitStack, closing
from typing import Self

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import rtnetlink
from apnactl.router import census
from apnactl.router import metrics as router_metrics
from apnactl.router.interfaces.service_link import ServiceSocket
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan
from apnactl.router.router import Router
from apnactl.router.routing import health, neighbours
from apnactl.router.routing.peer_routes import PeerRoutes
from apnactl.runtime import metrics
from apnactl.runtime.daemon import Background, LastError
from apnactl.store.store import Store

log = logging.getLogger(__name__)

_SLICE, _PAUSE = 0.002, 0.001  # seconds of writing queued peers, and then of other work
_AWAITED_PEERS = 1024  # `sync` waits for a queue of so many, and so for a fraction of a second


class RouterSupervisor:
    def __init__(
        self, plan: RouterPlan, netlink: AsyncIPRoute, router: Router, link: ServiceSocket
    ) -> None:
        self.map_sync = router.map_sync
        self.link = link
        self.datapath = router.datapath
        self.ports = router.ports
        self.losses = router.losses
        self.peer_routes = PeerRoutes(router.datapath, router.map_sync.peers)
        self._plan = plan
        self.netlink = netlink
        self._router = router
        self._reconciling = asyncio.Lock()  # or two passes would attach to the same port
        self._port_problems: list[str] = []
        self._missing_addresses: list[str] = []
        self._writing = Background()
        self._last_write_error = LastError()

    @classmethod
    async def start(cls, plan: RouterPlan, store: Store, stack: AsyncExitStack) -> Self:
        rtnetlink.prepare_to_poll()
        netlink = await stack.enter_async_context(AsyncIPRoute())
        router = await Router.install(netlink, plan, store)
        stack.callback(router.ports.device_table.close)
        metrics.watch(router, router_metrics.READINGS)
        link = stack.enter_context(closing(ServiceSocket(plan)))
        supervisor = cls(plan, netlink, router, link)
        stack.callback(supervisor._writing.cancel)
        return supervisor

    def apply_changes(self) -> int | None:
        """Writes the store's changes to the maps.

        Returns the store's revision that they now reflect, or None if a full table left a gap.
        """
        self.map_sync.catch_up(time.time())
        return None if self.map_sync.backlog else self.map_sync.revision

    def last_sent_to(self, aid: int) -> int:
        """Returns when a packet last went to a peer, to within about a minute, or else 0."""
        return self.datapath.last_sent_to(aid)

    async def every_tick(self) -> None:
        self.map_sync.note_alive(time.time())
        if self.map_sync.peers.pending and not self._writing:
            self._writing.start(self._write_queued_peers())
        if self.ports.device_table.has_changed():
            await self._reconcile_ports()
        unresolved = self.datapath.maps["unresolved"]
        await neighbours.resolve_missing(self.netlink, unresolved)

    async def every_second(self) -> None:
        self.map_sync.set_clock(time.time())
        if self._port_problems:
            await self._reconcile_ports()
        self.apply_changes()
        for subject in census.Of:
            census.Census(self.datapath, subject).tidy(time.time())
        await self.losses.every_second(self.ports.topology.nics.values())

    async def sync(self) -> None:
        self.apply_changes()
        if 0 < self.map_sync.peers.pending <= _AWAITED_PEERS:
            await self._write_queued_peers(at_most=_AWAITED_PEERS)
        self.ports.examine_again()
        await self._reconcile_ports(is_thorough=True)
        await self._router.count_port_drops(self.netlink)
        await self.peer_routes.survey()
        used, to_peers = self.datapath.maps["used_hops"], self.peer_routes.hops
        await neighbours.confirm(self.netlink, used, to_peers)

    @property
    def problems(self) -> list[str]:
        problems = self._port_problems + self.losses.problems
        if self.map_sync.peers.pending and self._last_write_error.cause:
            problems.append(self._last_write_error.cause)
        if backlog := self.map_sync.backlog:
            problems.append(f"{backlog} records are not in force: a table is full")
        return problems + self._stop

    @property
    def faults(self) -> list[str]:
        """Returns those of its problems that keep it from forwarding at all."""
        return self._stop + [
            f"no {side.name.lower()} port is up, attached and sending"
            for side in (Side.INSIDE, Side.OUTSIDE)
            if not self.ports.serves(side, but=self.losses.refusing)
        ]

    @property
    def _stop(self) -> list[str]:
        grace = self._plan.forward_without_store
        if grace and time.monotonic() - self.map_sync.in_sync_at > grace:
            return [f"the router has stopped, after {grace} without the store"]
        return []

    async def status(self) -> dict[str, object]:
        await self._reconcile_ports(is_thorough=True)
        await self._router.count_port_drops(self.netlink)
        await self.peer_routes.survey()
        packets = router_metrics.by_direction(self.datapath.counters())
        return {
            "program_id": self.datapath.program.id,
            "ports": self.ports.describe(),
            "packets": packets,
            "lost_frames": self.losses.status,
            "queued_peers": self.map_sync.peers.pending,
            "unrouted_peers": self.peer_routes.unrouted,
        }

    async def _write_queued_peers(self, at_most: float = math.inf) -> None:
        peers = self.map_sync.peers
        with self._last_write_error.recording():
            while 0 < peers.pending <= at_most:
                try:
                    peers.work(time.time(), _SLICE)
                except OSError as error:
                    cause = f"cannot write a peer to the router's tables: {error}"
                    raise UserError(cause, "Check that the kernel has free memory") from None
                await asyncio.sleep(_PAUSE)

    async def _address_problems(self, *, is_due: bool) -> list[str]:
        """Listing the addresses of thousands of VLANs takes too long to do at every change."""
        if is_due or self._missing_addresses:
            self._missing_addresses = await health.address_problems(self._plan)
        return self._missing_addresses

    async def _reconcile_ports(self, *, is_thorough: bool = False) -> None:
        async with self._reconciling:
            try:
                problems = await self._router.reconcile_ports(self.netlink)
                problems += await self._address_problems(is_due=is_thorough)
            except (UserError, OSError, NetlinkError) as error:  # a problem has us try again
                problems = [f"cannot follow the ports: {error}"]
        for problem in set(problems) - set(self._port_problems):
            log.warning("%s", problem)
        self._port_problems = problems
