"""The daemon shares Linux's neighbour table with the operator's routing software."""

import asyncio
from contextlib import closing

import pytest
from pyroute2 import AsyncIPRoute

from apnactl.lab.waiting import eventually
from apnactl.linux import links
from apnactl.router.layout import Side
from apnactl.router.program import bpf
from apnactl.router.program.datapath import PROBE
from apnactl.router.routing import neighbours, routes
from benchmarks.router.testbed import OUTSIDE, router_bed
from tests.support.namespaces import empty_namespace, ip
from tests.support.router_network import GRE_PEER, REDIRECT, RouterNetwork

HASH = 1
HOP = "192.0.2.2"
HOP_V6 = "fe80::2"


@pytest.fixture
def index():
    with empty_namespace():
        ip("link add near up type veth peer name far")
        ip("link set far up")
        ip("address add 192.0.2.1/24 dev near")
        eventually(lambda: "state UP" in ip("link show near"))
        yield links.index_of("near")


def call(function, *arguments):
    async def run():
        async with AsyncIPRoute() as netlink:
            return await function(netlink, *arguments)

    return asyncio.run(run())


def confirm(index, hop=HOP):
    with closing(bpf.Map.create(bpf.MapKind(HASH, 8, 1, 1, 0, "used_hops"))) as used:
        call(neighbours.confirm, used, [(index, hop)])


@pytest.mark.parametrize(
    ("how", "shown"),
    [
        ("lladdr 02:00:00:00:00:02 nud stale extern_learn", "extern_learn"),
        ("managed", "managed"),
    ],
)
def test_an_entry_that_another_keeps_stays_theirs(index, how, shown):
    ip(f"neighbour add {HOP} dev near {how}")
    confirm(index)
    assert shown in ip("neighbour show nud all dev near").split()


def test_an_ipv6_router_is_probed_and_stays_a_router(index):
    ip(f"neighbour add {HOP_V6} dev near lladdr 02:00:00:00:00:02 nud stale router")
    confirm(index, HOP_V6)
    assert ip(f"neighbour show {HOP_V6} dev near").split()[-2:] == ["router", "PROBE"]


def test_an_ipv4_route_can_have_an_ipv6_next_hop():
    with router_bed() as bed:
        w, hop = RouterNetwork(bed), (links.index_of("outside"), HOP_V6)
        ip("address add fe80::1/64 dev outside nodad")
        ip(f"link set outside-far address {OUTSIDE.next_hop_mac}")
        ip(f"address add {HOP_V6}/64 dev outside-far nodad")
        ip(f"route replace {OUTSIDE.leads_to} via inet6 {HOP_V6} dev outside")
        probe = w.router.datapath.programs[PROBE]
        assert routes.probe(probe, GRE_PEER, Side.OUTSIDE, in_udp=False, by_port=False).hops == {
            hop
        }
        assert w.verdict(w.egress()) == "no_neighbour"

        call(neighbours.resolve_missing, w.router.datapath.maps["unresolved"])
        eventually(lambda: neighbours.is_resolved(asyncio.run(neighbours.states())[hop]))
        action, _, output = w.run(w.egress())
        assert (action, output[:14]) == (REDIRECT, OUTSIDE.ethernet_out)
