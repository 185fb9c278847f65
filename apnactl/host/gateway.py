"""What makes a host a gateway: it is the resolver and the route of machines on its LAN."""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.host.config import HostConfig
from apnactl.host.resolver import Resolver
from apnactl.naming import transport
from apnactl.system import links
from apnactl.system.config import ListenAddress

LAN_MTU = 1500


@asynccontextmanager
async def serving(config: HostConfig, resolver: Resolver) -> AsyncIterator[None]:
    # IPv6 forwarding is for the whole machine, and so for its owner to turn on.
    handle = partial(resolver.handle, offer_v6=links.forwards_ipv6())
    async with AsyncExitStack() as stack:
        for interface in config.lan:
            for address in await _addresses_of(interface):
                resolver.own.add(address)
                listen = ListenAddress(f"{address}:53")
                await stack.enter_async_context(transport.serving(listen, handle, interface))
        for interface in (*config.lan, config.tun):
            stack.callback(_set_forwarding, interface, links.forwarding(interface).read_text())
            links.forwarding(interface).write_text("1")
        yield


def _set_forwarding(interface: str, value: str) -> None:
    with suppress(FileNotFoundError):  # the interface is gone
        links.forwarding(interface).write_text(value)


async def _addresses_of(interface: str) -> list[str]:
    async with AsyncIPRoute() as netlink:
        entries = await netlink.addr("dump", family=socket.AF_INET, index=links.index_of(interface))
        found = [entry.get("local") async for entry in entries]
    if not found:
        raise UserError(f"{interface} has no IPv4 address", "Give it the one that its LAN will use")
    return found
