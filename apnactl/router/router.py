"""Installing a router on this machine, keeping it attached to its ports, and removing it."""

import logging
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.router import bpf, ports, service_link
from apnactl.router.datapath import Datapath, Pins
from apnactl.router.plan import RouterPlan
from apnactl.router.ports import AttachedPrograms, all_links
from apnactl.router.sync import MapSync
from apnactl.store.store import Store
from apnactl.wire.encapsulation import MAX_OVERHEAD

log = logging.getLogger(__name__)

_RUNNING = 0x40


@dataclass
class Router:
    plan: RouterPlan
    datapath: Datapath
    map_sync: MapSync
    port_drops: Counter[str] = field(default_factory=Counter)  # by side, as the drivers count them

    @classmethod
    async def install(cls, netlink: AsyncIPRoute, plan: RouterPlan, store: Store) -> Self:
        """Fills new tables from the store, and only then attaches the program that uses them.

        Any earlier program forwards until that moment. A cold start, a restart and an upgrade are
        therefore one procedure, and a revocation is never missing during any of them.
        """
        pins = Pins(plan.run_dir)
        with ExitStack() as handles:
            previous = await find(plan)
            attached = _attached(handles, plan, previous)
            router = cls(plan, *await _prepare(plan, store, attached, previous, "staged"))
            await service_link.ensure(netlink, plan)
            links = await all_links()
            await ports.attach(netlink, attached, router._configure_ports(links))
            for name, link in links.items():  # it would go on with tables that nobody updates
                if name not in plan.all_ports and attached.runs(link, previous):
                    await ports.detach(netlink, attached, link)
        pins.commit()
        # Only now, since the earlier program looked up its routes by way of its own link.
        await service_link.remove(netlink, plan, but=plan.service_link.name)
        return router

    async def reconcile_ports(self, netlink: AsyncIPRoute) -> list[str]:
        """Attaches to ports that have appeared or lost the program, and returns any problems."""
        links, problems = await all_links(), []
        with AttachedPrograms(self.plan.aid, self.datapath) as attached:
            for link, program in self._configure_ports(links):
                if ports.program_id(link) != program.id:
                    try:
                        attached.check_usable(link)
                        await ports.attach(netlink, attached, [(link, program)])
                        log.info("attached to %s", link.get("ifname"))
                    except UserError as error:
                        problems.append(str(error))
        try:
            await service_link.reconcile(netlink, self.plan, links.get(self.plan.service_link.name))
        except (OSError, NetlinkError) as error:
            problems.append(f"cannot set up {self.plan.service_link.name}: {error}")
        self.port_drops.clear()
        for name, side in self.plan.all_ports.items():
            if problem := port_problem(self.plan, name, links.get(name)):
                problems.append(problem)
            if name in links:
                counts = links[name].get("stats64")
                self.port_drops[side.name.lower()] += counts["rx_dropped"] + counts["tx_dropped"]
        return problems

    def _configure_ports(self, links: dict[str, Any]) -> list[tuple[Any, bpf.Program]]:
        """Writes the ports into the settings, and returns each link with its program."""
        present = [
            (links[name], side) for name, side in self.plan.all_ports.items() if name in links
        ]
        service = links.get(self.plan.service_link.name)
        self.map_sync.set_ports(
            {link["index"]: side for link, side in present}, service["index"] if service else 0
        )
        return [(link, self.datapath.programs[side]) for link, side in present]


def port_problem(plan: RouterPlan, name: str, link: Any) -> str | None:
    needed_mtu = plan.max_packet + MAX_OVERHEAD
    if link is None:
        if name == plan.service_link.name:
            return f"{name} is gone: run `apnactl router reload`"
        return f"{name} is gone: it is used again when it is back"
    if not link["flags"] & _RUNNING:
        return f"{name} is down"
    if (mtu := link.get("mtu")) < needed_mtu:
        return f"{name} has MTU {mtu}: raise it to {needed_mtu}, or lower max_packet"
    return None


async def find(plan: RouterPlan) -> Datapath | None:
    """Returns the datapath that is running, if any.

    It looks at the ports as well as the pins, because pins are lost with the mount namespace that
    they were made in.
    """
    links = [link for name, link in (await all_links()).items() if name in plan.all_ports]
    with ExitStack() as handles:
        pinned = Pins(plan.run_dir).current()
        attached = _attached(handles, plan, pinned)
        if pinned and pinned.aid != plan.aid:
            raise UserError(
                f"{plan.run_dir} holds the router of AS {pinned.aid}",
                "Choose another `run_dir`, or detach with that AS's `aid`",
            )
        ids = {program.id for link in links if (program := attached.ours_on(link))}
        if not ids or any(attached.runs(link, pinned) for link in links):
            return Pins(plan.run_dir).current()
    return Datapath.of(map(bpf.Program.with_id, ids))


async def dry_run(plan: RouterPlan, store: Store) -> None:
    """Raises any error that `install` would raise before it attaches, and changes nothing."""
    with ExitStack() as handles:
        handles.callback(Pins(plan.run_dir).discard, "trial")
        previous = await find(plan)
        attached = _attached(handles, plan, previous)
        handles.enter_context((await _prepare(plan, store, attached, None, "trial"))[0])


async def remove(netlink: AsyncIPRoute, plan: RouterPlan) -> list[str]:
    """Detaches and unpins the router, and returns the interfaces that had the program."""
    previous = await find(plan)
    for other in await others_on_ports(plan, previous):
        log.warning("%s, which is left alone", other)
    with previous or ExitStack(), AttachedPrograms(plan.aid, previous) as attached:
        had = {
            name: link
            for name, link in (await all_links()).items()
            if attached.runs(link, previous) or (name in plan.all_ports and attached.ours_on(link))
        }
        for link in had.values():
            await ports.detach(netlink, attached, link)
    await service_link.remove(netlink, plan)
    Pins(plan.run_dir).remove()
    return list(had)


async def others_on_ports(plan: RouterPlan, own: Datapath | None = None) -> list[str]:
    """Describes each port of this plan that runs the router of another AS."""
    links = [link for name, link in (await all_links()).items() if name in plan.all_ports]
    with AttachedPrograms(plan.aid, own) as attached:
        return list(filter(None, map(attached.other_router_on, links)))


def _attached(handles: ExitStack, plan: RouterPlan, datapath: Datapath | None) -> AttachedPrograms:
    if datapath:
        handles.enter_context(datapath)
    return handles.enter_context(AttachedPrograms(plan.aid, datapath))


async def _prepare(
    plan: RouterPlan,
    store: Store,
    attached: AttachedPrograms,
    previous: Datapath | None,
    name: str,
) -> tuple[Datapath, MapSync]:
    for port, link in (await all_links()).items():
        if port in plan.ports:
            attached.check_usable(link)
    await service_link.find(plan)  # it may be another router's, and so may the ports
    datapath = Pins(plan.run_dir).stage(plan, previous, name)
    map_sync = MapSync(store, datapath, plan)
    map_sync.set_clock(time.time())
    map_sync.catch_up(time.time())
    if map_sync.backlog:
        raise UserError(
            f"{map_sync.backlog} of the store's records do not fit the router's tables",
            "Raise the sizes in `tables` in the configuration",
        )
    return datapath, map_sync
