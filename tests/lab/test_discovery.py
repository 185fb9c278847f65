"""ASes that pin nobody, with the real rpki-client and Knot."""

import base64
import json
import random
import socket
import time
from contextlib import contextmanager
from ipaddress import IPv4Address

import dns.message
import pytest

from apnactl.control.peers.budgets import ALLOWANCES, Trigger
from apnactl.lab.probes import Capture, apnactl, ask, inject, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.runtime.shipped import shipped
from apnactl.wire import introduction, ipv4
from apnactl.wire.encapsulation import decapsulate
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.labs import (
    NAME,
    Sockets,
    assert_flowing,
    connects,
    metric,
    nft,
    repeating,
    restart,
    running,
    topology_text,
)

A, B, C = "203.0.113.1", "203.0.113.5", "203.0.113.17"
ROUTERS = "router-a", "router-b", "router-c"
FIN = 0x01
DEFAULTS = (shipped("policies") / "default.toml").read_text()
DROP_INTRODUCTIONS = f"""
table inet filter {{
    chain input {{ type filter hook input priority 0; tcp dport {introduction.PORT} drop; }}
}}"""


@pytest.fixture(scope="module")
def lab():
    with running(topology_text("internet")) as up:
        yield up


def peers(router):
    return {it["aid"]: it["proof"] for it in report(router, "as", "trust", "list")}


def forget_peers(*routers):
    for router in routers:
        for aid in peers(router):
            report(router, "as", "trust", "remove", aid)


@pytest.fixture
def strangers(lab):
    """Makes the ASes and their hosts forget all that they know of each other."""
    if any(ask(lab[name], "status")["peers"] for name in ROUTERS):
        forget_peers(*(lab[name] for name in ROUTERS))
        restart(*(lab[name] for name in ROUTERS))
        restart(lab["client"], lab["server"])


@contextmanager
def policy(router, *lines):
    assert apnactl(router, "policy", "apply", "-", stdin="\n".join(lines)).returncode == 0
    try:
        yield
    finally:
        assert apnactl(router, "policy", "apply", "-", stdin=DEFAULTS).returncode == 0


def install_checklist(lab, name):
    claim = apnactl(lab[name], "as", "proof", "request").stdout
    checklist = base64.b64encode(lab.rpki.sign(name, claim.encode())).decode()
    assert apnactl(lab[name], "as", "proof", "install", "-", stdin=checklist).returncode == 0


def new_connection_works(lab, **options):
    with Sockets(lab) as sockets:
        return connects(sockets, **options)


def steps_in(capture, ephid):
    """Yields the end of each introduction, and each packet to the EphID."""
    for it in capture.datagrams:
        if it.protocol == socket.IPPROTO_TCP:
            if it.payload[:2] == introduction.PORT.to_bytes(2) and it.payload[13] & FIN:
                yield "introduced"
        elif Packet.decode(decapsulate(it)).destination.ephid.hex() == ephid:
            yield "called"


def lookups(router, outcome):
    return metric(router, f'apna_discovery_lookups_total{{outcome="{outcome}"}}')


def test_the_first_call_between_strangers_is_introduced_and_names_no_host(lab, strangers, sockets):
    published = report(lab["server"], "host", "publish", NAME)
    with Capture(lab["router-a"], "dns") as dns_link, Capture(lab["transit"], "to-a") as transit:
        assert_flowing(sockets.tcp())
    assert list(steps_in(transit, published["ephid"]))[:2] == ["introduced", "called"]
    assert [peers(lab[name]) for name in ROUTERS] == [{B: "rpki"}, {A: "rpki"}, {}]
    assert metric(lab["router-a"], 'apna_peers{proof="rpki"}') == 1
    assert "RPKI proves its root key" in json.dumps(report(lab["router-b"], "as", "audit"))

    host = IPv4Address(lab["client"].addresses["eth0"]).packed
    assert not any(host in frame for frame in dns_link.frames + transit.frames)
    to_dns = (it for it in dns_link.datagrams if it.payload[2:4] == (53).to_bytes(2))
    queries = [dns.message.from_wire(it.payload[8:]) for it in to_dns if it.protocol == ipv4.UDP]
    about_b = [it for it in queries if "in-addr" in str(it.question[0].name)]
    assert {(str(it.question[0].name), it.options) for it in about_b} == {
        ("_apna.5.113.0.203.in-addr.arpa.", ())
    }


def test_a_stranger_is_shut_off_at_its_source(lab, sockets):
    _, far = sockets.udp("third")
    shut = report(lab["server"], "host", "shutoff", sockets.flow_of("server", far)["id"])
    assert shut["peer_ephid"] in {it["ephid"] for it in report(lab["router-c"], "ephid", "revoked")}
    assert peers(lab["router-b"])[C] == "rpki"


def test_a_first_packet_suffices_where_a_firewall_drops_introductions(lab, strangers, sockets):
    nft(lab["router-b"], DROP_INTRODUCTIONS)
    try:
        before = verdicts(lab["router-b"], "ingress")["unknown_peer"]
        assert_flowing(sockets.tcp())
        assert verdicts(lab["router-b"], "ingress")["unknown_peer"] > before
    finally:
        nft(lab["router-b"], "")


def test_a_host_that_remembers_a_forgotten_as_calls_it_with_no_error(lab, sockets):
    assert_flowing(sockets.tcp())
    forget_peers(lab["router-a"], lab["router-b"])
    restart(lab["router-a"], lab["router-b"])
    assert_flowing(sockets.tcp())


def test_a_flood_of_forged_aids_is_bounded_and_keeps_nobody_out(lab, strangers, sockets):
    in_use, router, chance = sockets.udp("third"), lab["router-b"], random.Random(1)
    to = Address(int(IPv4Address(B)), bytes(16))

    def forge(_):
        for _ in range(20):
            source = Address(0x0A000000 + chance.getrandbits(24), bytes(16))
            packet = Packet(PacketType.DATA, source, to, bytes(128), int(time.time()), 1)
            inject(lab["transit"], packet.encode(), B)

    began, before = time.monotonic(), lookups(router, "absent")
    refused = 'apna_guard_refusals_total{guard="discovery_packet"}'
    with repeating(forge, 0.01):
        eventually(lambda: metric(router, refused) > 100)
        assert_flowing(sockets.tcp(), in_use)
    rate, burst, *_ = ALLOWANCES[Trigger.PACKET]
    assert 0 < lookups(router, "absent") - before <= burst + rate * (time.monotonic() - began)
    assert peers(router) == {A: "rpki", C: "rpki"}
    assert ask(router, "status")["problems"] == []


@pytest.mark.parametrize("who", [A, "AS64496"])
def test_a_block_stops_an_open_flow_until_it_is_lifted(lab, sockets, who):
    near, _ = pair = sockets.udp()
    router, before = lab["router-b"], verdicts(lab["router-b"], "ingress")["unknown_peer"]
    report(router, "as", "trust", "block", who)
    try:
        near.send(b"blocked")
        eventually(lambda: verdicts(router, "ingress")["unknown_peer"] > before)
        assert_flowing(sockets.udp("third"))
    finally:
        report(router, "as", "trust", "unblock", who)
    assert_flowing(pair)


def test_an_as_that_accepts_no_proof_trusts_only_its_pins_and_opens_no_port(lab, sockets):
    assert_flowing(sockets.tcp())
    with policy(lab["router-a"], "peer_proofs = []"):
        assert peers(lab["router-a"]) == {}
        with pytest.raises(ConnectionRefusedError):
            sockets.on("transit", socket.SOCK_STREAM).connect((A, introduction.PORT))
        with pytest.raises(ConnectionRefusedError):
            sockets.tcp()
    eventually(lambda: new_connection_works(lab), 30)


def test_a_revoked_checklist_cuts_an_as_off_until_it_has_another(lab, sockets):
    near, _ = sockets.udp()
    with policy(lab["router-a"], 'keys.refresh_peers = "1s"'):
        lab.rpki.revoke("router-b")
        eventually(lambda: B not in peers(lab["router-a"]))
        before = verdicts(lab["router-a"], "egress")["unknown_peer"]
        near.send(b"refused")
        eventually(lambda: verdicts(lab["router-a"], "egress")["unknown_peer"] > before)
        assert ask(lab["router-a"], "status")["problems"] == []
    install_checklist(lab, "router-b")
    eventually(lambda: new_connection_works(lab), 30)


@pytest.mark.ruins_lab
def test_a_leaked_root_key_is_replaced_with_no_call_to_any_peer(lab, sockets):
    assert_flowing(sockets.tcp())
    report(lab["router-b"], "as", "rotate-keys", "--leaked", "root")
    install_checklist(lab, "router-b")
    # For a minute, other ASes' caches still have the old certificate of the usual name.
    eventually(
        lambda: apnactl(lab["server"], "host", "publish", "new.apna.test").returncode == 0, 30
    )
    eventually(lambda: new_connection_works(lab, name="new.apna.test"), 30)
    (known,) = (it for it in report(lab["router-a"], "as", "trust", "list") if it["aid"] == B)
    assert known["root_key"] == report(lab["router-b"], "as", "descriptor")["root_key"]
    assert known["proof"] == "rpki"
