"""Putting a router in place on this machine, and taking it away."""

import time
from dataclasses import dataclass
from typing import Any, Self

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.protocol.encapsulation import MAX_OVERHEAD
from apnactl.router import ports, service_link
from apnactl.router.datapath import Datapath, Pins
from apnactl.router.follower import Follower, Wiring
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan
from apnactl.store.store import Store
from apnactl.system import links


@dataclass
class Router:
    plan: RouterPlan
    datapath: Datapath
    follower: Follower

    @classmethod
    async def install(cls, netlink: AsyncIPRoute, plan: RouterPlan, store: Store) -> Self:
        """Fills new tables from the store, and only then lets packets at them.

        A program from an earlier run forwards until that moment. So a cold start, a restart and
        an upgrade are one procedure, and in none of them is a revocation ever absent.
        """
        sides = {links.index_of(name): side for name, side in plan.ports.items()}
        for link in await _links(netlink):
            if link["index"] in sides:
                ports.refuse_foreign_program(link)
        await service_link.find(netlink, plan)  # it may be another router's, and so may the ports

        pins = Pins(plan.run_dir)
        datapath = pins.stage(plan.sizes)
        service_index = await service_link.ensure(netlink, plan)
        sides[service_index] = Side.INSIDE
        wiring = Wiring(int(plan.inside_address), service_index, sides)
        follower = Follower(store, datapath, wiring)
        follower.set_clock(time.time())
        follower.catch_up(time.time())
        if follower.backlog:
            raise UserError(
                f"{follower.backlog} of the store's records do not fit the router's tables",
                "Raise the sizes in `tables` in the configuration",
            )

        earlier = await _links_of_earlier_run(netlink, plan, pins)
        ours = [link for link in await _links(netlink) if link["index"] in sides]
        await ports.attach(netlink, [(it, datapath.programs[sides[it["index"]]]) for it in ours])
        for link in earlier:
            if link["index"] not in sides:  # it would go on with tables that nobody updates
                await ports.detach(netlink, link)
        pins.commit()
        return cls(plan, datapath, follower)

    async def port_problems(self, netlink: AsyncIPRoute) -> list[str]:
        found = {link.get("ifname"): link for link in await _links(netlink)}
        needed_mtu = self.plan.max_packet + MAX_OVERHEAD
        problems = []
        for name, side in (self.plan.ports | {self.plan.service_link.name: Side.INSIDE}).items():
            link = found.get(name)
            if link is None or ports.program_id(link) != self.datapath.programs[side].id:
                problems.append(f"{name} no longer runs the router's program: restart the daemon")
            elif (mtu := link.get("mtu")) < needed_mtu:
                problems.append(
                    f"{name} has MTU {mtu}: raise it to {needed_mtu}, or lower max_packet"
                )
        return problems


async def remove(netlink: AsyncIPRoute, plan: RouterPlan) -> list[str]:
    """Returns the interfaces that had the program."""
    pins = Pins(plan.run_dir)
    attached = await _links_of_earlier_run(netlink, plan, pins)
    for link in attached:
        await ports.detach(netlink, link)
    if pair := await service_link.find(netlink, plan):
        await netlink.link("del", index=pair["index"])
    pins.remove()
    return [link.get("ifname") for link in attached]


async def _links(netlink: AsyncIPRoute) -> list[Any]:
    return [link async for link in await netlink.link("dump")]


async def _links_of_earlier_run(netlink: AsyncIPRoute, plan: RouterPlan, pins: Pins) -> list[Any]:
    """Pins are lost with the mount namespace that they were made in, so the ports count too."""
    maps_by_link = [(link, ports.our_maps(link)) for link in await _links(netlink)]
    named = {*plan.ports, plan.service_link.name}
    ours = {map_id for link, maps in maps_by_link if link.get("ifname") in named for map_id in maps}
    if previous := pins.current():
        with previous:
            ours |= previous.programs[Side.INSIDE].map_ids
    return [link for link, maps in maps_by_link if maps & ours]
