"""Reading Linux's tables of links, addresses, neighbours and rules while they change."""

import asyncio
import socket
from contextlib import suppress
from typing import Any, Literal

from pyroute2 import AsyncIPRoute, NetlinkDumpInterrupted

from apnactl.errors import UserError
from apnactl.system import libc, links

_ATTEMPTS = 40
_PAUSE = 0.025
_RECEIVE_SIZE = 256 << 10  # what asyncio sets aside for each reply


async def dump(table: Literal["link", "addr", "neigh", "rule"], **match: int) -> list[Any]:
    """Linux flags a dump during which the table changed, and then it must be taken anew."""
    for _ in range(_ATTEMPTS):
        # On a socket of its own, since the rest of an abandoned dump stays queued for good.
        with suppress(NetlinkDumpInterrupted):
            async with AsyncIPRoute() as netlink:
                return [entry async for entry in await getattr(netlink, table)("dump", **match)]
        await asyncio.sleep(_PAUSE)
    raise UserError(
        "this machine's interfaces keep changing while they are listed",
        "Try again when fewer of them come and go",
    )


async def ipv4_addresses(interface: str | None = None) -> list[str]:
    match = {"index": links.index_of(interface)} if interface else {}
    return [entry.get("local") for entry in await dump("addr", family=socket.AF_INET, **match)]


def prepare_to_poll() -> None:
    """Replies linger in pyroute2's cycles. On the heap, they would push its end out for hours."""
    libc.map_blocks_from(_RECEIVE_SIZE)
