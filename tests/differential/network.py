"""The ports and routes around the router, made in the kernel and described for the model."""

from ipaddress import IPv4Address

from pyroute2 import IPRoute

from apnactl.linux import links
from benchmarks.router.testbed import INSIDE, OUTSIDE, Port
from tests.differential.model import Route

# One port faces both ways, and takes more than the longest APNA packet. One is not the router's.
SHARED = Port("192.0.2.1", "02:00:00:00:03:01", "192.0.2.2", "02:00:00:00:03:02", "192.0.2.128/25")
OTHER = Port("10.0.0.1", "02:00:00:00:04:01", "10.0.0.2", "02:00:00:00:04:02", "10.0.0.128/25")
PORTS = {
    "inside": (INSIDE, ("inside",), 1500),
    "outside": (OUTSIDE, ("outside",), 1500),
    "shared": (SHARED, ("inside", "outside"), 3500),
    "other": (OTHER, (), 1500),
}


def address(text):
    return int(IPv4Address(text))


def span(prefix):
    first, bits = prefix.split("/")
    return range(address(first), address(first) + 2 ** (32 - int(bits)))


class Network:
    def __init__(self):
        self._routes = {}  # from addresses to a port's name, and the next hop if there is one
        self._neighbours = {}
        with IPRoute() as netlink:
            for name in ("shared", "other"):
                port, _, mtu = PORTS[name]
                netlink.link("add", ifname=name, kind="veth", address=port.mac, peer=f"{name}-far")
                index = links.index_of(name)
                netlink.addr("add", index=index, address=port.address, prefixlen=29)
                for end in (index, links.index_of(f"{name}-far")):
                    netlink.link("set", index=end, mtu=mtu, state="up")
                netlink.neigh("add", ifindex=index, dst=port.next_hop, lladdr=port.next_hop_mac)
                netlink.route("add", dst=port.leads_to, gateway=port.next_hop)
        for name, (port, _, _) in PORTS.items():
            own = address(port.address)
            self._routes[span(port.leads_to)] = name, address(port.next_hop)
            self._routes[range(own - 1, own + 6)] = name, None  # its /29, but for the broadcast
            self._neighbours[address(port.next_hop)] = port.next_hop_mac

    def replace_neighbour(self, name, mac):
        next_hop = PORTS[name][0].next_hop
        with IPRoute() as netlink:
            netlink.neigh("replace", ifindex=links.index_of(name), dst=next_hop, lladdr=mac)
        self._neighbours[address(next_hop)] = mac

    def route_to(self, destination):
        for addresses, (name, next_hop) in self._routes.items():
            if destination in addresses:
                port, sides, mtu = PORTS[name]
                if not next_hop and destination == addresses[1]:  # the machine's own
                    return None
                mac = self._neighbours.get(next_hop or destination)
                ethernet = mac and bytes.fromhex(f"{mac}{port.mac}0800".replace(":", ""))
                return Route(sides, mtu, ethernet)
        return None
