"""Bringing a lab up, with the commands that operators and hosts' owners would type."""

import json
import socket
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from apnactl.lab import namespaces, network
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.topology import Topology
from apnactl.system.config import quoted


class Command(NamedTuple):
    node: LabNode
    arguments: list[str]
    input: str = ""


Observer = Callable[[Command, str], None]  # is told of each command and its output


def up(lab: Lab, topology: Topology, observer: Observer = lambda *_: None) -> None:
    """Returns when traffic can flow. A failure or an interrupt leaves nothing behind."""
    claimed = False
    try:
        with namespaces.uninterrupted():
            lab.claim(topology)
            claimed = True
            network.build(topology, lab.netns)
        _Setup(lab, topology, observer).run()
    except BaseException:
        if claimed:
            lab.down()
        raise


class _Setup:
    def __init__(self, lab: Lab, topology: Topology, observer: Observer) -> None:
        self._lab = lab
        self._nodes = lab.nodes
        self._topology = topology
        self._observer = observer
        self._ases = [self._nodes[name] for name in topology.having("as")]
        self._hosts = [self._nodes[name] for name in topology.having("host")]

    def run(self) -> None:
        self._lay_out_files()
        self._together(map(self._as_init, self._ases))
        self._start(self._ases)

        # While the routers compile.
        descriptors = self._together(Command(node, ["as", "descriptor"]) for node in self._ases)
        self._together(
            Command(node, ["as", "trust", "add", "-"], descriptor)
            for node in self._ases
            for peer, descriptor in zip(self._ases, descriptors, strict=True)
            if peer is not node
        )
        invitations = self._together(map(self._subscriber_add, self._hosts))
        for node in self._ases:
            node.wait_until_ready()

        self._together(
            Command(host, ["host", "join", "-", *_places(host)], invitation)
            for host, invitation in zip(self._hosts, invitations, strict=True)
        )
        self._start(self._hosts)
        for host in self._hosts:
            host.wait_until_ready()
        for host in self._hosts:
            for name in self._topology.nodes[host.name].publish:
                self._publish(host, name)

    def _lay_out_files(self) -> None:
        self._lab.commands.mkdir()
        (self._lab.commands / "apnactl").symlink_to(_own_command())
        for node in self._nodes.values():
            node.etc.mkdir(parents=True)
            (node.etc / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
            (node.etc / "resolv.conf").write_text("nameserver 127.0.0.1\n")

    def _as_init(self, node: LabNode) -> Command:
        plan = self._topology.nodes[node.name]
        options = [f"--aid={plan.aid}", f"--asn={plan.asn}"]
        options += [f"--inside={port}" for port in plan.inside]
        options += [f"--outside={port}" for port in plan.outside]
        return Command(node, ["as", "init", *options, *_places(node)])

    def _subscriber_add(self, host: LabNode) -> Command:
        provider = self._nodes[str(self._topology.nodes[host.name].subscriber_of)]
        return Command(provider, ["subscriber", "add", host.name])

    def _start(self, nodes: list[LabNode]) -> None:
        for node in nodes:
            plan = self._topology.nodes[node.name]
            with node.config.open("a") as config:
                config.write(f"policy = {quoted(plan.policy)}\n" if plan.policy else "")
                config.write(plan.config)
            node.start()

    def _publish(self, server: LabNode, name: str) -> None:
        (certificate,) = self._together([Command(server, ["host", "publish", name])])
        clients = [host for host in self._hosts if host is not server]
        mapped = self._together(
            Command(client, ["host", "map", name, "-", "--json"], certificate) for client in clients
        )
        for client, mapping in zip(clients, map(json.loads, mapped), strict=True):
            with (client.etc / "hosts").open("a") as hosts:
                hosts.write(f"{mapping['address']} {mapping['name']}\n")

    def _together(self, commands: Iterable[Command]) -> list[str]:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        running = [(c, c.node.spawn(*c.arguments, **pipes)) for c in commands]
        outputs = []
        for command, process in running:
            output, said = process.communicate(command.input)
            if process.returncode:
                what = " ".join(command.arguments[:2])
                raise command.node.failure(f"`apnactl {what}` failed", said)
            self._observer(command, output)
            outputs.append(output)
        return outputs


def _places(node: LabNode) -> list[str]:
    return [f"--state-dir={node.directory / 'state'}", f"--run-dir={node.run_dir}"]


def _own_command() -> Path:
    invoked = Path(sys.argv[0])
    if invoked.name == "apnactl":
        return invoked.resolve()
    return Path(sysconfig.get_path("scripts"), "apnactl")
