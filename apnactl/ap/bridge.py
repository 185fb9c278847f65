"""`apnactl ap run --mode bridge`: clients share a link to the AS, and cannot reach each other."""

import socket
from contextlib import AsyncExitStack, suppress

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.ap.config import ApConfig
from apnactl.errors import UserError
from apnactl.linux import reconciler, rtnetlink
from apnactl.linux.interfaces import Bridge, BridgePort, Link, ipv6, link_of
from apnactl.linux.reconciler import InOrder, Reconciler
from apnactl.runtime import control_socket, daemon, files, metrics

_OUR_GROUP = 9754


async def run(config: ApConfig) -> None:
    ports = dict.fromkeys(config.inside, True) | {str(config.outside): False}  # True if isolated
    bridge = InOrder(
        Bridge(config.bridge, _OUR_GROUP), *ipv6(config.bridge, enabled=False), Link(config.bridge)
    )
    needs = [InOrder(bridge, BridgePort(it, config.bridge, ports[it])) for it in ports]
    machine = Reconciler.of(needs)

    def status() -> dict[str, object]:
        sides = {"inside": config.inside, "outside": config.outside}
        return {"mode": "bridge", **sides, "problems": machine.problems}

    async with AsyncExitStack() as stack:
        stack.enter_context(config.lock())
        files.private_directory(config.run_dir)
        netlink = await stack.enter_async_context(AsyncIPRoute())
        for port in ports:
            await _check_unused(netlink, port, config.bridge)
        await stack.enter_async_context(metrics.serving(config.metrics, lambda: machine.problems))
        await reconciler.apply([bridge])  # it takes over the one that a killed daemon has left
        stack.push_async_callback(_remove, netlink, config.bridge)
        await machine.reconcile()
        await stack.enter_async_context(
            control_socket.serving(config.admin_socket, {"status": status})
        )
        daemon.announce_ready(f"the bridge {config.bridge} is ready")
        await machine.maintain()


async def _check_unused(netlink: AsyncIPRoute, port: str, bridge: str) -> None:
    link = await link_of(netlink, port)
    if link.get("master") and (master := socket.if_indextoname(link.get("master"))) != bridge:
        raise UserError(f"{port} is a port of {master}", "Take it out of that first")
    if addresses := await rtnetlink.ipv4_addresses(port):
        raise UserError(
            f"{port} has the address {addresses[0]}, which a bridge would cut off",
            "Remove it, and reach this machine by another interface",
        )


async def _remove(netlink: AsyncIPRoute, bridge: str) -> None:
    with suppress(NetlinkError):
        await netlink.link("del", ifname=bridge)
