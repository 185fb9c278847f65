"""Containers behind a bridge with masquerading, set up as Docker does it."""

import signal
import subprocess
from contextlib import ExitStack
from ipaddress import ip_address, ip_network

import pytest

from apnactl.lab.waiting import eventually
from tests.leaks.world import HIDDEN, LABEL, ORDINARY, PAYLOAD, PORT, SITE
from tests.support.labs import nft

POOL = ip_network("198.18.0.0/15")
# As with ufw, the machine itself admits nothing from its containers.
FIREWALL = """table inet engine {
    chain input { type filter hook input priority 0;
        iifname "guests" meta l4proto != icmpv6 drop; }
    chain forward { type filter hook forward priority 0; ip saddr 172.17.0.3 ct state new drop; }
    chain out { type nat hook postrouting priority srcnat;
        ip saddr 172.17.0.0/24 oifname != "guests" masquerade; }
    chain service { type nat hook prerouting priority dstnat;
        ip daddr 10.96.0.10 dnat to 172.17.0.3; }
}"""
FETCH = f"""
import socket
with socket.create_connection(("{HIDDEN}", {PORT}), 15) as link:
    link.send(b"{PAYLOAD} {LABEL}")
    print(link.recv(1).decode())
"""


@pytest.fixture(scope="module")
def guests(desktop):
    """The command that enters each of two. The firewall lets the second begin nothing."""
    desktop.must(
        *["sh", "-ec"],
        """ip link add guests type bridge; ip link set guests up
        ip address add 172.17.0.1/24 dev guests; ip address add fd17::1/64 dev guests nodad
        ip link add far type veth peer name near; ip link set far up; ip link set near up
        ip route add fd99::/64 dev near
        sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1""",
    )
    nft(desktop.node, FIREWALL)
    with ExitStack() as stack:
        entries = []
        for number in (2, 3):
            command = "unshare", "--net", "sh", "-c", "echo; exec sleep 600"
            guest = stack.enter_context(desktop.running(*command, stdout=subprocess.PIPE))
            guest.stdout.readline()
            entries.append(("nsenter", f"--target={guest.pid}", "--net"))
            outside = f"""ip link add port{number} type veth peer name eth0 netns {guest.pid}
                ip link set port{number} master guests up"""
            inside = f"""ip link set lo up; ip link set eth0 up
                ip address add 172.17.0.{number}/24 dev eth0; ip route add default via 172.17.0.1
                ip address add fd17::{number}/64 dev eth0 nodad; ip route add default via fd17::1"""
            desktop.must("sh", "-ec", outside)
            desktop.must(*entries[-1], "sh", "-ec", inside)
        yield entries


@pytest.fixture(autouse=True)
def _no_leak(world, desktop, guests):
    desktop.write("resolv.conf", f"nameserver {SITE}")
    desktop.start_agent()
    world.take_traffic()
    yield
    assert world.take_traffic().leaks == []


def getent(desktop, guest, name, timeout=60):
    return desktop.run(*guest, "getent", "ahostsv4", name, timeout=timeout)[1].partition(" ")[0]


@pytest.mark.parametrize("options", ["", "use-vc"])
def test_a_container_reaches_apna_names_over_apna_and_others_as_before(desktop, guests, options):
    desktop.write("resolv.conf", f"nameserver {SITE}", f"options {options}")
    assert ip_address(getent(desktop, guests[0], HIDDEN)) in POOL
    assert getent(desktop, guests[0], ORDINARY) == SITE
    assert desktop.must(*guests[0], "python3", "-c", FETCH) == "!\n"
    desktop.write("resolv.conf", "nameserver fd99::53", f"options {options}")
    assert ip_address(getent(desktop, guests[0], HIDDEN)) in POOL


def test_a_container_that_the_firewall_holds_in_gets_no_way_out(desktop, guests):
    desktop.write("resolv.conf", f"nameserver {SITE}", "options timeout:1 attempts:1")
    assert getent(desktop, guests[1], ORDINARY) == ""


def test_containers_ask_each_other_as_before(desktop, guests):
    command = "dnsmasq", "--conf-file=/dev/null", "-d", "--no-resolv", "--address=/test/192.0.2.3"
    desktop.must("sh", "-c", "sysctl net.bridge.bridge-nf-call-iptables=1")
    with desktop.running(*guests[1], *command):
        for server in ("172.17.0.3", "10.96.0.10"):
            desktop.write("resolv.conf", f"nameserver {server}", "options timeout:1 attempts:1")
            eventually(lambda: getent(desktop, guests[0], ORDINARY) == "192.0.2.3")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_without_an_agent_a_containers_look_ups_fail(desktop, guests, how):
    desktop.stop_agent(how)
    for options in ("", "use-vc"):
        desktop.write("resolv.conf", f"nameserver {SITE}", f"options {options}")
        assert getent(desktop, guests[0], HIDDEN, timeout=1) == ""
