"""Checks of a router's address and routes, which `doctor` and the daemon's status report."""

from collections.abc import Mapping
from ipaddress import IPv4Address

from apnactl.linux import rtnetlink
from apnactl.router.routes import Route
from apnactl.wire.packet import dotted

_PEERS_NAMED = 10  # when a link goes down, every peer can lose its route


async def address_problems(inside_address: IPv4Address) -> list[str]:
    if str(inside_address) in await rtnetlink.ipv4_addresses():
        return []
    return [f"no interface has the inside_address {inside_address}: hosts cannot join"]


def unrouted_peers(routes: Mapping[int, Route]) -> list[str]:
    found = [
        f"peer {dotted(aid)}: {'for some flows, ' if route.hops else ''}{route.problem}"
        for aid, route in sorted(routes.items())
        if route.problem
    ]
    if (more := len(found) - _PEERS_NAMED) > 0:
        found[_PEERS_NAMED:] = [f"{more} more peers have no route by an outside port"]
    return found
