"""Keeps next hops in Linux's neighbour table. XDP reads that table, but triggers no ARP or NDP."""

import contextlib
import itertools
import socket
from collections.abc import Iterable
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import rtnetlink
from apnactl.router import layout
from apnactl.router.program import bpf

_NTF_USE = 0x01
_NTF_EXT_LEARNED = 0x10
_NTF_ROUTER = 0x80
_NTF_EXT_MANAGED = 0x01  # among the extended flags
_NUD_PROBE = 0x10
_NUD_REACHABLE = 0x02
_NUD_KNOWN = _NUD_REACHABLE | 0x04 | 0x08  # or stale, or delayed
_NUD_STATIC = 0x40 | 0x80  # needs no ARP, or was entered by the operator

Hop = tuple[int, str]


async def resolve_missing(netlink: AsyncIPRoute, unresolved: bpf.Map) -> None:
    """Resolves the next hops whose missing address made the program drop a packet."""
    await _probe_or_resolve(netlink, _drain(unresolved))


async def confirm(netlink: AsyncIPRoute, used: bpf.Map, to_peers: Iterable[Hop]) -> None:
    """Probes the next hops that were used, and those towards peers.

    A changed link-layer address is so noticed, and the first packet to a peer finds its next hop
    resolved.
    """
    await _probe_or_resolve(netlink, _drain(used) | set(to_peers))


async def probe(netlink: AsyncIPRoute, hop: Hop) -> None:
    await _ask(netlink, hop, await _entry(netlink, hop))


async def has_answered(netlink: AsyncIPRoute, hop: Hop) -> bool:
    """Says whether the latest probe was answered. A hop that we may not probe counts as such."""
    entry = await _entry(netlink, hop)
    if entry and _is_managed_externally(entry):
        return is_resolved(entry["state"])
    return bool(entry and entry["state"] & (_NUD_REACHABLE | _NUD_STATIC))


async def states() -> dict[Hop, int]:
    return {hop: entry["state"] for hop, entry in (await _entries()).items()}


def is_resolved(state: int) -> bool:
    return bool(state & (_NUD_KNOWN | _NUD_PROBE | _NUD_STATIC))


async def _entry(netlink: AsyncIPRoute, hop: Hop) -> Any:
    with contextlib.suppress(NetlinkError):  # Linux has none
        return (await netlink.neigh("get", ifindex=hop[0], dst=hop[1]))[0]
    return None


async def _entries() -> dict[Hop, Any]:
    entries = await rtnetlink.dump("neigh", family=socket.AF_UNSPEC)
    return {(entry["ifindex"], entry.get("dst")): entry for entry in entries}


def _is_managed_externally(entry: Any) -> bool:
    """Returns whether a routing daemon manages the entry. Replacing it would clear that flag."""
    extended = entry.get("NDA_FLAGS_EXT") or 0
    return bool(entry["flags"] & _NTF_EXT_LEARNED or extended & _NTF_EXT_MANAGED)


def _drain(table: bpf.Map) -> set[Hop]:
    keys = list(itertools.islice(table, table.capacity))
    for key in keys:
        table.delete(key)
    return set(map(hop_of, keys))


def hop_of(neighbour: bytes) -> Hop:
    ifindex, family, address = layout.NEIGHBOUR.unpack(neighbour).values()
    return ifindex, socket.inet_ntop(family, address[:4] if family == socket.AF_INET else address)


async def _probe_or_resolve(netlink: AsyncIPRoute, hops: set[Hop]) -> None:
    known = await _entries() if hops else {}
    for hop in hops:
        await _ask(netlink, hop, known.get(hop))


async def _ask(netlink: AsyncIPRoute, hop: Hop, entry: Any) -> None:
    """Probes a known next hop, which stays in use meanwhile, and resolves any other."""
    state = entry["state"] if entry else 0
    if state & (_NUD_STATIC | _NUD_PROBE) or (entry and _is_managed_externally(entry)):
        return
    if entry and state & _NUD_KNOWN:
        request = {"state": _NUD_PROBE, "flags": entry["flags"] & _NTF_ROUTER}
    else:
        request = {"state": 0, "flags": _NTF_USE}
    with contextlib.suppress(NetlinkError):  # the interface is gone
        await netlink.neigh("replace", ifindex=hop[0], dst=hop[1], **request)
