"""What both the daemon's status and `doctor` look for."""

import socket
import time

from pyroute2 import AsyncIPRoute

from apnactl.isp.config import AsConfig
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.packet import dotted
from apnactl.services import peers
from apnactl.services.authority import own_descriptor
from apnactl.store.store import Store
from apnactl.system.clock import iso

_EXPIRY_WARNING = 7 * 86400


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
