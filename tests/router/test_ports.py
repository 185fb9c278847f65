"""Ports and routes that this kernel can really make."""

import asyncio
import os
import socket
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from apnactl.linux import devices, links
from apnactl.router.interfaces import features
from apnactl.router.interfaces.attachment import AttachedPrograms
from apnactl.router.layout import Side
from apnactl.router.program.datapath import PROBE
from apnactl.router.routing import routes
from apnactl.router.supervisor import RouterSupervisor
from benchmarks.router.testbed import INSIDE, OUTSIDE, install, router_bed
from tests.support.namespaces import ip
from tests.support.router_network import GRE_PEER, REDIRECT, UDP_PEER, RouterNetwork

SECOND_HOP, SECOND_MAC = "203.0.113.3", "02:00:00:00:02:03"


@pytest.fixture
def w():
    with router_bed() as bed:
        yield RouterNetwork(bed)


def use_ports(w, *inside):
    w.router.ports.device_table.close()
    ports = dict.fromkeys(inside, Side.INSIDE) | {"outside": Side.OUTSIDE}
    w.router = install(w.bed.config, w.store, ports=ports)


def modes(w):
    rows = w.router.ports.describe()
    return {(it["port"], it["device"], it["mode"], it["sends_by"]) for it in rows}


def move_inside_to(device):
    ip("address flush dev inside")
    ip("link set inside address 02:00:00:00:01:09")
    ip(f"link set {device} address {INSIDE.mac} up")
    ip(f"address add {INSIDE.address}/29 dev {device}")
    ip(f"neighbour add {INSIDE.next_hop} lladdr {INSIDE.next_hop_mac} dev {device}")
    ip(f"route add {INSIDE.leads_to} via {INSIDE.next_hop}")


def assert_crosses(w, case, entrance, way_out):
    """Sends a frame over the real links, and waits for it at the other side."""
    with ExitStack() as stack:
        sender, receiver = (
            stack.enter_context(closing(socket.socket(socket.AF_PACKET, socket.SOCK_RAW)))
            for _ in range(2)
        )
        receiver.bind((way_out, 3))
        receiver.settimeout(10)
        w.router.map_sync.set_clock(w.now)
        sender.sendto(case.frame, (entrance, 0))
        while receiver.recv(1 << 14) != case.output:
            pass


def assert_carries_both_ways(w):
    for end in ("inside-far", "outside-far"):
        links.accept_redirected_frames(end)
    assert_crosses(w, w.egress(), "inside-far", "outside-far")
    assert_crosses(w, w.ingress(), "outside-far", "inside-far")


def test_a_bridge_has_the_program_on_its_members_as_they_come_and_go(w):
    ip("link add br0 type bridge")
    ip("link set inside master br0")
    move_inside_to("br0")
    use_ports(w, "br0")
    eventually(lambda: w.reconcile() == [])
    assert ("br0", "inside", "native", "linux") in modes(w)
    assert_carries_both_ways(w)

    ip("link add more master br0 type veth")
    assert w.reconcile() == []
    assert "prog/xdp" in ip("link show more")
    ip("link set more nomaster")
    w.reconcile()
    assert "xdp" not in ip("link show more")


def test_a_device_without_native_xdp_works_in_generic_mode_and_says_why(w):
    ip("link add macvlan link inside type macvlan")
    move_inside_to("macvlan")
    for _ in range(2):
        use_ports(w, "macvlan")
        assert modes(w) == {
            ("macvlan", "macvlan", "generic", "linux"),
            ("outside", "outside", "native", "xdp"),
        }
        assert_carries_both_ways(w)
    assert "native XDP" in next(filter(None, (it["reason"] for it in w.router.ports.describe())))


def test_a_driver_that_refuses_is_quoted(w, monkeypatch):
    monkeypatch.setattr(features, "of", lambda _: asyncio.sleep(0))  # as before Linux 6.3
    ip("link add odd numrxqueues 1 numtxqueues 1 type veth peer name f numtxqueues 4 numrxqueues 4")
    use_ports(w, "inside", "odd")
    (row,) = (it for it in w.router.ports.describe() if it["port"] == "odd")
    assert row["mode"] == "generic"
    assert "rx queues not less than peer tx queues" in row["reason"]


def test_ports_keep_an_mtu_of_9000_and_other_traffic_passes_whole(w):
    for device in ("inside", "inside-far", "outside", "outside-far"):
        ip(f"link set {device} mtu 9000")
    assert w.reconcile() == []
    use_ports(w, "inside")
    assert {mode for _, _, mode, _ in modes(w)} == {"native"}
    assert_carries_both_ways(w)
    jumbo = w.egress()
    jumbo.frame = jumbo.output = INSIDE.ethernet_in[:12] + b"\x88\xb7" + os.urandom(9000)
    assert_crosses(w, jumbo, "inside-far", "inside")


def test_a_pattern_takes_in_a_device_that_comes_later(w):
    use_ports(w, "inside", "sub*")
    assert w.reconcile() == []
    for number in range(80):  # more than are read one by one
        ip(f"link add sub{number} type veth peer name far{number}")
        if number in (0, 79):
            assert w.reconcile() == []  # although it is down
            case = w.egress()
            case.device = f"sub{number}"
            assert w.verdict(case) == "forwarded"


def test_a_device_that_is_down_becomes_a_port_and_ceases_to_be_one(w):
    """Linux announces no change of such a device's program."""
    use_ports(w, "inside", "br*")
    ip("link add br0 type bridge", "link add member master br0 type veth peer name far")
    assert w.reconcile() == w.reconcile() == []
    assert ("br*", "member", "native", "linux") in modes(w)
    ip("link set member nomaster")
    assert w.reconcile() == w.reconcile() == []
    assert "xdp" not in ip("link show member")


def test_a_device_that_patterns_leave_in_doubt_does_not_stop_a_start(w):
    ip("link add sub1 type veth peer name far")
    w.router.ports.device_table.close()
    ports = {"inside": Side.INSIDE, "sub*": Side.INSIDE, "*1": Side.OUTSIDE}
    w.router = install(w.bed.config, w.store, ports=ports | {"outside": Side.OUTSIDE})
    (problem,) = w.reconcile()
    assert problem.startswith("sub1 can be no port")
    assert w.verdict(w.egress()) == "forwarded"


def test_a_program_that_has_gone_unannounced_counts_as_none(w):
    device = devices.Device(99, "other", program_id=0x7FFFFFFF)
    with AttachedPrograms(w.router.plan.aid) as attached:
        assert not attached.runs(device, w.router.datapath)


def test_a_pass_that_fails_is_a_problem_and_is_tried_again(w, monkeypatch):
    async def failing(*_):
        raise UserError("the interfaces keep changing", "Try again")

    async def run():
        async with AsyncIPRoute() as netlink:
            supervisor = RouterSupervisor(w.router.plan, netlink, w.router, None)
            with monkeypatch.context() as patched:
                patched.setattr(devices, "read", failing)
                ip("link set inside alias changed")
                await supervisor.every_tick()
            (problem,) = supervisor.problems
            assert "the interfaces keep changing" in problem
            await supervisor.every_second()
            assert supervisor.problems == []

    asyncio.run(run())


def test_a_port_that_has_lost_its_carrier_is_no_way_out(w):
    ip("link set outside-far down")
    eventually(lambda: w.reconcile() == ["outside is down"])
    assert w.verdict(w.egress()) == "no_route"
    ip("link set outside-far up")
    eventually(lambda: w.reconcile() == [])
    assert w.verdict(w.egress()) == "forwarded"


def probed(w, aid):
    program = w.router.datapath.programs[PROBE]
    return routes.probe(program, aid, Side.OUTSIDE, in_udp=aid == UDP_PEER, by_port=True)


@pytest.mark.parametrize(
    "selector", [f"from {OUTSIDE.address}", "iif lo", "ipproto udp dport 4754"]
)
def test_a_rule_routes_the_routers_packets_as_it_would_the_machines_own(w, selector):
    ip(f"route del {OUTSIDE.leads_to}")
    assert w.verdict(w.egress(to=w.remote(UDP_PEER))) == "no_route"
    assert probed(w, UDP_PEER) == (set(), routes.NO_ROUTE)
    ip(f"route add {OUTSIDE.leads_to} via {OUTSIDE.next_hop} table 100")
    ip(f"rule add {selector} table 100")
    assert w.verdict(w.egress(to=w.remote(UDP_PEER))) == "forwarded"
    assert probed(w, UDP_PEER) == ({(links.index_of("outside"), OUTSIDE.next_hop)}, None)


def next_hops_of_flows(w):
    host, macs = w.station(), set()
    for _ in range(40):
        action, _, output = w.run(w.egress(w.another_ephid(host), w.remote(UDP_PEER)))
        macs.add(output[:6].hex(":") if action == REDIRECT else None)
    return macs


def test_flows_spread_over_equal_paths_as_linux_would_spread_them(w):
    ip(f"neighbour add {SECOND_HOP} lladdr {SECOND_MAC} dev outside")
    ip(f"route replace {OUTSIDE.leads_to} nexthop via {OUTSIDE.next_hop} nexthop via {SECOND_HOP}")
    assert len(next_hops_of_flows(w)) == len(probed(w, UDP_PEER).hops) == 1
    Path("/proc/sys/net/ipv4/fib_multipath_hash_policy").write_text("1")
    w.reconcile()
    assert next_hops_of_flows(w) == {OUTSIDE.next_hop_mac, SECOND_MAC}


def test_a_path_by_the_wrong_port_is_found_although_only_some_flows_take_it(w):
    ip(f"route add {OUTSIDE.leads_to} via {INSIDE.next_hop} table 100")
    ip("rule add ipproto udp sport 49152-57343 table 100")
    w.reconcile()
    assert next_hops_of_flows(w) == {OUTSIDE.next_hop_mac, None}
    hops, problem = probed(w, UDP_PEER)
    assert (len(hops), problem) == (1, "its route leads by inside, which is no outside port")


def test_a_routes_mtu_stops_no_packet_that_every_path_must_carry(w):
    """A forged ICMP error can make Linux take it to be as low as this."""
    ip(f"route replace {OUTSIDE.leads_to} via {OUTSIDE.next_hop} mtu lock 552")
    sizes = [w.egress(to=w.remote(GRE_PEER), payload=bytes(it - 72)) for it in (1248, 1249)]
    assert list(map(w.verdict, sizes)) == ["forwarded", "too_big"]
