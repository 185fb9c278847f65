"""Tells the bridges of this machine's containers and virtual machines from its uplinks."""

from contextlib import suppress
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import links, nftables, rtnetlink

ANYWHERE = "192.0.2.1"

_ANYWHERE6 = "2001:db8::1"
_GUEST_PORTS = {"veth", "tun", "dummy"}  # libvirt gave each bridge a dummy


class Survey(NamedTuple):
    guests: list[str]  # bridges with nothing but guests behind them
    outward: list[str]  # other bridges, and the interfaces of the default routes


async def survey() -> Survey:
    entries = await rtnetlink.dump("link")
    kinds = {it["index"]: it.get(("linkinfo", "kind")) for it in entries}
    bridges = {index for index, kind in kinds.items() if kind == "bridge"}
    outward = {it.get("master") for it in entries if kinds[it["index"]] not in _GUEST_PORTS}
    async with AsyncIPRoute() as netlink:
        for far_away in (ANYWHERE, _ANYWHERE6):
            with suppress(NetlinkError):  # there is no default route
                (route,) = await netlink.route(
                    "get", dst=far_away, family=links.family_of(far_away)
                )
                outward.add(route.get("oif"))
    names = {it["index"]: it.get("ifname") for it in entries if nftables.can_name(it.get("ifname"))}
    return Survey(
        sorted(names[it] for it in names.keys() & bridges - outward),
        sorted(names[it] for it in names.keys() & outward),
    )
