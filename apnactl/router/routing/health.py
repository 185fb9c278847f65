"""Checks of a router's address and routes, which `doctor` and the daemon's status report."""

from collections.abc import Mapping

from apnactl.linux import rtnetlink
from apnactl.router.plan import RouterPlan
from apnactl.router.routing.routes import Route
from apnactl.wire.packet import dotted

_PEERS_NAMED = 10  # when a link goes down, every peer can lose its route


async def address_problems(plan: RouterPlan) -> list[str]:
    """Names each inside address that the machine lacks. The AID may only stand in for one."""
    is_stand_in = plan.inside_address6 and plan.inside_address == plan.aid
    wanted = {
        "inside_address": None if is_stand_in else plan.inside_address,
        "inside_address6": plan.inside_address6,
    }
    return [
        f"no interface has the {key} {address}: hosts cannot join"
        for key, address in wanted.items()
        if address and not await rtnetlink.has_address(address)
    ]


def unrouted_peers(routes: Mapping[int, Route]) -> list[str]:
    found = [
        f"peer {dotted(aid)}: {'for some flows, ' if route.hops else ''}{route.problem}"
        for aid, route in sorted(routes.items())
        if route.problem
    ]
    if (more := len(found) - _PEERS_NAMED) > 0:
        found[_PEERS_NAMED:] = [f"{more} more peers have no route by an outside port"]
    return found
