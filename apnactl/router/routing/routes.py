"""Where the router would send a packet. The program's own look-up answers, so the two agree."""

import socket
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import rtnetlink
from apnactl.router import layout
from apnactl.router.interfaces.topology import Topology
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan
from apnactl.router.program import bpf
from apnactl.router.routing.neighbours import Hop, hop_of
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT

NO_ROUTE = "there is no route to it"

_HASH_POLICY = Path("/proc/sys/net/ipv4/fib_multipath_hash_policy")
_SOURCE_PORTS = range(0xC000, 0x10000, 0x3FF)  # of the flows by which several paths are found


class Route(NamedTuple):
    hops: set[Hop]  # by a port of the right side
    problem: str | None  # of any other path


async def depend_on_ports() -> bool:
    """Says whether two IPv4 flows to one address can take different routes."""
    if _HASH_POLICY.exists() and _HASH_POLICY.read_text().strip() != "0":
        return True
    rules = await rtnetlink.dump("rule", family=socket.AF_INET)
    return any(rule.get("FRA_SPORT_RANGE") for rule in rules)


def probe(program: bpf.Program, address: int, side: Side, *, in_udp: bool, by_port: bool) -> Route:
    """Asks the program. With `by_port` it asks about several flows, to find each path of ECMP."""
    hops, problem = set(), None
    for port in _SOURCE_PORTS[: None if by_port else 1] if in_udp else [0]:
        encap = layout.ENCAP.pack(
            destination=layout.pack_address(address),
            source_port=port,
            udp_port=GRE_IN_UDP_PORT if in_udp else 0,
            side=side,
        )
        answer = layout.PROBE.unpack(program.run(layout.PROBE.pack(encap=encap)).frame)
        verdict = layout.verdicts()[answer["verdict"]]
        if verdict == "no_route":
            problem = NO_ROUTE
        elif verdict == "wrong_port":
            problem = _by_wrong_port(hop_of(answer["neighbour"])[0], side)
        else:
            hops.add(hop_of(answer["neighbour"]))
    return Route(hops, problem)


async def foresee(
    netlink: AsyncIPRoute, plan: RouterPlan, topology: Topology, address: int, side: Side
) -> Route:
    """Asks Linux the same for one flow, while no program is loaded."""
    to, vrf = ip_address(address), topology.vrf_of(side)
    own = plan.own_address(side, to.version)
    # Linux refuses a source that the machine does not have, as it may not have its AID.
    for source in ({"src": str(own)}, {}) if own else ({},):
        try:
            (route,) = await netlink.route(
                "get", dst=str(to), **source, **({"oif": vrf.ifindex} if vrf else {})
            )
        except NetlinkError:
            continue
        ifindex, via = route.get("oif"), route.get("via")  # a next hop of the other IP version
        if _name_of(ifindex) not in topology.names_on(side):
            return Route(set(), _by_wrong_port(ifindex, side))
        return Route({(ifindex, via["addr"] if via else route.get("gateway") or str(to))}, None)
    return Route(set(), NO_ROUTE)


def _by_wrong_port(ifindex: int, side: Side) -> str:
    return f"its route leads by {_name_of(ifindex)}, which is no {side.name.lower()} port"


def _name_of(ifindex: int) -> str:
    try:
        return socket.if_indextoname(ifindex)
    except OSError:
        return "an interface that is gone"
