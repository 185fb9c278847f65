"""The deployment guide, followed command by command, and the units that it installs."""

import json
import re
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

from apnactl.lab.waiting import eventually
from apnactl.linux import namespaces
from tests.deploy.machines import ROOT, at_once, booted, cable
from tests.support.labs import assert_flowing, children, streaming

PAGE = "Hello over APNA\n"
FETCH = "curl -sS --max-time 15 http://www.example.org:8080/"
# KILL, SETGID and SETUID for rpki-client; NET_ADMIN, NET_RAW, PERFMON and BPF
AS_CAPABILITIES = {5, 6, 7, 12, 13, 38, 39}
HOST_CAPABILITIES = {0, 2, 10, 12, 13, 19}  # CHOWN, DAC_READ_SEARCH, the NET_ ones, SYS_PTRACE

_BLOCK = re.compile(r"^```.*\n((?s:.*?))^```$", re.M)
_COMMAND = re.compile(r".*<<'EOF'\n(?s:.*?)\nEOF$|.+", re.M)


class Guide:
    """Runs the page's sections in their order. Only that which installs packages is left out."""

    def __init__(self, machines):
        self._machines = {machine.name: machine for machine in machines}
        _, install, *self.left = (ROOT / "docs/guide.md").read_text().split("\n## ")
        assert install.startswith("Install\n")
        (block,) = _BLOCK.findall(install)
        assert {"gcc", "libssl-dev", "python3-dev"} <= set(block.split()), "for the C extension"

    def follow_through(self, last):
        printed, heading = "", None
        while heading != last:
            heading, _, text = self.left.pop(0).partition("\n")
            printed += "".join(map(self._run, _BLOCK.findall(text)))
        return printed

    def _run(self, block):
        where, _, script = block.partition("\n")
        machines = [self._machines[name] for name in where.removeprefix("# On ").split(", ")]
        commands = _COMMAND.findall(script)
        return "".join(at_once(lambda machine: "".join(map(machine.run, commands)), machines))


def test_the_guide_leads_to_two_monitored_ases_and_back():
    with booted("a", "b", "alice", "bob", "laptop") as machines:
        a, b, alice, bob, laptop = machines
        cable((a, "eth0", "192.0.2.1/24"), (b, "eth0", "192.0.2.2/24"))
        cable((a, "eth1", "10.1.0.1/24"), (alice, "eth0", "10.1.0.2/24"))
        cable((b, "eth1", "10.2.0.1/24"), (bob, "eth0", "10.2.0.2/24"))
        cable((alice, "eth1", "192.168.1.1/24"), (laptop, "eth0", "192.168.1.2/24"))
        guide = Guide(machines)

        guide.follow_through("Route the AIDs")
        assert a.run("systemd-analyze verify /etc/systemd/system/*apnactl*") == ""
        check_the_edge_filter(guide, a, b, alice)

        assert PAGE in guide.follow_through("Send traffic")
        for router in (a, b):
            assert capabilities(router, "apnactl-as") == AS_CAPABILITIES
        assert capabilities(alice, "apnactl-host") == HOST_CAPABILITIES
        check_that_the_router_restarts(a, alice, bob)

        alice.run("""echo 'group = "nogroup"' >> /etc/apnactl/host.toml""")
        a.run("echo 'ms_workers = 2' >> /etc/apnactl/as.toml")
        program = status(a)["program_id"]
        guide.follow_through("Upgrade")
        assert status(a)["program_id"] != program
        check_that_the_agent_serves_other_users(alice)
        check_the_gateway(alice, laptop)
        assert len(children(a.main_pid("apnactl-as"))) == 2
        assert "lacks a worker" not in a.run("cat /run/units/apnactl-as.service.log")
        for router in (a, b):
            check_prometheus(router)

        guide.follow_through("Remove")
        assert not guide.left
        (web_server,) = bob.processes()
        assert namespaces.end_processes([web_server], signal.SIGTERM, 10)
        for machine in machines[:4]:
            check_that_nothing_is_left(machine)


def status(router):
    return json.loads(router.run("apnactl as status --json"))


def capabilities(machine, unit):
    text = Path(f"/proc/{machine.main_pid(unit)}/status").read_text()
    (mask,) = {int(it, 16) for it in re.findall(r"Cap(?:Prm|Eff|Bnd):\s*(\w+)", text)}
    return {bit for bit in range(64) if mask >> bit & 1}


def opened(stack, machine, kind=socket.SOCK_DGRAM, protocol=0):
    with machine.entered():
        made = stack.enter_context(socket.socket(socket.AF_INET, kind, protocol))
    made.settimeout(15)
    return made


def check_the_edge_filter(guide, edge, outside, host):
    """No program is attached yet, so whatever is dropped is dropped by nftables."""
    edge.run("echo 1 > /proc/sys/net/ipv4/ip_forward")
    outside.run("ip route add 10.1.0.0/24 via 192.0.2.1")
    host.run("ip route add 192.0.2.0/24 via 10.1.0.1")
    apna, other = bytes.fromhex("000088b5"), bytes.fromhex("00000800")
    cases = {  # the receiver, its address, a UDP port or 0 for GRE, and the GRE header
        "GRE to a host": (host, "10.1.0.2", 0, apna),
        "UDP to a host": (host, "10.1.0.2", 4754, apna),
        "UDP to a host's own port": (host, "10.1.0.2", 40000, apna),
        "the registry": (edge, "10.1.0.1", 9755, b""),
        "GRE to the AID": (edge, "203.0.113.1", 0, apna),
        "UDP to the AID": (edge, "203.0.113.1", 4754, apna),
        "other GRE": (host, "10.1.0.2", 0, other),
        "other UDP": (host, "10.1.0.2", 4755, b""),
    }

    def dropped():
        counts = re.findall(r"packets (\d+)", edge.run("nft list ruleset"))
        return sum(map(int, counts))

    def arrives(receiver, address, port, header):
        kind = (socket.SOCK_DGRAM, 0) if port else (socket.SOCK_RAW, socket.IPPROTO_GRE)
        with ExitStack() as stack:
            listener, before = opened(stack, receiver, *kind), dropped()
            listener.bind((address, port))
            listener.setblocking(False)
            opened(stack, outside, *kind).sendto(header + b"probe", (address, port))

            def fate():
                try:
                    return listener.recv(256)
                except BlockingIOError:
                    return dropped() > before

            return eventually(fate) is not True

    assert all(arrives(*case) for case in cases.values())
    guide.follow_through("Filter the edge")
    stopped = [name for name, case in cases.items() if not arrives(*case)]
    assert stopped == ["GRE to a host", "UDP to a host", "UDP to a host's own port", "the registry"]
    edge.run("echo 0 > /proc/sys/net/ipv4/ip_forward")
    outside.run("ip route del 10.1.0.0/24")


def check_that_the_router_restarts(router, client, server):
    server.run("apnactl host publish www.example.org --port tcp/8080 --port udp/7")
    address = client.run("getent ahostsv4 www.example.org").split()[0]
    with ExitStack() as stack:
        near, far = opened(stack, client), opened(stack, server)
        far.bind(("", 7))
        near.connect((address, 7))
        near.send(b"hello")
        far.connect(far.recvfrom(64)[1])
        before = router.main_pid("apnactl-as")
        with streaming(near, far):
            router.run("systemctl restart apnactl-as")
        assert router.main_pid("apnactl-as") != before
        assert_flowing((near, far))


def check_that_the_agent_serves_other_users(host):
    nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    assert host.run(f"{nobody} {FETCH}") == PAGE
    assert "curl" in host.run("apnactl host flows --json")
    host.run(f"{nobody} test -w /run/apnactl/host/host.sock")


def check_the_gateway(gateway, laptop):
    gateway.run("""echo 'lan = ["eth1"]' >> /etc/apnactl/host.toml""")
    gateway.run("systemctl start apnactl-gateway")
    assert capabilities(gateway, "apnactl-gateway") == HOST_CAPABILITIES
    laptop.run("ip route add 198.18.0.0/15 via 192.168.1.1")
    laptop.run("echo 'nameserver 192.168.1.1' > /etc/resolv.conf")
    assert laptop.run(FETCH) == PAGE
    gateway.run("systemctl stop apnactl-gateway")


def check_prometheus(router):
    def ask(path):
        return json.loads(router.run(f"curl -sSg 'http://127.0.0.1:9090/api/v1/{path}'"))["data"]

    eventually(lambda: ask('query?query={job="apna",verdict="forwarded"}>0')["result"], timeout=40)
    assert "ApnaDaemonDown" in str(ask("rules"))


def check_that_nothing_is_left(machine):
    assert machine.processes() == []
    left = machine.run(
        "ip link; ip route; ip -6 route; ip rule; nft list ruleset\n"
        "cat /etc/nftables.conf /etc/resolv.conf\n"
        "ls /etc /etc/systemd/system /opt /run /usr/local/bin /var/lib"
    )
    assert re.findall(r".*(?:apna|xdp|unreachable|prohibit|127\.0\.0\.97).*", left) == []


def test_router_maps_finds_its_own_program_without_the_pins():
    aids = {"a": "203.0.113.1", "b": "198.51.100.1"}

    def start(router):
        router.run("ln -s /opt/apnactl/bin/apnactl /usr/local/bin/")
        router.run(f"apnactl as init --aid {aids[router.name]} --asn 1 --inside in --outside out")
        router.run("apnactl as run > /run/units/apnactl.log 2>&1 &")
        eventually(lambda: "is ready" in router.logs(), timeout=60)

    def look(router):
        assert router.run("ls -A /run/apnactl/as/bpf") == ""
        return json.loads(router.run("apnactl router maps settings --json"))[0]["aid"]

    with booted(*aids) as (a, b):
        cable((a, "out", "192.0.2.1/24"), (b, "out", "192.0.2.2/24"))
        cable((a, "in", "10.1.0.1/24"), (b, "in", "10.2.0.1/24"))
        at_once(start, (a, b))
        assert at_once(look, (a, b)) == list(aids.values())
