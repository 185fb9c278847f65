"""Where ordinary questions go, who is exempt, and the way out and back."""

import json
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ipaddress import ip_address, ip_network

import dns.message
import dns.query
import dns.rcode
import pytest

from apnactl.lab import probes
from apnactl.lab.probes import http_get
from apnactl.lab.waiting import eventually
from tests.leaks.world import HIDDEN, LABEL, ORDINARY, PLAIN, SITE, WILDCARD
from tests.support.labs import Sockets, assert_flowing, wait_for_log
from tests.support.namespaces import ip

POOL = ip_network("198.18.0.0/15")
REMEDY = "`apnactl host down`"
SNAPSHOT = (
    "ip -br link; ip -4 rule; ip -6 rule; ip route show table all; nft list ruleset;"
    " cat /etc/resolv.conf /etc/nsswitch.conf; sysctl -a -r 'net.ipv4.conf' 2>/dev/null"
)


@pytest.fixture(autouse=True)
def _agent(world, desktop):
    desktop.write("nsswitch.conf", "hosts: files dns")
    desktop.write("resolv.conf", f"nameserver {SITE}")
    desktop.start_agent()
    world.take_traffic()


@contextmanager
def configured(desktop, line):
    before = desktop.node.config.read_text()
    kept = [it for it in before.splitlines() if not it.startswith(line.partition("=")[0])]
    desktop.node.config.write_text("\n".join([*kept, line]))
    desktop.stop_agent()
    try:
        yield desktop.start_agent()
    finally:
        desktop.node.config.write_text(before)
        desktop.stop_agent()


def ask(desktop, server, name, kind="A", by=dns.query.udp):
    with desktop.node.entered():
        return by(dns.message.make_query(name, kind, use_edns=0), server, 15)


def address(desktop, *question, **options):
    return ask(desktop, *question, **options).answer[-1][0].address


def getent(desktop, name, *prefix, **variables):
    return desktop.run(*prefix, "getent", "ahostsv4", name, variables=variables)[1].partition(" ")[
        0
    ]


@pytest.mark.parametrize("by", [dns.query.udp, dns.query.tcp])
def test_each_server_gets_its_own_questions_and_none_about_an_apna_name(desktop, world, by):
    answers = {"127.0.0.2": "192.0.2.2", "::1": "192.0.2.6"}
    with (
        desktop.dnsmasq("127.0.0.2", "--address=/test/192.0.2.2"),
        desktop.dnsmasq("::1", "--address=/test/192.0.2.6"),
    ):
        for server, answer in (answers | {SITE: SITE, "127.0.0.97": SITE}).items():
            assert address(desktop, server, ORDINARY, by=by) == answer
            assert ip_address(address(desktop, server, HIDDEN, by=by)) in POOL
    assert ask(desktop, "127.0.0.2", ORDINARY, by=by).rcode() == dns.rcode.REFUSED
    assert world.take_traffic().leaks == []


def test_a_link_local_server_is_asked_on_its_link(lab, desktop):
    far = lab["router-b"]
    with desktop.node.entered():
        ip(f"link add v6 type veth peer name v6 netns {far.netns}", "link set v6 up")
        ip("address add fe80::1/64 dev v6 nodad")
    with far.entered():
        ip("link set v6 up", "address add fe80::53/64 dev v6 nodad")
    server = (
        "nsenter",
        f"--net=/proc/{lab['router-b'].pids[0]}/ns/net",
        "dnsmasq",
        "--conf-file=/dev/null",
        "-d",
    )
    with desktop.running(*server, "--no-resolv", "--address=/test/192.0.2.66"):
        for options in ("", "use-vc"):
            desktop.write("resolv.conf", "nameserver fe80::53%v6", f"options {options}")
            eventually(lambda: getent(desktop, ORDINARY) == "192.0.2.66")
            assert ip_address(getent(desktop, HIDDEN)) in POOL
    desktop.must("ip", "link", "del", "v6")


def test_a_server_on_all_addresses_and_the_agent_start_in_either_order(desktop):
    with desktop.dnsmasq(None, "--address=/test/192.0.2.2"):
        desktop.stop_agent()
        assert desktop.start_agent()["problems"] == []
        assert address(desktop, "127.0.0.1", ORDINARY) == "192.0.2.2"
        assert address(desktop, "127.0.0.97", ORDINARY, by=dns.query.tcp) == SITE


def test_a_program_still_learns_the_machines_address_by_connecting_to_a_dns_server(desktop):
    with desktop.node.entered(), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((SITE, 53))
        assert probe.getsockname()[0] == desktop.node.addresses["eth0"]


def test_a_programs_own_search_list_counts(desktop, world):
    variables = {"LOCALDOMAIN": WILDCARD, "RES_OPTIONS": "ndots:5"}
    assert ip_address(getent(desktop, HIDDEN, **variables)) in POOL
    assert world.take_traffic().leaks == []
    assert getent(desktop, f"{HIDDEN}.{WILDCARD}") == SITE  # as example.com.au is no search


@pytest.mark.parametrize("setting", [f"domain eth0 {HIDDEN[-9:]}", "domain eth0 ~."])
def test_those_who_ask_resolved_by_its_bus_get_the_apna_address(desktop, world, setting):
    with desktop.resolved(f"dns eth0 {SITE}", setting):
        found = [
            desktop.must("resolvectl", "query", "-4", it).split()[1] for it in (HIDDEN, ORDINARY)
        ]
    assert (ip_address(found[0]) in POOL, found[1]) == (True, SITE)
    assert world.take_traffic().leaks == []


def test_an_exempt_user_asks_past_the_agent_even_while_it_is_stopped(desktop):
    nobody = "setpriv", "--reuid=nobody"
    with configured(desktop, 'dns.exempt_users = ["nobody", "no such user"]') as status:
        assert ["'no such user'" in it for it in status["problems"]] == [True]
        assert ip_address(getent(desktop, HIDDEN)) in POOL
        assert getent(desktop, HIDDEN, *nobody) == PLAIN
        desktop.write("resolv.conf", "nameserver 127.0.0.97", "options use-vc")
        assert ip_address(getent(desktop, HIDDEN, *nobody)) in POOL
        desktop.stop_agent()
        desktop.write("resolv.conf", f"nameserver {SITE}")
        assert (getent(desktop, ORDINARY), getent(desktop, ORDINARY, *nobody)) == ("", SITE)


def test_what_is_not_dns_is_reported_and_passes_to_an_exempt_address(lab, desktop):
    router, handshake = "198.51.100.1", b"\1\0\0\0" + b"\xff" * 144
    with Sockets(lab) as sockets:
        (far := sockets.on("router-a")).bind((router, 53))
        sockets.on("client").sendto(handshake, (router, 53))
        (failure,) = eventually(
            lambda: [it for it in desktop.status()["recent_failures"] if router in it["to"]]
        )
        assert "`dns.exempt_addresses`" in failure["cause"]
        exempt = f'["{router}", "198.51.100.0/30", "2001:db8::/32"]'
        with configured(desktop, f"dns.exempt_addresses = {exempt}") as status:
            assert status["problems"] == []
            desktop.stop_agent()
            (near := sockets.on("client")).sendto(handshake + b"!", (router, 53))
            received, source = far.recvfrom(200)
            far.sendto(b"welcome", source)
            assert (received, near.recv(200)) == (handshake + b"!", b"welcome")


@pytest.mark.parametrize("stub", ["yes", "no"])
def test_tls_is_noticed_when_resolved_turns_to_it_later(desktop, stub):
    nsswitch, settings = desktop.node.etc / "nsswitch.conf", "/run/systemd/resolved.conf.d"
    desktop.write("nsswitch.conf", "hosts: files resolve dns")
    lines = f"printf '%s\\n' [Resolve] DNSStubListener={stub}"
    desktop.must("sh", "-ec", f"mkdir {settings}; {lines} >{settings}/stub.conf")
    with desktop.resolved(f"dns eth0 {SITE}"):
        desktop.must("rm", "-r", settings)
        assert "resolve" in nsswitch.read_text()
        desktop.must("resolvectl", "dnsovertls", "eth0", "yes")
        eventually(lambda: "apnactl" in nsswitch.read_text())
        eventually(lambda: "leads past systemd-resolved" in str(desktop.status()["problems"]))
    desktop.write("nsswitch.conf", "hosts: files dns")
    eventually(lambda: not desktop.status()["problems"])


def test_a_loop_through_dnsmasq_is_cut_and_named(desktop, world):
    with (
        configured(desktop, 'dns.upstream = ["127.0.0.2:53"]'),
        desktop.dnsmasq("127.0.0.2", "--server=127.0.0.97", "--log-queries") as dnsmasq,
    ):
        assert address(desktop, "127.0.0.97", ORDINARY) == SITE
        (problem,) = desktop.status()["problems"]
        dnsmasq.kill()
        assert dnsmasq.stderr.read().count("query[") <= 6
    assert "loop: the agent's upstream 127.0.0.2:53" in problem


def test_zone_transfers_and_the_ways_to_encrypted_dns_are_refused(desktop, world):
    assert ask(desktop, SITE, "apna.test", "AXFR", dns.query.tcp).rcode() == dns.rcode.REFUSED
    assert ask(desktop, SITE, "use-application-dns.net").rcode() == dns.rcode.NXDOMAIN
    designated = ask(desktop, SITE, "_dns.resolver.arpa", "SVCB")
    assert (designated.rcode(), designated.answer) == (dns.rcode.NOERROR, [])


def test_mapped_names_resolve_and_fail_fast_until_the_registry_is_back(lab, desktop):
    certificate = lab["server"].spawn("host", "publish", "a.example", stdout=subprocess.PIPE)
    desktop.must("apnactl", "host", "map", "a.example", certificate.communicate()[0])
    desktop.stop_agent()
    lab["router-a"].stop()
    status = desktop.start_agent()
    assert (status["aid"], "the registry" in status["problems"][0]) == (None, True)
    assert http_get(desktop.node, "/healthz")[0] == 503
    with Sockets(lab) as sockets:
        with pytest.raises(ConnectionRefusedError):
            sockets.tcp(name="a.example")
        lab["router-a"].start()
        eventually(lambda: not desktop.status()["problems"], 60)
        assert_flowing(sockets.tcp(name="a.example"))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_whoever_finds_dns_dead_learns_why_and_the_remedy(desktop, how):
    desktop.stop_agent()
    start = len(desktop.node.log.read_text())
    desktop.start_agent()
    wait_for_log(desktop.node, "is ready", start)
    desktop.stop_agent(how)
    with pytest.raises(PermissionError):  # at once, and not after libc's time-outs
        ask(desktop, SITE, ORDINARY)
    assert REMEDY in desktop.node.log.read_text().splitlines()[-1]
    for command in ("host status", "doctor"):
        status, said = desktop.run("apnactl", *command.split())
        assert (status, "DNS look-ups fail" in said, REMEDY in said) == (1, True, True), said


@pytest.mark.parametrize("agent", ["running", "stopped", "killed"])
def test_down_removes_all_and_lasts_until_up(lab, desktop, world, agent):
    desktop.must("apnactl", "host", "down")
    desktop.write("nsswitch.conf", "hosts: files resolve [!UNAVAIL=return] dns")
    desktop.write("resolv.conf", "nameserver 127.0.0.53", f"nameserver {SITE}")
    untouched = desktop.must("sh", "-c", SNAPSHOT)
    assert "975" not in untouched
    desktop.must("apnactl", "host", "up")
    assert "hosts: files apnactl [" in desktop.must("cat", "/etc/nsswitch.conf")
    if agent != "running":
        desktop.stop_agent(signal.SIGKILL if agent == "killed" else signal.SIGTERM)

    assert "resolve to ordinary addresses" in desktop.must("apnactl", "host", "down")
    assert desktop.must("sh", "-c", SNAPSHOT) == untouched
    assert getent(desktop, HIDDEN) == PLAIN
    desktop.stop_agent()
    desktop.must("apnactl", "host", "guard")
    assert desktop.start_agent()["state"] == "down"
    assert desktop.must("sh", "-c", SNAPSHOT) == untouched
    assert address(desktop, "127.0.0.97", HIDDEN) == PLAIN

    if agent != "running":
        desktop.stop_agent()
    world.take_traffic()
    said = json.loads(desktop.must("sh", "-c", "apnactl host up --json 2>/dev/null"))
    assert said == {"state": "up", "agent_running": agent == "running"}
    assert bool(getent(desktop, HIDDEN)) == (agent == "running")
    assert desktop.start_agent()["problems"] == []
    assert ip_address(getent(desktop, HIDDEN)) in POOL
    assert LABEL.encode() not in world.take_traffic().bytes


def is_guarded(desktop):
    layers = "975" in desktop.must("ip", "rule"), "apna" in desktop.must("nft", "list", "tables")
    assert len(set(layers)) == 1
    return layers[0]


@pytest.mark.parametrize("delay", [0, 0.01, 0.03, 0.06, 0.1])
def test_an_agent_that_is_stopped_as_it_goes_down_still_removes_all(desktop, delay):
    with ThreadPoolExecutor() as pool:
        pool.submit(probes.ask, desktop.node, "down")
        eventually((desktop.node.directory / "state/down").exists)
        time.sleep(delay)  # only to vary where the signal falls
        desktop.stop_agent()
    assert not is_guarded(desktop)
    desktop.must("apnactl", "host", "up")


def test_down_does_not_wait_for_an_agent_that_hangs(desktop):
    desktop.agent.send_signal(signal.SIGSTOP)
    try:
        desktop.must("apnactl", "host", "down")
        assert getent(desktop, ORDINARY) == SITE
    finally:
        desktop.agent.send_signal(signal.SIGCONT)
    eventually(lambda: desktop.status()["state"] == "down")
    assert not is_guarded(desktop)
    desktop.must("apnactl", "host", "up")


def test_down_says_what_keeps_it_from_giving_dns_back(desktop, tmp_path):
    (other := tmp_path / "other.toml").write_text('state_dir = "s"\nrun_dir = "r"')
    status, said = desktop.run("apnactl", "host", "down", "--config", other)
    assert (status, "another configuration" in said, is_guarded(desktop)) == (1, True, True)
    desktop.write("resolv.conf", "nameserver 127.0.0.97")
    with configured(desktop, "dns.upstream = []"):
        assert "names only the agent" in desktop.must("apnactl", "host", "down")
        desktop.must("apnactl", "host", "up")


def test_an_up_that_fails_names_the_cause_and_leaves_the_guard(desktop):
    desktop.must("apnactl", "host", "down")
    desktop.must("ip", "address", "add", "198.18.0.1/30", "dev", "eth0")
    status, said = desktop.run("apnactl", "host", "up")
    assert (status, "198.18.0.0/15" in said, desktop.agent.wait(30)) == (1, True, 1), said
    desktop.stop_agent()
    desktop.must("ip", "address", "del", "198.18.0.1/30", "dev", "eth0")
    assert is_guarded(desktop)


def test_a_broken_configuration_keeps_the_guard_neither_from_going_nor_from_coming(desktop):
    config, marker = desktop.node.config, desktop.node.directory / "state/down"
    desktop.stop_agent()
    before = config.read_text()
    config.write_text(f"{before}\nnonsense")
    try:
        assert REMEDY in desktop.run("apnactl", "host", "run")[1]
        assert "not valid TOML" in desktop.must("apnactl", "host", "down")
        assert getent(desktop, ORDINARY) == SITE
        marker.unlink()
        desktop.must("apnactl", "host", "guard")
        assert getent(desktop, ORDINARY) == ""
    finally:
        config.write_text(before)
