"""The resources of one interface: its state, its addresses, its sysctls and its bridge."""

import socket
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.linux import links, rtnetlink


async def link_of(netlink: AsyncIPRoute, name: str) -> Any:
    (link,) = await netlink.link("get", index=links.index_of(name))
    return link


@dataclass(frozen=True)
class Link:
    """Keeps an interface up, with the MTU and the queue length if they are given."""

    name: str
    mtu: int | None = None
    txqlen: int | None = None

    def __str__(self) -> str:
        return f"the link {self.name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        link = await link_of(netlink, self.name)
        wanted = {"state": "up", "mtu": self.mtu, "txqlen": self.txqlen}
        changes = {
            key: value for key, value in wanted.items() if value not in (None, link.get(key))
        }
        if changes:
            await netlink.link("set", index=link["index"], **changes)
        return bool(changes)


@dataclass(frozen=True)
class Address:
    """Keeps an address on an interface."""

    interface: str
    address: IPv4Interface | IPv6Interface

    def __str__(self) -> str:
        return f"the addresses of {self.interface}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        index, address = links.index_of(self.interface), str(self.address.ip)
        if address in [it.get("address") for it in await rtnetlink.dump("addr", index=index)]:
            return False
        prefixlen = self.address.network.prefixlen
        await netlink.addr("add", index=index, address=address, prefixlen=prefixlen)
        return True


@dataclass(frozen=True)
class Reachable:
    """Checks that an interface is up and has an address. It reports a fault, and repairs none."""

    interface: str
    address: str | None = None  # may be on any interface; None means any address on this one

    def __str__(self) -> str:
        return f"the interface {self.interface}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        if (await link_of(netlink, self.interface)).get("state") != "up":
            raise UserError(f"{self.interface} is down", "Set it up")
        if self.address and not await rtnetlink.has_address(self.address):
            raise UserError(f"this machine lacks the address {self.address}", "Add it again")
        if not (self.address or await rtnetlink.ipv4_addresses(self.interface)):
            raise UserError(
                f"{self.interface} has no IPv4 address", "Give it the one that its hosts will use"
            )
        return False


@dataclass(frozen=True)
class Sysctl:
    """Keeps a sysctl at a value."""

    path: Path
    value: int

    def __str__(self) -> str:
        return f"the sysctl {self.path.name} of {self.path.parent.name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        if int(self.path.read_text()) == self.value:
            return False
        self.path.write_text(str(self.value))
        return True


def ipv6(interface: str, *, enabled: bool) -> list[Sysctl]:
    if not links.has_ipv6():
        return []
    return [Sysctl(links.disable_ipv6(interface), int(not enabled))]


@dataclass(frozen=True)
class Bridge:
    """Creates a bridge, and refuses one of the same name that is not ours."""

    name: str
    group: int  # marks it as ours, since Linux takes no alias when it creates a link

    def __str__(self) -> str:
        return f"the bridge {self.name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        is_missing = self.name not in dict(socket.if_nameindex()).values()
        if is_missing:
            await netlink.link("add", ifname=self.name, kind="bridge", group=self.group)
        if (await link_of(netlink, self.name)).get("group") != self.group:
            raise UserError(
                f"the interface {self.name} exists, and is not ours", "Set another `bridge`"
            )
        return is_missing


@dataclass(frozen=True)
class BridgePort:
    """Keeps an interface up as a port of a bridge, isolated or not."""

    name: str
    bridge: str
    is_isolated: bool

    def __str__(self) -> str:
        return f"the port {self.name} of {self.bridge}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        link, bridge = await link_of(netlink, self.name), links.index_of(self.bridge)
        index, is_isolated = link["index"], link.get(("linkinfo", "slave_data", "isolated"))
        if (link.get("master"), is_isolated, link.get("state")) == (bridge, self.is_isolated, "up"):
            return False
        if link.get("master") != bridge:  # it stays down until it is isolated
            await netlink.link("set", index=index, state="down")
            await netlink.link("set", index=index, master=bridge)
        await netlink.brport("set", index=index, isolated=int(self.is_isolated))
        await netlink.link("set", index=index, state="up")
        return True
