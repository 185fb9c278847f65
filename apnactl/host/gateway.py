"""What makes a host a gateway: it is the resolver and the route of machines on its LAN."""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from ipaddress import IPv4Network

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.host.config import HostConfig
from apnactl.host.resolver import Resolver
from apnactl.naming import transport
from apnactl.system import links, rtnetlink
from apnactl.system.config import ListenAddress

LAN_MTU = 1500

_RULE_PRIORITY = 9754
_MAIN_TABLE = 254


@asynccontextmanager
async def serving(config: HostConfig, resolver: Resolver) -> AsyncIterator[None]:
    # IPv6 forwarding is for the whole machine, and so for its owner to turn on.
    handle = partial(resolver.handle, offer_v6=links.forwards_ipv6())
    async with AsyncExitStack() as stack:
        netlink = await stack.enter_async_context(AsyncIPRoute())
        for interface in config.lan:
            if not (addresses := await rtnetlink.ipv4_addresses(interface)):
                raise UserError(
                    f"{interface} has no IPv4 address", "Give it the one that its hosts will use"
                )
            for address in addresses:
                resolver.own.add(address)
                listen = ListenAddress(f"{address}:53")
                await stack.enter_async_context(transport.serving(listen, handle, interface))
            await stack.enter_async_context(_forwarding(netlink, interface, config.addresses))
        links.forwarding(config.tun).write_text("1")
        yield


@asynccontextmanager
async def _forwarding(netlink: AsyncIPRoute, lan: str, to: IPv4Network) -> AsyncIterator[None]:
    """Linux forwards all that arrives at an interface or nothing, so rules hold back the rest."""
    ours = {"iifname": lan, "priority": _RULE_PRIORITY, "table": _MAIN_TABLE}
    ours |= {"dst": str(to.network_address), "dst_len": to.prefixlen}
    rest = {"iifname": lan, "priority": _RULE_PRIORITY + 1, "action": "prohibit"}

    async def undo() -> None:
        """Forwarding is ours for as long as either rule stands, so a kill here loses nothing."""
        rules = await rtnetlink.dump("rule", family=socket.AF_INET)
        standing = {it.get("priority") for it in rules if it.get("iifname") == lan}
        for priority in standing & {ours["priority"], rest["priority"]}:
            with suppress(FileNotFoundError):  # the interface is gone
                links.forwarding(lan).write_text("0")
            await netlink.rule("del", iifname=lan, priority=priority)

    await undo()  # what a gateway that was killed has left
    if links.forwarding(lan).read_text().strip() == "0":
        for rule in (ours, rest):
            await netlink.rule("add", **rule)
        links.forwarding(lan).write_text("1")
    try:
        yield
    finally:
        await undo()
