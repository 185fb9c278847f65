"""Hosts and ASes whose links carry only IPv6."""

import asyncio
import json
import socket
import tomllib
from contextlib import ExitStack
from ipaddress import IPv6Address

import pytest
from pyroute2 import IPRoute

from apnactl.doctor.autonomous_system import check
from apnactl.doctor.findings import Findings
from apnactl.isp import config as as_config
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.linux import rtnetlink
from apnactl.wire.encapsulation import GRE_HEADER
from tests.support.labs import (
    NAME,
    add_record,
    assert_carries_a_stream,
    assert_carries_datagrams,
    assert_flowing,
    link,
    resolved,
    running,
    saved,
    topology_text,
    with_keys,
)

CLIENT, SERVER = "2001:db8:a:1::10", "2001:db8:b:1::140"
ROUTER_A, ROUTER_B = "2001:db8:a::1", "2001:db8:b::1"
ACCESS_POINT = """
[nodes.ap]
role = "ap"
subscriber_of = "router-a"
inside = ["lan"]

[nodes.guest]
role = "host"
subscriber_of = "ap"
"""
LINKS = link("ap eth0 2001:db8:a:2::10/64", "router-a to-ap 2001:db8:a:2::1/64") + link(
    "guest eth0 fd00:7::10/64", "ap lan fd00:7::1/64"
)


@pytest.fixture(scope="module")
def lab():
    shipped = topology_text("ipv6").replace('["inside"]', '["inside", "to-ap"]', 1)
    shipped = with_keys(shipped, router_b="config = 'hold_aid = true'")
    with running(shipped + ACCESS_POINT + LINKS) as up:
        yield up


def probe(lab, *options):
    done = apnactl(lab["client"], "ping", NAME, "-c1", "-W10", "--json", *options)
    return json.loads(done.stdout)["probes"][0]


def test_an_as_without_ipv4_is_set_up_by_default_and_is_healthy(lab):
    config = tomllib.loads(lab["router-a"].config.read_text())
    addresses = [config[it] for it in ("inside_address", "inside_address6", "outside_address6")]
    assert addresses == ["203.0.113.1", "2001:db8:a:1::1", ROUTER_A]
    for node in ("router-a", "ap", "client"):
        assert ask(lab[node], "status")["problems"] == []
    assert ask(lab["client"], "status")["router"] == "2001:db8:a:1::1"
    with lab["router-a"].entered():
        asyncio.run(check(findings := Findings(), as_config.load(lab["router-a"].config)))
    results = {it.check: it.result for it in findings}
    assert [results[it] for it in ("addresses", "peer 203.0.113.5", "hosts")] == ["ok"] * 3, (
        findings
    )


def test_streams_and_look_ups_cross_in_ipv6_alone_with_nothing_that_links_flows(
    lab, sockets, tmp_path
):
    add_record(lab, "plain.apna.test", "A", "192.0.2.80")
    places = ("client", "eth0"), ("transit", "to-a"), ("server", "eth0")
    with ExitStack() as stack:
        captures = [stack.enter_context(Capture(lab[node], port)) for node, port in places]
        assert resolved(lab["client"], "plain.apna.test") == ["192.0.2.80"]
        assert_carries_a_stream(*sockets.tcp())
        assert_carries_datagrams(*sockets.udp())
    for capture in captures:
        assert {frame[12:14] for frame in capture.frames} == {b"\x86\xdd"}
        apna = [frame for frame in capture.frames if frame[62:66] == GRE_HEADER]
        assert {frame[14:16] for frame in apna} == {b"\x60\0"}
        for frame in apna:  # a flow label is a router's source port, which the EphIDs give
            is_from_host = str(IPv6Address(frame[22:38])) in (CLIENT, SERVER)
            port = int.from_bytes(frame[104:106]) ^ int.from_bytes(frame[120:122]) | 0xC000
            assert int.from_bytes(frame[16:18]) == (0 if is_from_host else port)
    del captures[1].frames[50:]
    decoded = report(lab["client"], "decode", saved(captures[1], tmp_path / "transit.pcapng"))
    assert {(it["outer_src"], it["outer_dst"]) for it in decoded} == {
        (ROUTER_A, ROUTER_B),
        (ROUTER_B, ROUTER_A),
    }


def test_a_router_that_can_forward_holds_its_ipv6_address_for_a_routing_daemon(lab):
    for router, held in (("router-a", []), ("router-b", [ROUTER_B])):
        assert ask(lab[router], "health")["can_forward"]
        with lab[router].entered():
            assert asyncio.run(rtnetlink.ipv6_addresses("apna-svc-s")) == held


def test_an_access_point_relays_from_ipv6_to_ipv6(sockets):
    assert_carries_a_stream(*sockets.tcp("guest"))


def test_the_largest_echo_fills_a_link_and_transit_reports_its_errors(lab):
    assert probe(lab, "-s1368")["result"] == "reply"
    hops = report(lab["client"], "traceroute", "-W10", NAME)["hops"]
    assert [(hop["result"], hop["from"]) for hop in hops] == [
        ("time_exceeded", "2001:db8:a::2"),
        ("reply", "203.0.113.5"),
    ]
    with lab["transit"].entered(), IPRoute() as netlink:
        way = {"dst": f"{ROUTER_B}/128", "oif": socket.if_nametoindex("to-b")}
        for route, expected in (
            ({"dst": way["dst"], "type": "unreachable"}, ("unreachable", None)),
            # This comes last, since the router's Linux remembers it.
            (way | {"metrics": {"mtu": 1400, "lock": 1 << 2}}, ("too_big", 1348)),
        ):
            netlink.route("add", **route)
            try:
                result = probe(lab, "-s1368")
            finally:
                netlink.route("del", **route)
            assert (result["result"], result["max_packet"]) == expected


def test_a_flow_is_shut_off_and_traced_to_its_ipv6_address(lab, sockets):
    (near, far), other = sockets.udp(), sockets.tcp()
    near.send(bytes(1352))  # the evidence then needs several packets
    assert len(far.recv(2000)) == 1352
    flow = sockets.flow_of("server", far)
    report(lab["server"], "host", "shutoff", flow["id"])
    with pytest.raises(OSError, match="No route to host"):
        near.recv(64)
    assert_flowing(other)
    traced = report(lab["router-a"], "ephid", "trace", flow["peer_ephid"], "--reason=a test")
    assert (traced["subscriber"], traced["address"]) == ("client", CLIENT)
    assert CLIENT in [
        it["address"] for it in report(lab["router-a"], "router", "maps", "host_info")
    ]
