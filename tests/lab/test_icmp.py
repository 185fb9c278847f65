"""Echoes, errors from routers, and paths that are narrower than they say."""

import json
import socket
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
from pyroute2 import IPRoute

from apnactl.control.aa import icmp_reporter
from apnactl.lab import probes
from apnactl.lab.probes import Capture, apnactl, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, PacketType
from tests.support.labs import (
    NAME,
    assert_carries_a_stream,
    assert_carries_datagrams,
    assert_explained,
    configured,
    nft,
    run_on,
    set_link,
)

WAYS = ("203.0.113.1", "to-a"), ("203.0.113.5", "to-b")
NO_ICMP = "table ip t { chain c { type filter hook output priority 0; ip protocol icmp drop; }; }"


def probe(lab, *options, name=NAME, patience=10):
    done = apnactl(lab["client"], "ping", name, "-c1", f"-W{patience}", "--json", *options)
    (result,) = json.loads(done.stdout)["probes"]
    assert done.returncode == (result["result"] != "reply")
    return result


@contextmanager
def narrow_transit(lab, rules=""):
    """Only transit knows, as when the narrow link lies between two of its routers."""
    for router in ("router-a", "router-b"):
        with lab[router].entered():  # or Linux may keep the narrow MTU for ten minutes
            Path("/proc/sys/net/ipv4/ip_no_pmtu_disc").write_text("2")
    with lab["transit"].entered(), IPRoute() as netlink:
        routes = [{"dst": f"{aid}/32", "oif": socket.if_nametoindex(link)} for aid, link in WAYS]
        for route in routes:
            netlink.route("add", **route, metrics={"mtu": 1280, "lock": 1 << 2})
        nft(lab["transit"], rules)
        try:
            yield
        finally:
            nft(lab["transit"], "")
            for route in routes:
                netlink.route("del", **route)


def test_ping_with_a_size(lab):
    with Capture(lab["transit"], "to-a") as transit:
        done = apnactl(lab["client"], "ping", NAME, "-c2", "-s1388", "-i0.01", "-W10")
    assert done.stdout.count("reply from AS 203.0.113.5") == 2
    assert done.stdout.endswith("2 sent, 2 received\n")
    assert [len(p.encode()) for p in transit.packets if p.type == PacketType.ICMP] == [1468] * 4
    assert_explained(apnactl(lab["client"], "ping", NAME, "-s", "1389"), "up to 1388 bytes")
    assert_explained(apnactl(lab["client"], "ping", "nobody.apna.test"), "no APNA record")


def test_traceroute_shows_transit_and_nothing_inside_either_as(lab):
    hops = report(lab["client"], "traceroute", "-W10", NAME)["hops"]
    assert [(hop["result"], hop["from"]) for hop in hops] == [
        ("time_exceeded", "203.0.113.2"),
        ("reply", "203.0.113.5"),
    ]


@pytest.mark.parametrize("options", ["-4", "-6", "-4 -s 5000", "-6 -s 5000"])
def test_the_ordinary_ping_goes_through_a_session(lab, options):
    with Capture(lab["transit"], "to-a") as transit:
        done = run_on(lab, "client", "ping", "-c2", "-i0.01", "-W10", *options.split(), NAME)
    assert " 2 received" in done.stdout
    assert PacketType.ICMP not in {packet.type for packet in transit.packets}


def test_too_big_comes_back_from_transit_and_from_the_hosts_own_router(lab):
    with narrow_transit(lab):
        assert probe(lab, "-s1300")["max_packet"] == 1248
    set_link(lab["router-a"], "outside", mtu=1400)
    try:
        eventually(lambda: probe(lab, "-s1388", patience=2)["max_packet"] == 1368)
    finally:
        set_link(lab["router-a"], "outside", mtu=1500)
    eventually(lambda: probe(lab, "-s1388", patience=2)["result"] == "reply")


@pytest.mark.parametrize("rules", ["", NO_ICMP], ids=["with ICMP", "ICMP filtered"])
def test_a_path_of_1280_bytes_carries_everything(lab, sockets, rules):
    with narrow_transit(lab, rules):
        expected, patience = ("timeout", 0.3) if rules else ("too_big", 10)
        assert probe(lab, "-s1300", patience=patience)["result"] == expected
        assert_carries_a_stream(*sockets.tcp())
        assert_carries_datagrams(*sockets.udp())


def gone(lab, name):
    """A name that the client still knows, and whose EphID is revoked."""
    report(
        lab["client"],
        "host",
        "map",
        name,
        ask(lab["server"], "publish", name=name, ports=[], to=None)["certificate"],
    )
    ask(lab["server"], "unpublish", name=name)
    return name


@pytest.mark.parametrize("how", ["clear", "encrypted"])
def test_unreachable_comes_from_the_far_router_in_clear_or_by_way_of_our_own_as(lab, sockets, how):
    with configured(lab["router-b"], f'icmp = "{how}"') if how != "clear" else nullcontext():
        name = gone(lab, f"{how}.example")
        with Capture(lab["transit"], "to-a") as transit:
            result = probe(lab, name=name)
            with pytest.raises(ConnectionRefusedError):
                sockets.tcp(name=name)
    assert (result["result"], result["from"]) == ("unreachable", "203.0.113.5")
    assert ask(lab["client"], "status")["recent_failures"][-1]["cause"] == "the peer is unreachable"
    (echo,) = (p for p in transit.packets if p.type == PacketType.ICMP and p.payload[0] == 8)
    coming_back = [p for p in transit.packets if p.source.aid != echo.source.aid]
    assert any(echo.source.ephid in p.encode() for p in coming_back) == (how == "clear")


def test_errors_are_rate_limited(lab, sockets):
    ephid = bytes.fromhex(sockets.flow_of("client", sockets.udp()[0])["local_ephid"])
    router, started = lab["router-a"], time.monotonic()
    sender = Sender(Address(0xCB007101, ephid), probes.keys_of("client", router).mac)
    with Capture(lab["client"], "eth0") as lan:
        for _ in range(300):
            packet = sender.packet(PacketType.DATA, Address(9, bytes(16)), bytes(80), time.time())
            probes.inject(lab["client"], packet, router.addresses["inside"])
        eventually(lambda: verdicts(router, "egress")["unknown_peer"] >= 300)
        rate, burst = icmp_reporter.ERRORS_PER_EPHID
        eventually(lambda: sum(p.type == PacketType.ICMP for p in lan.packets) >= burst)
    errors = sum(packet.type == PacketType.ICMP for packet in lan.packets)
    assert errors <= burst + rate * (time.monotonic() - started)
