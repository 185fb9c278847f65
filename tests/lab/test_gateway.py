"""Machines with no APNA software, at both ends."""

import os
import signal
import socket
from contextlib import suppress

import dns.exception
import dns.message
import dns.query
import pytest
from pyroute2 import IPRoute

from apnactl.lab.probes import Capture, apnactl, ask, report, socket_on
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from tests.support.labs import (
    ADD_VPN,
    NAME,
    add_record,
    assert_carries_a_stream,
    assert_carries_datagrams,
    assert_explained,
    assert_flowing,
    configured,
    nft,
    repeating,
    resolved,
    restart,
    run_on,
    running,
    tool,
    topology_text,
)

NO_ICMP = "table ip t { chain c { type filter hook input priority 0; ip protocol icmp drop; }; }"


@pytest.fixture(scope="module")
def lab():
    with running(topology_text("gateway")) as up:
        yield up


def test_a_client_reaches_a_server_by_name_and_transit_sees_neither(lab, sockets):
    assert lab["client"].pids == lab["server"].pids == []
    with Capture(lab["transit"], "to-a") as transit:
        assert_carries_datagrams(*sockets.udp())
        assert " 1 received" in run_on(lab, "client", "ping", "-c1", "-W10", NAME).stdout
    assert len(transit.packets) == len(transit.datagrams) > 100
    for machine in ("client", "server"):
        assert socket.inet_aton(lab[machine].addresses["eth0"]) not in b"".join(transit.frames)


def test_a_lan_with_mtu_1500_downloads_a_megabyte_while_icmp_is_filtered(lab, sockets):
    for machine in ("client", "server"):
        nft(lab[machine], NO_ICMP)
    near, far = sockets.tcp()
    assert_carries_a_stream(near, far)
    assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1340
    for machine in ("client", "server"):
        nft(lab[machine], "")


def test_each_caller_has_an_address_of_its_own_and_a_shutoff_names_its_machine(lab, sockets):
    (near, far), other = sockets.tcp(), sockets.tcp()
    assert far.getpeername()[0] != other[1].getpeername()[0]
    report(lab["gateway-b"], "host", "shutoff", sockets.flow_of("gateway-b", far)["id"])
    with pytest.raises(ConnectionResetError):
        near.recv(64)
    assert ask(lab["gateway-a"], "status")["recent_shutoffs"][-1]["programs"] == ["198.51.100.74"]
    assert_flowing(other)


def test_a_static_mapping_serves_a_machine_that_uses_no_names(lab, sockets):
    listener = sockets.listener(socket.SOCK_STREAM)
    port = listener.getsockname()[1]
    options = "--to=198.51.100.202", f"--port=tcp/{port}"
    certificate = report(lab["gateway-b"], "host", "publish", "old.example", *options)[
        "certificate"
    ]
    report(lab["gateway-a"], "host", "map", "old.example", certificate, "--address=198.18.0.77")
    near = sockets.on("client", socket.SOCK_STREAM)
    near.connect(("198.18.0.77", port))
    assert_flowing((near, sockets.enter_context(listener.accept()[0])))
    again = report(lab["gateway-b"], "host", "publish", "old.example")
    assert (again["to"], again["ports"]) == ("198.51.100.202", [f"tcp/{port}"])
    # Another port, nobody's address, and the gateway's own way to the DNS service
    for target in (("198.18.0.77", port + 1), ("198.18.0.78", port), ("198.18.0.2", 53)):
        with pytest.raises(ConnectionRefusedError):
            sockets.on("client", socket.SOCK_STREAM).connect(target)


def test_a_machine_that_forwarded_nothing_forwards_nothing_else(lab, sockets):
    def forwarding():
        with lab["gateway-a"].entered():
            return links.forwarding("lan").read_text()

    restart(lab["gateway-a"], kill=True)
    # Left open, it would send its SYN again, and the connection would stray into later tests.
    caller = sockets.on("client", socket.SOCK_STREAM)
    with caller, pytest.raises(OSError, match="No route to host"):
        caller.connect((lab["dns"].addresses["to-a"], 53))
    assert_flowing(sockets.tcp())
    lab["gateway-a"].stop()
    assert forwarding() == "0\n"
    restart(lab["gateway-a"])


def test_a_starting_gateway_takes_no_question_that_it_refuses_once_it_runs(lab, sockets):
    """Its DNS sockets open while the guard is still as it was without an agent."""
    gateway, server = lab["gateway-a"], lab["dns"].addresses["to-a"]
    question = dns.message.make_query("early.unsigned.test", "A").to_wire()
    asker, accepted = sockets.on("client"), []

    def call(_):
        asker.sendto(question, (server, 53))
        with suppress(OSError), socket_on(lab["client"], socket.SOCK_STREAM) as caller:
            caller.settimeout(0.01)
            caller.connect((server, 53))
            accepted.append(caller.getsockname())

    with Capture(gateway, "eth0") as underlay:
        with repeating(call, 0.005):
            restart(gateway)
        assert_flowing(sockets.tcp())
    assert (accepted, b"\5early" in b"".join(underlay.frames)) == ([], False)


def shell(lab, node, script):
    return run_on(lab, node, "sh", "-ec", script, check=True).stdout


@pytest.mark.parametrize("how", ["frozen", "killed"])
@pytest.mark.parametrize(
    "change",
    ["while ip rule del pref 90; do :; done", "nft flush ruleset", "ip rule add lookup main"],
)
def test_it_forwards_nothing_else_whichever_layer_is_removed(lab, sockets, change, how):
    gateway, far = lab["gateway-a"], lab["router-a"].addresses["inside"]
    assert ask(gateway, "status")["lan"] == [{"interface": "lan", "forwards": "apna"}]
    (pid,) = gateway.pids
    os.kill(pid, signal.SIGSTOP if how == "frozen" else signal.SIGKILL)
    shell(lab, "gateway-a", change.replace("nft", tool("nft")))
    with Capture(gateway, "eth0") as underlay, pytest.raises(OSError, match="No route to host"):
        sockets.on("client", socket.SOCK_STREAM).connect((far, 80))
    assert [it for it in underlay.datagrams if it.protocol == socket.IPPROTO_TCP] == []
    run_on(lab, "gateway-a", "ip", "rule", "del", "pref", "89")
    if how == "frozen":
        os.kill(pid, signal.SIGCONT)
    else:
        restart(gateway)
    eventually(lambda: resolves(lab["client"]))
    assert_flowing(sockets.tcp())


def set_forwarding(lab, value, *interfaces):
    with lab["gateway-a"].entered():
        for interface in interfaces:
            links.forwarding(interface).write_text(str(value))


def resolves(node):
    with suppress(OSError, dns.exception.Timeout):
        return resolved(node, NAME, timeout=1)


def test_forwarding_that_someone_turns_off_is_turned_on_again(lab, sockets):
    set_forwarding(lab, 0, "lan", "apna0")
    assert_flowing(sockets.tcp())


def test_what_peers_send_to_the_lan_takes_no_other_way(lab, sockets):
    near, far = sockets.udp()
    shell(lab, "gateway-a", f"{ADD_VPN}; ip route add 198.51.100.74 dev vpn0 table 52")
    with Capture(lab["gateway-a"], "vpn0") as tunnel:
        shell(lab, "gateway-a", "ip rule add pref 5270 lookup 52")
        assert_flowing((near, far))
        shell(lab, "gateway-a", "ip route add 198.51.100.74 dev vpn0")
        with Capture(lab["gateway-a"], "apna0") as tun:
            far.send(b"for the LAN alone")
            eventually(lambda: b"for the LAN alone" in b"".join(tun.frames))
    shell(lab, "gateway-a", "ip link del vpn0; ip rule del pref 5270")
    assert tunnel.datagrams == []


def test_a_router_takes_its_lans_questions_to_any_server(lab, sockets):
    gateway, server = lab["gateway-a"], lab["dns"].addresses["to-a"]
    add_record(lab, "plain.unsigned.test", "A", "192.0.2.1")

    def answer(name, by):
        with lab["client"].entered():
            return by(dns.message.make_query(name, "A"), server, 15).answer[0][0].address

    gateway.stop()
    settings = gateway.config.read_text()
    set_forwarding(lab, 1, "lan", "eth0")
    try:
        restart(gateway)
        assert ask(gateway, "status")["lan"] == [{"interface": "lan", "forwards": "all"}]
        with Capture(gateway, "eth0") as underlay:
            for by in (dns.query.udp, dns.query.tcp):
                assert answer(NAME, by) == sockets.address()
                assert answer("plain.unsigned.test", by) == "192.0.2.1"
            gateway.stop(kill=True)
            gateway.config.write_text(settings.replace("\nlan =", "\n# lan ="))  # as with --lan
            shell(lab, "gateway-a", f"{tool('nft')} flush ruleset")
            apnactl(gateway, "host", "guard")
            with pytest.raises(ConnectionRefusedError):
                answer(NAME, dns.query.tcp)
        assert b"\6server" not in b"".join(underlay.frames)
    finally:
        gateway.stop()
        gateway.config.write_text(settings)
        set_forwarding(lab, 0, "lan", "eth0")
        restart(gateway)


def test_a_router_whose_forwarding_was_off_for_a_moment_is_a_router_again(lab):
    def forwards():
        return ask(gateway, "status")["lan"][0]["forwards"]

    (gateway := lab["gateway-a"]).stop()
    set_forwarding(lab, 1, "all")
    restart(gateway)
    for value, what in ((0, "apna"), (1, "all")):
        set_forwarding(lab, value, "all")
        eventually(lambda what=what: forwards() == what)
    gateway.stop()
    assert shell(lab, "gateway-a", "cat /proc/sys/net/ipv4/conf/lan/forwarding") == "1\n"
    set_forwarding(lab, 0, "all")
    restart(gateway)


def test_the_gateways_own_programs_can_ask_its_address_on_the_lan(lab):
    add_record(lab, "own.unsigned.test", "A", "192.0.2.1")
    gateway, query = lab["gateway-a"], dns.message.make_query("own.unsigned.test", "A")
    with gateway.entered():
        response = dns.query.udp(query, gateway.addresses["lan"], 15)
    assert response.answer[0][0].address == "192.0.2.1"


def test_a_gateway_that_is_down_forwards_nothing_and_still_resolves(lab):
    gateway = lab["gateway-a"]
    add_record(lab, "down.unsigned.test", "A", "192.0.2.1")
    report(gateway, "host", "down")
    assert shell(lab, "gateway-a", "cat /proc/sys/net/ipv4/conf/lan/forwarding") == "0\n"
    assert resolved(lab["client"], "down.unsigned.test") == ["192.0.2.1"]
    report(gateway, "host", "up")
    assert resolved(lab["client"], NAME)


def test_a_lan_that_has_ipv6_uses_it(lab, sockets):
    assert resolved(lab["client"], NAME, "AAAA") == []
    for node, interface, address in (
        ("gateway-a", "lan", "2001:db8::1"),
        ("client", "eth0", "2001:db8::2"),
    ):
        with lab[node].entered(), IPRoute() as netlink:
            links.set_ipv6(interface, enabled=True)
            netlink.addr(
                "add", index=links.index_of(interface), address=address, prefixlen=64, flags=2
            )
            if node == "client":
                netlink.route("add", dst="::/0", gateway="2001:db8::1")
    run_on(lab, "gateway-a", "sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
    with configured(lab["gateway-a"]):
        assert_carries_a_stream(*sockets.tcp(family=socket.AF_INET6), size=100_000)
        assert_carries_datagrams(*sockets.udp(family=socket.AF_INET6), sizes=[8000])
        run_on(lab, "gateway-a", "sh", "-c", "echo 0 >/proc/sys/net/ipv6/conf/all/forwarding")
        for node, interface in (("gateway-a", "lan"), ("client", "eth0")):
            with lab[node].entered():
                links.set_ipv6(interface, enabled=False)


def test_a_gateway_needs_a_lan(lab, tmp_path):
    (tmp_path / "host.toml").touch()
    done = apnactl(lab["gateway-a"], "gateway", "run", f"--config={tmp_path}/host.toml")
    assert_explained(done, "needs a LAN", "--lan")


@pytest.mark.ruins_lab
def test_ten_thousand_flows_work_and_at_the_limit_only_new_ones_are_refused(lab, sockets):
    quota = "quotas.ephids_per_second = 2000"  # or the first flows could expire before the last
    assert apnactl(lab["router-a"], "policy", "apply", "-", stdin=quota).returncode == 0
    with configured(lab["gateway-a"], "max_flows = 10000"):
        sinks = [sockets.listener(socket.SOCK_DGRAM) for _ in range(100)]
        sources, address = [sockets.on("client") for _ in range(100)], sockets.address()

        def echo_on_each():
            for row, sink in enumerate(sinks):
                for column, source in enumerate(sources):
                    source.sendto(bytes([row, column]), (address, sink.getsockname()[1]))
                for _ in sources:
                    sink.sendto(*sink.recvfrom(2))
                assert [it.recv(2) for it in sources] == [bytes([row, n]) for n in range(100)]

        echo_on_each()
        assert len({flow["local_ephid"] for flow in ask(lab["gateway-a"], "flows")}) == 10_000
        with pytest.raises(ConnectionRefusedError):
            sockets.tcp()
        assert (
            "limit of 10000 flows"
            in ask(lab["gateway-a"], "status")["recent_failures"][-1]["cause"]
        )
        echo_on_each()
