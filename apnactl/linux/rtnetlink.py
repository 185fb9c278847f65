"""Reading Linux's tables of links, addresses, neighbours, routes and rules while they change."""

import asyncio
import errno
import socket
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

from pyroute2 import AsyncIPRoute, NetlinkDumpInterrupted, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import libc, links

_ATTEMPTS = 40
_PAUSE = 0.025
_UNFIT = 0x01 | 0x08  # IFA_F_TEMPORARY and IFA_F_DADFAILED
_RECEIVE_SIZE = 256 << 10  # what asyncio sets aside for each reply


async def dump(table: Literal["link", "addr", "neigh", "rule"], **match: int) -> list[Any]:
    return await _dump(table, match, strict_check=False)


async def routes(family: int, **match: int) -> list[Any]:
    """Lists the matching routes. The kernel filters them, since there can be a million."""
    try:
        return await _dump("route", {"family": family, "dump_filter": None, **match}, True)
    except NetlinkError as error:
        if error.code == errno.ENOENT:  # the table has never had a route
            return []
        raise


async def _dump(table: str, match: Mapping[str, object], strict_check: bool) -> list[Any]:
    """Dumps a table, and starts again if Linux reports that it changed meanwhile."""
    for _ in range(_ATTEMPTS):
        # On a socket of its own, since the rest of an abandoned dump stays queued for good.
        with suppress(NetlinkDumpInterrupted):
            async with AsyncIPRoute(strict_check=strict_check) as netlink:
                return [entry async for entry in await getattr(netlink, table)("dump", **match)]
        await asyncio.sleep(_PAUSE)
    raise UserError(
        "this machine's interfaces keep changing while they are listed",
        "Try again when fewer of them come and go",
    )


async def ipv4_addresses(interface: str | None = None) -> list[str]:
    match = {"index": links.index_of(interface)} if interface else {}
    return [entry.get("local") for entry in await dump("addr", family=socket.AF_INET, **match)]


async def ipv6_addresses(interface: str | None = None) -> list[str]:
    """Returns the lasting addresses of global scope, which unique local ones have too."""
    match = {"index": links.index_of(interface)} if interface else {}
    return [
        entry.get("local") or entry.get("address")
        for entry in await dump("addr", family=socket.AF_INET6, **match)
        if entry["family"] == socket.AF_INET6 and not (entry["scope"] or entry["flags"] & _UNFIT)
    ]


async def has_address(address: object) -> bool:
    listed = ipv6_addresses if ":" in str(address) else ipv4_addresses
    return str(address) in await listed()


def prepare_to_poll() -> None:
    """Keeps netlink's buffers off the heap, which they would grow while they await collection."""
    libc.map_blocks_from(_RECEIVE_SIZE)
