"""What `doctor` shares with the daemon's status and with a reload."""

import socket
import time
from collections.abc import Collection, Mapping

from pyroute2 import AsyncIPRoute

from apnactl.isp import dns_service
from apnactl.isp.config import AsConfig
from apnactl.isp.registry_socket import RegistrySocket
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.packet import dotted
from apnactl.router.neighbours import Hop
from apnactl.services import peers
from apnactl.services.authority import own_descriptor
from apnactl.store.store import Store
from apnactl.system import admin, metrics
from apnactl.system.clock import iso
from apnactl.system.config import ListenAddress

_EXPIRY_WARNING = 7 * 86400
_PEERS_NAMED = 10  # a link that goes down can take the routes to them all


async def local_addresses(netlink: AsyncIPRoute) -> set[str]:
    return {entry.get("local") async for entry in await netlink.addr("dump", family=socket.AF_INET)}


async def address_problems(netlink: AsyncIPRoute, config: AsConfig) -> list[str]:
    if str(config.inside_address) in await local_addresses(netlink):
        return []
    return [f"no interface has the inside_address {config.inside_address}: hosts cannot join"]


def expiring_descriptors(store: Store) -> list[str]:
    return [
        f"the descriptor of AS {dotted(known.aid)} expires at {iso(known.not_after)}"
        for known in (own_descriptor(store), *peers.trusted(store))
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


def listeners(config: AsConfig, roles: Collection[str]) -> dict[str, str | None]:
    """What a daemon holds, and lets go of when it reloads."""
    return {
        "metrics": str(config.metrics),
        "rs": f"{config.inside_address}:{config.registry_port}" if "rs" in roles else None,
        "dns": config.service_link.dns_device if "dns" in roles else None,
    }


async def check_listeners(netlink: AsyncIPRoute, config: AsConfig) -> None:
    """Raises what a start would, once the running daemon had let go of its own addresses."""
    wanted = listeners(config, ("rs", "dns"))
    try:
        held = admin.call(config.admin_socket, "listeners")
    except admin.NotRunningError:
        held = {}
    left_out = {role for role, it in held.items() if it is None}
    _try_metrics(config.metrics, ListenAddress(held["metrics"]) if held else None)
    if "rs" not in left_out and wanted["rs"] != held.get("rs"):
        RegistrySocket(config).close()
    if "dns" not in left_out:
        await dns_service.check_addresses(netlink, config, held.get("dns"))


def _try_metrics(wanted: ListenAddress, held: ListenAddress | None) -> None:
    """Where the daemon's own socket is in the way, only the address can be tried."""
    is_held = (
        held is not None
        and held.port == wanted.port
        and (held.host == wanted.host or "0.0.0.0" in (held.host, wanted.host))
    )
    try:
        socket.create_server((wanted.host, 0 if is_held else wanted.port)).close()
    except OSError as error:
        raise metrics.cannot_serve(wanted, error) from None
