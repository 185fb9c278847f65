"""`apnactl ap run --mode bridge`: clients share a link to the AS, and cannot reach each other."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.ap.config import ApConfig
from apnactl.errors import UserError
from apnactl.system import admin, daemon, files, links, metrics, rtnetlink

_OUR_GROUP = 9754  # marks the bridge; an alias cannot be given in the step that makes it


async def run(config: ApConfig) -> None:
    ports = dict.fromkeys(config.inside, True) | {str(config.outside): False}  # is it isolated?
    problems: list[str] = []

    def status() -> dict[str, object]:
        sides = {"inside": config.inside, "outside": config.outside}
        return {"mode": "bridge", **sides, "problems": problems}

    async with AsyncExitStack() as stack:
        stack.enter_context(config.lock())
        files.private_directory(config.run_dir)
        rtnetlink.prepare_to_poll()
        netlink = await stack.enter_async_context(AsyncIPRoute())
        for port in ports:
            await _check_unused(netlink, port, config.bridge)
        await stack.enter_async_context(metrics.serving(config.metrics, lambda: problems))
        bridge = await stack.enter_async_context(_bridge(netlink, config.bridge))
        problems += await _tend(netlink, bridge, ports)
        await stack.enter_async_context(admin.serving(config.admin_socket, {"status": status}))
        daemon.announce_ready(f"the bridge {config.bridge} is ready")
        while True:
            await asyncio.sleep(1)
            problems[:] = await _tend(netlink, bridge, ports)


async def _check_unused(netlink: AsyncIPRoute, port: str, bridge: str) -> None:
    (link,) = await netlink.link("get", index=links.index_of(port))
    if link.get("master") and (master := socket.if_indextoname(link.get("master"))) != bridge:
        raise UserError(f"{port} is a port of {master}", "Take it out of that first")
    for address in await rtnetlink.ipv4_addresses(port):
        raise UserError(
            f"{port} has the address {address}, which a bridge would cut off",
            "Remove it, and reach this machine by another interface",
        )


@asynccontextmanager
async def _bridge(netlink: AsyncIPRoute, name: str) -> AsyncIterator[int]:
    """It takes over the one that a daemon which was killed has left."""
    if name not in dict(socket.if_nameindex()).values():
        try:
            await netlink.link("add", ifname=name, kind="bridge", group=_OUR_GROUP)
        except NetlinkError as error:
            cause = f"cannot make the bridge {name}: {os.strerror(error.code)}"
            raise UserError(cause, "Check that the kernel has the module `bridge`") from None
    (link,) = await netlink.link("get", index=(index := links.index_of(name)))
    if link.get("group") != _OUR_GROUP:
        raise UserError(f"the interface {name} exists, and is not ours", "Set another `bridge`")
    try:
        links.set_ipv6(name, enabled=False)
        yield index
    finally:
        with suppress(NetlinkError):
            await netlink.link("del", index=index)


async def _tend(netlink: AsyncIPRoute, bridge: int, ports: dict[str, bool]) -> list[str]:
    """Takes in the ports that are not yet in the bridge, as after they were plugged in again."""
    problems = []
    for port, is_isolated in ports.items():
        try:
            (link,) = await netlink.link("get", index=(index := socket.if_nametoindex(port)))
            if link.get("master") != bridge:  # it is down until it is isolated
                await netlink.link("set", index=index, state="down")
                await netlink.link("set", index=index, master=bridge)
            if link.get("master") != bridge or link.get("state") != "up":
                await netlink.brport("set", index=index, isolated=int(is_isolated))
                await netlink.link("set", index=index, state="up")
            await netlink.link("set", index=bridge, state="up")
        except (OSError, NetlinkError):
            problems.append(f"{port} is missing, or cannot be bridged")
    return problems
