"""A router with one NIC, whose hosts are hops away and behind one NAT."""

import pytest

from apnactl.lab.probes import Capture, ask, report
from apnactl.wire.ipv4 import UDP
from tests.support.labs import (
    TWO_AS,
    assert_carries_a_stream,
    assert_flowing,
    nft,
    restart,
    running,
)

# client, neighbour ── home ── transit ── router-b ── server, with router-a hanging off transit
TOPOLOGY = (
    TWO_AS.replace(
        '"203.0.113.1"\nasn = 64496\ninside = ["inside"]',
        '"203.0.113.99"\nasn = 64496\ninside = ["outside"]',
    )
    .replace('node = "router-a", interface = "inside"', 'node = "home", interface = "lan"')
    .replace("100.10/25", "100.10/26")
    .replace("100.1/25", "100.1/26")
    + """
[nodes.home]
role = "transit"

[nodes.neighbour]
role = "host"
subscriber_of = "router-a"

[[links]]
a = { node = "neighbour", interface = "eth0", address = "198.51.100.74/26" }
b = { node = "home", interface = "lan2", address = "198.51.100.65/26" }

[[links]]
a = { node = "home", interface = "wan", address = "203.0.113.17/30" }
b = { node = "transit", interface = "to-home", address = "203.0.113.18/30" }
"""
)
NAT = """table ip nat {
    chain out { type nat hook postrouting priority 100; oifname wan masquerade random; }
}"""


@pytest.fixture(scope="module")
def lab():
    with running(TOPOLOGY) as up:
        yield up


def test_a_router_with_one_nic_serves_hosts_that_are_several_hops_away(lab, sockets):
    assert ask(lab["router-a"], "status")["inside"] == ask(lab["router-a"], "status")["outside"]
    pairs = sockets.tcp(), sockets.udp("neighbour")
    assert_flowing(*pairs)
    flow = sockets.flow_of("server", pairs[1][1])
    report(lab["server"], "host", "shutoff", flow["id"])
    assert report(lab["router-a"], "router", "maps", "revoked_ids") == [
        {"ephid": flow["peer_ephid"]}
    ]


@pytest.mark.ruins_lab
def test_two_hosts_behind_a_nat_that_changes_every_port_need_no_configuration(lab, sockets):
    nft(lab["home"], NAT)
    restart(lab["client"], lab["neighbour"])
    with Capture(lab["home"], "wan") as wan:
        pairs = sockets.tcp(), sockets.tcp("neighbour")
        assert_flowing(*pairs)
    assert_carries_a_stream(*pairs[0])
    assert {datagram.protocol for datagram in wan.datagrams} == {UDP}
    assert ask(lab["client"], "status")["behind_nat"]
    assert {it["address"] for it in report(lab["router-a"], "subscriber", "list")} == {
        "203.0.113.17"
    }
