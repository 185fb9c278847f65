"""Building a topology's namespaces, links and routes."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError, netns

from apnactl.errors import UserError
from apnactl.lab.topology import FORWARDING, Topology
from apnactl.linux import links
from apnactl.linux.namespaces import entered

_IPV6 = Path("/proc/sys/net/ipv6/conf")


def build(topology: Topology, netns_of: Callable[[str], str]) -> None:
    for node in topology.nodes:
        netns.create(netns_of(node))
    for link in topology.links:
        # Made inside a node, so that the machine's own network never sees it.
        what = f"make the link from {link.a.interface} of {link.a.node} to {link.b.interface}"
        with _netlink(netns_of(link.a.node), what) as netlink:
            peer = {"ifname": link.b.interface, "net_ns_fd": netns_of(link.b.node), "mtu": link.mtu}
            netlink.link("add", ifname=link.a.interface, kind="veth", mtu=link.mtu, peer=peer)
    for node in topology.nodes:
        with _netlink(netns_of(node), f"configure {node}") as netlink:
            _configure(netlink, topology, node)


@contextmanager
def _netlink(namespace: str, what: str) -> Iterator[IPRoute]:
    try:
        with entered(namespace), IPRoute() as netlink:
            yield netlink
    except NetlinkError as error:
        cause = f"cannot {what}: {os.strerror(error.code)}"
        raise UserError(cause, "Check its names and addresses in the topology") from None


def _configure(netlink: IPRoute, topology: Topology, node: str) -> None:
    loopback, addresses = links.index_of("lo"), topology.addresses(node)
    forwards = topology.nodes[node].role in FORWARDING
    Path("/proc/sys/net/ipv4/ip_forward").write_text(str(int(forwards)))
    if by_ipv6 := {name for name, it in addresses.items() if it.ip.version == 6}:
        if not links.has_ipv6():
            raise UserError("this machine's kernel has IPv6 turned off", "Choose another topology")
        (_IPV6 / "all/forwarding").write_text(str(int(forwards)))
    for family in ("ipv4/icmp_ratemask", "ipv6/icmp/ratemask"):
        # Or whether an error arrives would depend on what ran just before, even in another lab.
        if (limited_types := Path("/proc/sys/net", family)).exists():
            limited_types.write_text("0")
    netlink.link("set", index=loopback, state="up")
    for interface in topology.interfaces(node):
        index = links.index_of(interface)
        own = addresses.get(interface)
        links.set_ipv6(interface, enabled=interface in by_ipv6)
        if interface in by_ipv6:  # or its addresses could not be used for the first seconds
            (_IPV6 / interface / "accept_dad").write_text("0")
        if own:
            netlink.addr("add", index=index, address=str(own.ip), prefixlen=own.network.prefixlen)
        netlink.link("set", index=index, state="up")
        links.accept_redirected_frames(interface)
    aid = topology.nodes[node].aid
    needs_aid = not by_ipv6.issuperset(topology.nodes[node].outside)
    if aid and needs_aid and aid not in {address.ip for address in addresses.values()}:
        netlink.addr("add", index=loopback, address=str(aid), prefixlen=32)
    for network, gateway in topology.routes(node).items():
        netlink.route("add", dst=str(network), gateway=str(gateway))
