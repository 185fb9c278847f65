"""Checks of a router's address and routes, which `doctor` and the daemon's status report."""

import socket
from collections.abc import Collection, Mapping
from ipaddress import IPv4Address

from apnactl.linux import rtnetlink
from apnactl.router.neighbours import Hop
from apnactl.wire.packet import dotted

_PEERS_NAMED = 10  # when a link goes down, every peer can lose its route


async def address_problems(inside_address: IPv4Address) -> list[str]:
    if str(inside_address) in await rtnetlink.ipv4_addresses():
        return []
    return [f"no interface has the inside_address {inside_address}: hosts cannot join"]


def route_problem(hop: Hop | None, ports: Collection[str], side: str) -> str | None:
    device = dict(socket.if_nameindex()).get(hop[0]) if hop else None
    if device is None:
        return "there is no route to it"
    return None if device in ports else f"its route leads by {device}, which is no {side} port"


def unrouted_peers(outside: Collection[str], hops: Mapping[int, Hop | None]) -> list[str]:
    found = [
        f"peer {dotted(aid)}: {problem}"
        for aid, hop in sorted(hops.items())
        if (problem := route_problem(hop, outside, "outside"))
    ]
    if (more := len(found) - _PEERS_NAMED) > 0:
        found[_PEERS_NAMED:] = [f"{more} more peers have no route by an outside port"]
    return found
