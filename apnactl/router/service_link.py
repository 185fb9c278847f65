"""The veth pair that connects the AS's services to the router.

Packets that a machine sends to itself never meet its XDP programs. The services therefore write
frames into one end of this pair, whose other end is an inside port like any other.
"""

import socket
from typing import Any

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.linux import inbox, links
from apnactl.router.outlet import Outlet
from apnactl.router.plan import RouterPlan
from apnactl.router.ports import all_links
from apnactl.wire import encapsulation

_ETHERTYPE_IPV4 = 0x0800
_UP = 0x1
# Neither end has this address, so Linux's own IP stack ignores the frames that carry it.
_UNUSED_MAC = "02:61:70:6e:61:00"


async def find(plan: RouterPlan) -> Any:
    """Returns the router's end of the pair, or None. Raises UserError if its name is taken."""
    name = plan.service_link.name
    link = (await all_links()).get(name)
    if link is not None and not _is_ours(link, plan):
        raise UserError(
            f"the interface {name} belongs to something else",
            "Give `service_link` another name and address in the configuration",
        )
    return link


async def ensure(netlink: AsyncIPRoute, plan: RouterPlan) -> None:
    name, far_end = plan.service_link.name, plan.service_link.far_end
    if not await find(plan):
        await netlink.link("add", ifname=name, kind="veth", peer=far_end)
    index = links.index_of(name)
    await netlink.link("set", index=index, ifalias=_alias(plan))
    links.accept_redirected_frames(far_end)
    for end in (far_end, name):
        links.set_ipv6(end, enabled=False)
        mtu = plan.max_packet + encapsulation.MAX_OVERHEAD
        await netlink.link("set", index=links.index_of(end), mtu=mtu, state="up")
    await _route(netlink, plan, index)


async def reconcile(netlink: AsyncIPRoute, plan: RouterPlan, link: Any) -> None:
    """Restores the route and the forwarding flag.

    Linux drops the route when the link goes down, and clears the flag when `ip_forward` is turned
    off.
    """
    if link and link["flags"] & _UP and _is_ours(link, plan):
        await _route(netlink, plan, link["index"])


async def remove(netlink: AsyncIPRoute, plan: RouterPlan, but: str | None = None) -> None:
    """Deletes this AS's pairs, whatever their names are, except the one named `but`."""
    for name, link in (await all_links()).items():
        if name != but and _is_ours(link, plan):
            await netlink.link("del", index=link["index"])


def _is_ours(link: Any, plan: RouterPlan) -> bool:
    alias = link.get("ifalias")
    # It has no alias yet if a daemon was killed while making it.
    is_half_made = alias is None and link.get("ifname") == plan.service_link.name
    return link.get(("linkinfo", "kind")) == "veth" and (alias == _alias(plan) or is_half_made)


async def _route(netlink: AsyncIPRoute, plan: RouterPlan, index: int) -> None:
    # The kernel looks up routes only for an interface that forwards. With this one standing in
    # for all ports, the operator need not turn on forwarding for plain IP.
    links.forwarding(plan.service_link.name).write_text("1")
    address = str(plan.service_link.address)
    await netlink.route("replace", dst=f"{address}/32", oif=index, scope="link")
    await netlink.neigh("replace", ifindex=index, dst=address, lladdr=_UNUSED_MAC)


class ServiceSocket:
    """The services' end of the link, which carries APNA packets in plain GRE."""

    def __init__(self, plan: RouterPlan) -> None:
        link = plan.service_link
        to = (link.far_end, _ETHERTYPE_IPV4, 0, 0, bytes.fromhex(_UNUSED_MAC.replace(":", "")))
        self.outlet = Outlet(to, (int(link.address), int(plan.inside_address)))
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        links.enlarge_receive_buffer(self.socket)
        self.socket.bind((link.far_end, _ETHERTYPE_IPV4))

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.socket.close()

    def receive(self) -> bytes:
        return inbox.recv(self.socket)

    def send(self, packet: bytes) -> None:
        self.outlet.send(self.socket, packet)


def _alias(plan: RouterPlan) -> str:
    return f"APNA services of {plan.aid}"
