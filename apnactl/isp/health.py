"""The problems of an AS that both `doctor` and the daemon's status name."""

import socket
import time
from collections.abc import Collection, Mapping

from apnactl.base.clock import seconds_until
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import trust
from apnactl.isp.config import AsConfig
from apnactl.linux import rtnetlink
from apnactl.router.neighbours import Hop
from apnactl.runtime.clock import iso
from apnactl.store.store import Store
from apnactl.wire.packet import dotted

_EXPIRY_WARNING = 7 * 86400
_PEERS_NAMED = 10  # a link that goes down can take the routes to them all


async def address_problems(config: AsConfig) -> list[str]:
    if str(config.inside_address) in await rtnetlink.ipv4_addresses():
        return []
    return [f"no interface has the inside_address {config.inside_address}: hosts cannot join"]


def expiring_descriptors(store: Store) -> list[str]:
    return [
        f"the descriptor of AS {dotted(known.aid)} expires at {iso(known.not_after)}"
        for known in (own_descriptor(store), *trust.trusted(store))
        if seconds_until(known.not_after, time.time()) < _EXPIRY_WARNING
    ]


def route_problem(hop: Hop | None, ports: Collection[str], side: str) -> str | None:
    device = dict(socket.if_nameindex()).get(hop[0]) if hop else None
    if device is None:
        return "there is no route to it"
    return None if device in ports else f"its route leads by {device}, which is no {side} port"


def unrouted_peers(config: AsConfig, hops: Mapping[int, Hop | None]) -> list[str]:
    found = [
        f"peer {dotted(aid)}: {problem}"
        for aid, hop in sorted(hops.items())
        if (problem := route_problem(hop, config.outside, "outside"))
    ]
    if (more := len(found) - _PEERS_NAMED) > 0:
        found[_PEERS_NAMED:] = [f"{more} more peers have no route by an outside port"]
    return found
