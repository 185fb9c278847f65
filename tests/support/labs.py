"""Labs for tests, and real programs and sockets in them."""

import os
import secrets
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from apnactl.lab import probes, setup, topology
from apnactl.lab.lab import Lab
from apnactl.lab.node import APNACTL
from apnactl.system import config
from apnactl.system.shipped import shipped

NAME = "server.apna.test"
TWO_AS = (shipped("apnactl") / "lab/topologies/two-as.toml").read_text()


def with_keys(text, **lines_by_node):
    for node, lines in lines_by_node.items():
        heading = f"[nodes.{node.replace('_', '-')}]\n"
        assert heading in text
        text = text.replace(heading, f"{heading}{lines}\n")
    return text


def unique_name():
    return f"test-{secrets.token_hex(3)}"


@contextmanager
def running(text=TWO_AS):
    """No daemon may log a traceback, whatever the test did to it."""
    lab = Lab(unique_name())
    setup.up(lab, config.parse(text, Path("topology.toml"), topology.Topology))
    try:
        yield lab
        logs = "".join(node.log.read_text() for node in lab.nodes.values() if node.log.exists())
        assert "Traceback" not in logs, logs
    finally:
        lab.down()


def cli(*arguments, stdin="", **environment):
    command = [*APNACTL, *map(str, arguments)]
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, env=os.environ | environment
    )


def assert_explained(done, *phrases, status=1):
    """One message with its cause and remedy, and nothing else."""
    assert (done.returncode, done.stdout) == (status, ""), done
    assert "Traceback" not in done.stderr
    if status == 1:
        assert done.stderr.startswith("error: "), done.stderr
        assert done.stderr.count("\n") == 1, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr


class Sockets(ExitStack):
    """Pairs of connected sockets, from a client's program to the server's."""

    def __init__(self, lab):
        super().__init__()
        self.lab = lab
        self._addresses = {}

    def address(self, client="client", name=NAME):
        if (client, name) not in self._addresses:
            for mapping in probes.report(self.lab[client], "host", "map"):
                self._addresses[client, mapping["name"]] = mapping["address"]
        return self._addresses[client, name]

    def on(self, node, kind=socket.SOCK_DGRAM):
        return self.enter_context(probes.socket_on(self.lab[node], kind))

    def listener(self, kind):
        listener = self.on("server", kind)
        listener.bind(("0.0.0.0", 0))
        if kind == socket.SOCK_STREAM:
            listener.listen(512)
        return listener

    def calling(self, listener, client="client", name=NAME):
        near = self.on(client, listener.type)
        near.connect((self.address(client, name), listener.getsockname()[1]))
        return near

    def tcp(self, client="client"):
        listener = self.listener(socket.SOCK_STREAM)
        near, far = self.calling(listener, client), self.enter_context(listener.accept()[0])
        far.settimeout(15)
        return near, far

    def udp(self, client="client"):
        far = self.listener(socket.SOCK_DGRAM)
        near = self.calling(far, client)
        near.send(b"hello")
        far.connect(far.recvfrom(64)[1])
        return near, far

    def flow_of(self, node, end):
        flows = probes.report(self.lab[node], "host", "flows")
        ports = end.getsockname()[1], end.getpeername()[1]
        (flow,) = (flow for flow in flows if (flow["local_port"], flow["peer_port"]) == ports)
        return flow


def assert_flowing(*pairs):
    for pair in pairs:
        for sender, receiver in (pair, reversed(pair)):
            message = secrets.token_bytes(8)
            sender.send(message)
            assert receiver.recv(64) == message
