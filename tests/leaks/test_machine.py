"""Others change the machine under the agent. It puts things back, and nothing leaks meanwhile."""

import os
import signal
import socket
from contextlib import contextmanager, suppress

import dns.exception
import dns.message
import pytest

from apnactl.lab.probes import Capture, http_get
from apnactl.lab.waiting import eventually
from tests.leaks.world import HIDDEN, LABEL, PAYLOAD, SITE
from tests.support.labs import ADD_VPN, Sockets, assert_flowing, nft, resolved

BY_VPN = "ip route add default dev vpn0 table 52"
SNAPSHOT = (
    "ip -4 rule; ip -6 rule; ip -4 route show table all; ip -6 route show table all"
    " | grep -v fe80; ip -br address show apna0 | cut -d/ -f1,2; nft --terse list ruleset"
)

REMOVALS = {
    "routes flushed": "ip route flush dev apna0; ip -6 route flush dev apna0",
    "our tables flushed": "ip route flush table 9753; ip route flush table 9754",
    "fences removed": "ip route flush type unreachable; ip -6 route flush type unreachable",
    "addresses flushed": "ip address flush dev apna0",
    "device down": "ip link set apna0 down",
    "device down and up": "ip link set apna0 down; ip link set apna0 up",
    "IPv6 turned off": "sysctl -qw net.ipv6.conf.apna0.disable_ipv6=1",
    "rules removed": "while ip rule del pref 90; do :; done; ip -6 rule del pref 91",
    "one rule removed": "ip rule del pref 90",
    "firewall flushed": "nft flush ruleset",
    "a chain flushed": "nft flush chain inet apna postrouting",
    "table made dormant": "nft add table inet apna '{ flags dormant; }'",
}
RIVALS = {
    "a VPN's table": f"{BY_VPN}; ip rule add pref 5270 lookup 52",
    "a narrower route": "ip route add 198.18.0.0/16 dev vpn0",
    "wg-quick's rules": f"{BY_VPN}; ip rule add not fwmark 52 lookup 52",
    "a rule at 1": f"{BY_VPN}; ip rule add pref 1 lookup 52",
}


@pytest.fixture
def agent(lab, world, desktop):
    desktop.write("resolv.conf", f"nameserver {SITE}")
    desktop.start_agent()
    # The agent restores two of these three routes in a second pass, which may still be due.
    routes = "local default dev apna0 table 9753"
    eventually(lambda: desktop.must("sh", "-c", SNAPSHOT).count(routes) == 3)
    world.take_traffic()
    yield desktop.agent
    assert world.take_traffic().leaks == []


@pytest.fixture
def sockets(lab, agent):
    with Sockets(lab) as opened:
        yield opened


@pytest.fixture
def vpn(lab, desktop, agent):
    """It leaves the way to the AS and the DNS server alone."""
    exceptions = (f"ip route add throw {it} table 52" for it in ("198.51.100.0/25", SITE))
    desktop.must("sh", "-ec", "; ".join([ADD_VPN, *exceptions]))
    with Capture(lab["client"], "vpn0") as capture:
        yield capture
    assert [it for it in capture.frames if LABEL.encode() in it] == []
    desktop.run("sh", "-c", "ip link del vpn0; ip rule del lookup 52; ip route flush table 52")
    eventually(lambda: "90:" in desktop.must("ip", "rule") and not desktop.status()["problems"])


@contextmanager
def frozen(process):
    os.kill(process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(process.pid, signal.SIGCONT)


def try_to_leak(sockets, address):
    """By sockets that are free, and by ones that are tied to the uplink."""
    question = dns.message.make_query(HIDDEN, "A").to_wire()
    for device in (b"", b"eth0") * 2:
        for data, to in ((question, (SITE, 53)), (f"{PAYLOAD} {LABEL}".encode(), (address, 9))):
            sender = sockets.on("client")
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            with suppress(OSError):
                sender.sendto(data, to)


def works(sockets, pair):
    with suppress(OSError, dns.exception.Timeout):
        assert resolved(sockets.lab["client"], HIDDEN, timeout=1)
        assert_flowing(pair)
        return True


@pytest.mark.parametrize("change", REMOVALS)
def test_what_is_removed_is_put_back(desktop, agent, sockets, change):
    pair, before = sockets.tcp(name=HIDDEN), desktop.must("sh", "-c", SNAPSHOT)
    with frozen(agent):
        desktop.run("sh", "-c", REMOVALS[change])
        assert desktop.must("sh", "-c", SNAPSHOT) != before
        try_to_leak(sockets, sockets.address(name=HIDDEN))
    eventually(lambda: sorted(desktop.must("sh", "-c", SNAPSHOT)) == sorted(before))
    eventually(lambda: works(sockets, pair))
    # A pass that was frozen halfway may have failed, and its problem stays until the next one ends.
    eventually(lambda: not desktop.status()["problems"])


def test_answers_that_meet_a_flushed_firewall_are_not_quoted_to_the_server(desktop, agent, sockets):
    question = dns.message.make_query(HIDDEN, "A").to_wire()
    sockets.address(name=HIDDEN)  # so that the answers are at hand
    with frozen(agent):
        for _ in range(50):
            sockets.on("client").sendto(question, (SITE, 53))
        desktop.must("nft", "flush", "ruleset")
    eventually(lambda: works(sockets, sockets.tcp(name=HIDDEN)))


def test_with_no_agent_the_rules_alone_hold_a_socket_whose_interface_came_later(desktop, sockets):
    address = sockets.address(name=HIDDEN)
    desktop.stop_agent()
    desktop.must("sh", "-ec", "ip route flush table 9753 dev eth0; nft flush ruleset")
    try_to_leak(sockets, address)


def test_a_device_that_is_deleted_is_made_anew(desktop, sockets):
    pair = sockets.tcp(name=HIDDEN)
    desktop.must("ip", "link", "del", "apna0")
    eventually(lambda: works(sockets, pair))


@pytest.mark.parametrize("change", RIVALS)
def test_a_vpn_takes_neither_names_nor_packets(desktop, agent, sockets, vpn, change):
    pair = sockets.tcp(name=HIDDEN)
    with frozen(agent):
        desktop.must("sh", "-ec", RIVALS[change])
        try_to_leak(sockets, sockets.address(name=HIDDEN))
    eventually(lambda: works(sockets, pair))
    try_to_leak(sockets, sockets.address(name=HIDDEN))
    assert_flowing(sockets.tcp(name=HIDDEN))


def test_a_rule_that_cannot_be_outranked_is_a_problem_everywhere(lab, desktop, sockets, vpn):
    address = sockets.address(name=HIDDEN)
    desktop.must("sh", "-ec", RIVALS["a rule at 1"].replace("pref 1", "pref 0"))
    (problem,) = eventually(lambda: desktop.status()["problems"])
    assert "198.18.0.0/15 is routed to vpn0" in problem
    assert http_get(lab["client"], "/healthz") == (503, f"{problem}\n")
    status, findings = desktop.run("apnactl", "doctor")
    assert (status, problem in findings) == (1, True)
    try_to_leak(sockets, address)


def test_an_interface_that_is_down_with_its_addresses_is_no_problem(desktop, agent):
    script = "ip link add idle0 type veth; for it in 10.9.0.1/24 fd09::1/64"
    desktop.must("sh", "-ec", f"{script}; do ip address add $it dev idle0; done")
    desktop.stop_agent()
    assert desktop.start_agent()["problems"] == []
    desktop.must("ip", "link", "del", "idle0")


def test_systemd_networkd_leaves_the_guard_alone(desktop, agent):
    script = """
        mkdir -p /run/systemd/network
        printf '%s\\n' [Match] Name=net0 [Network] Address=192.0.2.1/24 LinkLocalAddressing=no \
            > /run/systemd/network/net0.network
        ip link add net0 type veth peer name net1; ip link set net1 up
        ip rule add pref 777 lookup 7; ip route add unreachable 203.0.113.77
        mount -o remount,bind,ro /sys  # or it would wait for udev
    """

    def guard():
        lines = desktop.must("sh", "-c", SNAPSHOT).splitlines()
        return [it for it in lines if "975" in it or "unreachable" in it or "777" in it]

    def is_tidied():
        """It removes the rule and the route that are not ours whenever it configures a link."""
        desktop.run("networkctl", "reconfigure", "net0")
        return guard() == before

    desktop.stop_agent()
    before = guard()
    desktop.must("sh", "-ec", script)
    with desktop.running("/lib/systemd/systemd-networkd"):
        eventually(is_tidied, 30)
    desktop.must("ip", "link", "del", "net0")


def test_answers_pass_a_strict_firewall_and_strict_source_checks(lab, desktop, sockets):
    """The first two rules are the kind that wg-quick and Tailscale add."""
    rules = f"""table inet strict {{
        chain early {{ type filter hook prerouting priority raw;
            iifname != eth0 ip daddr 198.51.100.10 fib saddr type != local drop; }}
        chain mark_ {{ type filter hook prerouting priority mangle; meta mark set ct mark; }}
        chain input {{ type filter hook input priority 0; policy drop;
            iifname != eth0 ip saddr {SITE} drop
            ct state invalid drop; ct state established accept; iif lo accept
            iifname eth0 ip saddr 198.51.100.1 meta l4proto udp accept; }}
    }}"""
    nft(lab["client"], rules)
    desktop.must("sysctl", "-w", "net.ipv4.conf.all.rp_filter=1")
    try:
        eventually(lambda: "table inet apna" in desktop.must("nft", "list", "tables"))
        for options in ("", "use-vc"):
            desktop.write("resolv.conf", f"nameserver {SITE}", f"options {options}")
            assert desktop.must("getent", "hosts", "ordinary.unsigned.test").split()[0] == SITE
            assert desktop.must("getent", "ahostsv4", HIDDEN).startswith("198.18.")
    finally:
        desktop.must(
            "sh", "-ec", "nft delete table inet strict; sysctl net.ipv4.conf.all.rp_filter=0"
        )


def test_an_idle_agent_changes_nothing(lab, desktop, agent):
    """Each pass must find all well, or its own changes would start the next for ever."""
    size = len(lab["client"].log.read_text())
    desktop.must("sh", "-ec", "ip route flush dev apna0")
    eventually(lambda: "restored the routes of apna0" in lab["client"].log.read_text()[size:])
    for number in range(3):
        desktop.must("ip", "route", "add", "blackhole", f"192.0.2.{number}")
    since = lab["client"].log.read_text()[size:].partition("restored the routes of apna0")[2]
    assert "restored" not in since
    desktop.must("ip", "route", "flush", "type", "blackhole")
