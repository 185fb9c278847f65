"""Starts labs for tests, and runs real programs and sockets in them."""

import itertools
import os
import random
import secrets
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dns.exception
import dns.message
import dns.query
from pyroute2 import IPRoute

from apnactl.capture.files import Writer
from apnactl.lab import probes, setup, topology
from apnactl.lab.lab import ROOT, Lab
from apnactl.lab.node import APNACTL
from apnactl.lab.waiting import eventually
from apnactl.linux import namespaces
from apnactl.runtime import config
from apnactl.runtime.processes import find_program
from apnactl.runtime.shipped import shipped

NAME = "server.apna.test"
ADD_VPN = "ip link add vpn0 type veth peer vpn1; ip link set vpn0 up arp off; ip link set vpn1 up"
TOPOLOGIES = shipped("apnactl") / "lab/topologies"


def topology_text(name):
    return (TOPOLOGIES / f"{name}.toml").read_text()


TWO_AS = topology_text("two-as")


def with_keys(text, **lines_by_node):
    """Returns the topology with these lines added to the named nodes."""
    for node, lines in lines_by_node.items():
        heading = f"[nodes.{node.replace('_', '-')}]\n"
        assert heading in text
        text = text.replace(heading, f"{heading}{lines}\n")
    return text


def unique_name():
    return f"test-{secrets.token_hex(3)}"


@contextmanager
def running(text=TWO_AS, observer=lambda *_: None):
    """Runs a lab for the block, and then fails if any daemon has logged a traceback."""
    lab = Lab(unique_name())
    setup.up(lab, config.parse(text, TOPOLOGIES / "edited.toml", topology.Topology), observer)
    try:
        yield lab
        logs = "".join(node.log.read_text() for node in lab.nodes.values() if node.log.exists())
        assert "Traceback" not in logs, logs
    finally:
        lab.down()


def turn_blocks_off(*providers):
    """For tests that shut one client off again and again, and then call the same server."""
    for node in providers:
        text = probes.apnactl(node, "policy", "show").stdout.replace("after = 3\n", "after = 0\n")
        done = probes.apnactl(node, "policy", "apply", "-", stdin=text)
        assert "blocks.after" in done.stdout, done


def cli(*arguments, stdin="", **environment):
    command = [*APNACTL, *map(str, arguments)]
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, env=os.environ | environment
    )


def assert_explained(done, *phrases, status=1):
    """Asserts that a command failed, and printed only an error that has all these phrases."""
    assert (done.returncode, done.stdout) == (status, ""), done
    assert "Traceback" not in done.stderr
    if status == 1:
        assert done.stderr.startswith("error: "), done.stderr
        assert done.stderr.count("\n") == 1, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr, done.stderr


def tool(name):
    """Returns the path of a program that `scripts/setup --tests` provides."""
    found = find_program(name, "/usr/sbin")
    assert found, f"{name} is missing: run scripts/setup --tests"
    return found


def restart(*nodes, kill=False):
    for node in nodes:
        node.stop(kill=kill)
        node.start()
    for node in nodes:
        node.wait_until_ready()


@contextmanager
def configured(node, *lines):
    """Runs the node's daemon with these lines in its configuration during the block."""
    before = node.config.read_text()
    keys = tuple(line.partition("=")[0] for line in lines)
    kept = [line for line in before.splitlines() if not line.startswith(keys)]
    node.config.write_text("\n".join([*kept, *lines]))
    try:
        restart(node)
        yield
    finally:
        node.config.write_text(before)
        restart(node)


def wait_for_log(node, text, start=0):
    """Waits for a text in the log, which a thread writes some time after the daemon has acted."""
    eventually(lambda: text in node.log.read_text()[start:])


def run_on(lab, node, *command, **options):
    command = probes.command_on(lab, node, *map(str, command))
    return subprocess.run(command, capture_output=True, text=True, **options)


def query(node, name, kind="A", timeout=15):
    """Sends a DNS query to the resolver that the node's programs use."""
    server = (node.etc / "resolv.conf").read_text().split()[1]
    with node.entered():
        return dns.query.udp(dns.message.make_query(name, kind, use_edns=0), server, timeout)


def resolved(node, name, kind="A", timeout=15):
    return [it.to_text() for rrset in query(node, name, kind, timeout).answer for it in rrset]


def add_record(lab, name, kind, value):
    with lab["dns"].entered():
        lab["dns"].knot.add(".".join(name.split(".")[-2:]), f"{name}.", kind, value)


def nft(node, rules):
    """Replaces the node's whole nftables ruleset."""
    with node.entered():
        subprocess.run(
            [tool("nft"), "-f", "-"], input=f"flush ruleset\n{rules}", text=True, check=True
        )


def set_link(node, interface, **settings):
    with node.entered(), IPRoute() as netlink:
        netlink.link("set", index=socket.if_nametoindex(interface), **settings)


def children(pid):
    return set(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def metric(node, name):
    return metric_in(probes.http_get(node, "/metrics")[1], name)


def metric_in(text, name):
    lines = text.splitlines()
    (value,) = (float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))
    return value


class Sockets(ExitStack):
    """Opens sockets on a lab's nodes, and closes them all at the end.

    In a connected pair, `near` is the client's end and `far` is the server's.
    """

    def __init__(self, lab):
        super().__init__()
        self.lab = lab
        self._addresses = {}

    def address(self, client="client", name=NAME, family=socket.AF_INET):
        if (key := (client, name, family)) not in self._addresses:
            kind = "A" if family == socket.AF_INET else "AAAA"
            if not (found := resolved(self.lab[client], name, kind)):
                raise socket.gaierror(socket.EAI_NONAME, f"{name} has no address on {client}")
            (self._addresses[key],) = found
        return self._addresses[key]

    def on(self, node, kind=socket.SOCK_DGRAM, family=socket.AF_INET):
        with self.lab[node].entered():
            made = self.enter_context(socket.socket(family, kind))
        made.settimeout(15)
        return made

    def listener(self, kind, family=socket.AF_INET):
        listener = self.on("server", kind, family)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        listener.bind(("", 0))
        if kind == socket.SOCK_STREAM:
            listener.listen(512)
        return listener

    def calling(self, listener, client="client", name=NAME, family=socket.AF_INET):
        near = self.on(client, listener.type, family)
        near.connect((self.address(client, name, family), listener.getsockname()[1]))
        return near

    def tcp(self, client="client", server_family=socket.AF_INET, **options):
        listener = self.listener(socket.SOCK_STREAM, server_family)
        near = self.calling(listener, client, **options)
        far = self.enter_context(listener.accept()[0])
        far.settimeout(15)
        return near, far

    def udp(self, client="client", server_family=socket.AF_INET, **options):
        """Returns a UDP pair that has exchanged a datagram each way.

        A connection that was never answered would end after 10 s of silence.
        """
        far = self.listener(socket.SOCK_DGRAM, server_family)
        near = self.calling(far, client, **options)
        near.send(b"hello")
        far.connect(far.recvfrom(64)[1])
        far.send(b"hello")
        assert near.recv(64) == b"hello"
        return near, far

    def flow_of(self, node, end):
        """Returns the flow that the node's agent lists for this socket."""
        flows = probes.ask(self.lab[node], "flows")
        ports = end.getsockname()[1], end.getpeername()[1]
        (flow,) = (flow for flow in flows if (flow["local_port"], flow["peer_port"]) == ports)
        return flow


def assert_flowing(*pairs):
    """Asserts that a message crosses each pair of sockets in both directions."""
    for pair in pairs:
        for sender, receiver in (pair, reversed(pair)):
            message = secrets.token_bytes(8)
            sender.send(message)
            assert receiver.recv(64) == message


def assert_carries_a_stream(near, far, size=1 << 20):
    """Sends `size` bytes each way in turn, half-closes, and checks what arrived."""
    data = random.Random(1).randbytes(size)
    with ThreadPoolExecutor() as threads:
        for sender, receiver in ((near, far), (far, near)):
            received = threads.submit(
                lambda end: b"".join(iter(lambda: end.recv(1 << 16), b"")), receiver
            )
            sender.sendall(data)
            sender.shutdown(socket.SHUT_WR)
            assert received.result() == data


def assert_carries_datagrams(near, far, sizes=(0, 1, 1352, 1353, 8000, 65507)):
    for size in sizes:
        data = random.Random(size).randbytes(size)
        for sender, receiver in ((near, far), (far, near)):
            sender.send(data)
            assert receiver.recv(1 << 16) == data


def traces(name):
    """Returns the namespaces, files, mounts and processes that bear a lab's name."""
    found = [*namespaces.DIRECTORY.glob(f"{name}*"), *ROOT.glob(f"{name}*")]
    found += [line for line in Path("/proc/mounts").read_text().splitlines() if name in line]
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"{ROOT}/{name}".encode() in environment.read_bytes():
                found.append(environment)
    return found


@contextmanager
def repeating(step, pause):
    """Calls `step(round_number)` in a thread until the block ends, and raises what it raised."""
    stop = threading.Event()

    def repeat():
        for number in itertools.count():
            step(number)
            if stop.wait(pause):
                return

    with ThreadPoolExecutor() as threads:
        repeated = threads.submit(repeat)
        try:
            yield
        finally:
            stop.set()
        repeated.result()


def streaming(near, far):
    """Sends numbered datagrams from `near` during the block, and fails if one is lost."""

    def burst(number):
        for part in range(5):
            near.send(f"{number}.{part}".encode())
        assert {far.recv(64) for _ in range(5)} == {f"{number}.{it}".encode() for it in range(5)}

    return repeating(burst, 0.002)


def connects(sockets, **options):
    """Returns True if a new TCP connection carries data, and None if it or its look-up fails."""
    with suppress(OSError, dns.exception.Timeout):
        assert_flowing(sockets.tcp(**options))
        return True


def saved(capture, path):
    """Writes a capture to a pcapng file, and returns the file's name."""
    with path.open("wb") as file:
        writer = Writer(file)
        for frame in capture.frames:
            writer.write(0, frame, len(frame), "")
    return str(path)


def link(a, b):
    """Returns a topology's TOML for a link between two ends.

    Each end is written "node interface address". A bridge's end has no address.
    """
    ends = (dict(zip(("node", "interface", "address"), it.split(), strict=False)) for it in (a, b))
    a, b = (", ".join(f'{key} = "{value}"' for key, value in end.items()) for end in ends)
    return f"[[links]]\na = {{ {a} }}\nb = {{ {b} }}\n"
