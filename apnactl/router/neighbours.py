"""Keeps next hops in Linux's neighbour table, which XDP reads but never causes to be filled."""

import contextlib
import itertools
import socket
from collections.abc import Iterable

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.protocol.packet import dotted
from apnactl.router import bpf, layout

_NTF_USE = 0x01
_NUD_STATIC = 0x40 | 0x80  # needs no ARP, or was entered by the operator


async def resolve_missing(netlink: AsyncIPRoute, unresolved: bpf.Map) -> None:
    """Those for whose lack the program dropped a packet."""
    keys = list(itertools.islice(unresolved, unresolved.capacity))
    for key in keys:
        unresolved.delete(key)
    missing = map(layout.NEIGHBOUR.unpack, keys)
    await _use(netlink, {(hop["ifindex"], dotted(hop["address"])) for hop in missing})


async def refresh_towards(netlink: AsyncIPRoute, destinations: Iterable[int]) -> None:
    """So that the first packet to a peer finds its next hop, and a changed one is noticed."""
    hops = set()
    for destination in map(dotted, list(destinations)):
        with contextlib.suppress(NetlinkError):  # no route, which the program counts
            (route,) = await netlink.route("get", dst=destination)
            hops.add((route.get("oif"), route.get("gateway") or destination))
    await _use(netlink, hops)


async def _use(netlink: AsyncIPRoute, hops: set[tuple[int, str]]) -> None:
    """Has Linux do what it would if it were sending to them itself."""
    if not hops:
        return
    async for known in await netlink.neigh("dump", family=socket.AF_INET):
        if known["state"] & _NUD_STATIC:  # being used this way would end its permanence
            hops.discard((known["ifindex"], known.get("dst")))
    for ifindex, address in hops:
        with contextlib.suppress(NetlinkError):  # the interface is gone
            await netlink.neigh("replace", ifindex=ifindex, dst=address, flags=_NTF_USE, state=0)
