"""Installing a router on this machine, and removing it."""

import logging
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Self

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.linux.devices import Device, all_devices
from apnactl.router.interfaces import attachment, losses, ports, service_link
from apnactl.router.interfaces.attachment import AttachedPrograms
from apnactl.router.interfaces.losses import LossWatch
from apnactl.router.interfaces.port_drops import PortDrops
from apnactl.router.interfaces.ports import Ports
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan
from apnactl.router.program import bpf
from apnactl.router.program.datapath import Datapath, Pins
from apnactl.router.tables.sync import MapSync
from apnactl.runtime.daemon import uninterrupted
from apnactl.store.store import Store

log = logging.getLogger(__name__)


@dataclass
class Router:
    plan: RouterPlan
    datapath: Datapath
    map_sync: MapSync
    ports: Ports
    losses: LossWatch
    port_drops: PortDrops = field(default_factory=PortDrops)

    @classmethod
    async def install(cls, netlink: AsyncIPRoute, plan: RouterPlan, store: Store) -> Self:
        """Fills new tables from the store, and only then attaches the program that uses them.

        Any earlier program forwards until that moment. A cold start, a restart and an upgrade are
        therefore one procedure, and a revocation is never missing during any of them.
        """
        with ExitStack() as handles:
            if previous := await find(plan):
                handles.enter_context(previous)
            datapath, map_sync = await _prepare(plan, store, previous, is_trial=False)
            await service_link.ensure(netlink, plan, await all_devices())
            watch = LossWatch(datapath, losses.trace(datapath, Pins(plan.run_dir)))
            router = cls(plan, datapath, map_sync, Ports(plan, datapath, map_sync), watch)
            # A daemon without CAP_SYS_ADMIN cannot replace a program that was left unpinned.
            await uninterrupted(router._take_over(netlink, previous))
        # Only now, since the earlier program may have used links of other names.
        await service_link.remove(netlink, plan, await all_devices(), but_own=True)
        return router

    async def _take_over(self, netlink: AsyncIPRoute, previous: Datapath | None) -> None:
        await self.reconcile_ports(netlink, previous)
        if previous and self.ports.has_failed:  # where it stays, it would miss every revocation
            previous.stop()
        Pins(self.plan.run_dir).commit()

    async def reconcile_ports(
        self, netlink: AsyncIPRoute, previous: Datapath | None = None
    ) -> list[str]:
        """Takes up every change of the ports and the routing rules, and returns any problems."""
        return await self.ports.reconcile(netlink, previous)

    async def count_port_drops(self, netlink: AsyncIPRoute) -> None:
        sides: dict[Device, Side] = {}
        for port in self.ports.topology.ports:
            for nic, *_ in port.paths:
                sides[nic] = port.side if sides.get(nic, port.side) == port.side else Side.BOTH
        await self.port_drops.update(netlink, sides)


async def find(plan: RouterPlan) -> Datapath | None:
    """Returns the datapath that is running, if any.

    It looks at the ports as well as the pins, because pins are lost with the mount namespace that
    they were made in.
    """
    devices = _possible_carriers(plan, await all_devices())
    with ExitStack() as handles:
        if pinned := Pins(plan.run_dir).current():
            handles.enter_context(pinned)
        attached = handles.enter_context(AttachedPrograms(plan.aid, pinned))
        if pinned and pinned.aid != plan.aid:
            raise UserError(
                f"{plan.run_dir} holds the router of AS {pinned.aid}",
                "Choose another `run_dir`, or detach with that AS's `aid`",
            )
        ids = {program.id for device in devices if (program := attached.ours_on(device))}
        if not ids or any(attached.runs(device, pinned) for device in devices):
            return Pins(plan.run_dir).current()
    return Datapath.of(map(bpf.Program.with_id, ids))


async def dry_run(plan: RouterPlan, store: Store) -> None:
    """Raises any error that `install` would raise before it attaches, and changes nothing."""
    with ExitStack() as handles:
        handles.callback(Pins(plan.run_dir).discard, "trial")
        if previous := await find(plan):
            handles.enter_context(previous)
        handles.enter_context((await _prepare(plan, store, previous, is_trial=True))[0])


async def remove(netlink: AsyncIPRoute, plan: RouterPlan) -> list[str]:
    """Detaches and unpins the router, and returns the interfaces that had the program."""
    previous, devices = await find(plan), await all_devices()
    for other in await others_on_ports(plan, previous):
        log.warning("%s, which is left alone", other)
    with previous or ExitStack(), AttachedPrograms(plan.aid, previous) as attached:
        carriers = _possible_carriers(plan, devices)
        had = [
            device
            for device in devices.values()
            if attached.runs(device, previous) or (device in carriers and attached.ours_on(device))
        ]
        for device in reversed(had):  # Linux wants a VLAN's program gone before that of its NIC
            await attachment.detach(attached, device)
    await service_link.remove(netlink, plan, devices)
    Pins(plan.run_dir).remove()
    return [device.name for device in had]


async def others_on_ports(plan: RouterPlan, own: Datapath | None = None) -> list[str]:
    """Describes each port of this plan that runs the router of another AS."""
    devices = _possible_carriers(plan, await all_devices())
    with AttachedPrograms(plan.aid, own) as attached:
        return list(filter(None, map(attached.other_router_on, devices)))


def _possible_carriers(plan: RouterPlan, devices: Mapping[int, Device]) -> list[Device]:
    """Returns the ports, their NICs and the services' link, as far as they have a program."""
    found = ports.resolve(plan, devices)
    related = {*found.nics, *(port.device.ifindex for port in found.ports)}
    return [
        device
        for device in devices.values()
        if device.program_id
        and (device.ifindex in related or device.name == plan.service_link.name)
    ]


async def _prepare(
    plan: RouterPlan, store: Store, previous: Datapath | None, *, is_trial: bool
) -> tuple[Datapath, MapSync]:
    devices = await all_devices()
    ports.check_named(plan, devices)
    with AttachedPrograms(plan.aid, previous) as attached:
        ports.check_usable(ports.resolve(plan, devices), attached)
    service_link.find(plan, devices, plan.service_link.name)  # it may be another router's
    pins = Pins(plan.run_dir)
    datapath = pins.stage(plan, None, "trial") if is_trial else pins.stage(plan, previous)
    map_sync = MapSync(store, datapath, plan)
    map_sync.set_clock(time.time())
    map_sync.catch_up(time.time())
    if map_sync.backlog:
        raise UserError(
            f"{map_sync.backlog} of the store's records do not fit the router's tables",
            "Raise the sizes in `tables` in the configuration",
        )
    if not is_trial:
        map_sync.peers.take_over(previous, time.time())
        map_sync.catch_up(time.time())
    return datapath, map_sync
