"""Reading Linux's tables of links, addresses, neighbours, routes and rules while they change."""

import asyncio
import errno
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from struct import Struct
from typing import Any, Literal

from pyroute2 import AsyncIPRoute, NetlinkDumpInterrupted, NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK
from pyroute2.netlink.rtnl.marshal import MarshalRtnl

from apnactl.errors import UserError
from apnactl.linux import libc, links

_ATTEMPTS = 40
_PAUSE = 0.025
_UNFIT = 0x01 | 0x08  # IFA_F_TEMPORARY and IFA_F_DADFAILED
_RECEIVE_SIZE = 256 << 10  # what asyncio sets aside for each reply
_HEADER = Struct("=IHH8x")  # a message's length, type and flags
_CODE = Struct("=i")
_LINK_REQUEST = Struct("=B15xHHI")  # the family, and one attribute
_ADDRESS_REQUEST = Struct("=B7x")
_EXT_MASK = 29


async def dump(table: Literal["link", "addr", "neigh", "rule"], **match: int) -> list[Any]:
    if table == "link":
        body = _LINK_REQUEST.pack(match.get("family", 0), 8, _EXT_MASK, match.get("ext_mask", 0))
        found = await _retried(partial(_read_at_once, RTM_GETLINK, body))
    elif table == "addr":
        body = _ADDRESS_REQUEST.pack(match.get("family", 0))
        found = await _retried(partial(_read_at_once, RTM_GETADDR, body))
    else:
        return await _retried(partial(_read, table, match, strict_check=False))
    checked = match.keys() - {"ext_mask"}
    return [entry for entry in found if all(entry[key] == match[key] for key in checked)]


async def routes(family: int, **match: int) -> list[Any]:
    """Lists the matching routes. The kernel filters them, since there can be a million."""
    request = {"family": family, "dump_filter": None, **match}
    try:
        return await _retried(partial(_read, "route", request, strict_check=True))
    except NetlinkError as error:
        if error.code == errno.ENOENT:  # the table has never had a route
            return []
        raise


async def _read(table: str, match: Mapping[str, object], *, strict_check: bool) -> list[Any]:
    # On a socket of its own, since the rest of an abandoned dump stays queued for good.
    async with AsyncIPRoute(strict_check=strict_check) as netlink:
        return [entry async for entry in await getattr(netlink, table)("dump", **match)]


async def _read_at_once(kind: int, body: bytes) -> list[Any]:
    """Takes all replies before it decodes any.

    Any change spoils a dump, and thousands of VLANs never rest for as long as decoding takes.
    """
    replies: list[bytes] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        netlink.send(
            _HEADER.pack(_HEADER.size + len(body), kind, NLM_F_REQUEST | NLM_F_DUMP) + body
        )
        while not (replies and _ends_dump(replies[-1])):
            replies.append(netlink.recv(_RECEIVE_SIZE))
    entries, marshal = [], MarshalRtnl()
    for reply in replies:
        entries += [it for it in marshal.parse(reply) if not marshal.is_enough(it)]
        await asyncio.sleep(0)
    return entries


def _ends_dump(reply: bytes) -> bool:
    """Says whether this is a dump's last reply, and raises if the dump has failed."""
    at = 0
    while at < len(reply):
        length, kind, flags = _HEADER.unpack_from(reply, at)
        if flags & NLM_F_DUMP_INTR:
            raise NetlinkDumpInterrupted
        if kind in (NLMSG_DONE, NLMSG_ERROR):
            (code,) = _CODE.unpack_from(reply, at + _HEADER.size)
            if code < 0:
                raise NetlinkError(-code)
            return True
        at += length + -length % 4
    return False


async def _retried(read: Callable[[], Awaitable[list[Any]]]) -> list[Any]:
    """Reads a table, and starts again if Linux reports that it changed meanwhile."""
    for _ in range(_ATTEMPTS):
        with suppress(NetlinkDumpInterrupted):
            return await read()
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
