"""Bringing a lab up, with the commands that operators and hosts' owners would type."""

import base64
import json
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from apnactl.dns.settings import RESOLVER
from apnactl.errors import UserError
from apnactl.isp import init
from apnactl.lab import knot, network
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.proofs import Proofs
from apnactl.lab.topology import Topology
from apnactl.linux import links, namespaces
from apnactl.runtime.config import quoted

_NSSWITCH = Path("/etc/nsswitch.conf")


class Command(NamedTuple):
    node: LabNode
    arguments: list[str]
    input: str = ""


Observer = Callable[[Command, str], None]  # is told of each command and its output


def up(lab: Lab, topology: Topology, observer: Observer = lambda *_: None) -> None:
    """Builds a lab and returns once traffic can flow. A failure leaves nothing behind."""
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
        self._ases = [
            self._nodes[names[0]] for names in topology.ases()
        ]  # the first machine of each
        self._hosts = [self._nodes[name] for name in topology.having("host", "gateway")]
        # Without Knot, names are mapped by hand.
        servers = topology.having("dns") if knot.executable() else ()
        self._dns = next((self._nodes[name] for name in servers), None)
        self._anchor = ""
        self._discovered = topology.discovered()
        if self._discovered and not self._dns:
            raise UserError("ASes that are not pinned need Knot", "Run `scripts/setup`")
        self._proofs = Proofs(lab, topology, self._dns) if self._dns and self._discovered else None

    def run(self) -> None:
        self._lay_out_files()
        if self._dns:
            reverse = self._proofs.zones.values() if self._proofs else ()
            self._dns.knot.configure(next(iter(self._dns.addresses.values())), reverse)
            self._dns.start()
        members = self._start_etcd()
        self._together(map(self._as_init, self._ases))
        if self._proofs:
            self._proofs.create_rpki()
            self._proofs.complete_chain()
        for node in members:
            node.wait_until_ready()
        machines = [it for names in self._topology.ases() for it in self._share_store(names)]
        self._start(machines)
        bridges = [self._bridge(name) for name in self._topology.having("bridge")]

        # While the routers compile.
        self._pin()
        self._install_checklists()
        generations = self._topology.generations()
        invitations = self._invite(generations[0] if generations else [])
        if self._dns:
            self._dns.wait_until_ready()
            with self._dns.entered():
                self._anchor = self._dns.knot.complete_chain()
        for node in (*machines, *bridges):
            node.wait_until_ready()

        for number, names in enumerate(generations):
            self._enrol(self._invite(names) if number else invitations)
        for server, plan in self._topology.nodes.items():
            for name in plan.publish:
                self._publish(server, name)
        if self._proofs:
            self._proofs.wait_until_published()

    def _lay_out_files(self) -> None:
        self._lab.commands.mkdir()
        (self._lab.commands / "apnactl").symlink_to(_own_command())
        # Or a resolver daemon of the machine would answer for the nodes.
        switch = re.sub(
            r"(?m)^hosts:.*",
            "hosts: files dns",
            _NSSWITCH.read_text() if _NSSWITCH.exists() else "",
        )
        for node in self._nodes.values():
            behind = self._topology.link(node.name, self._topology.nodes[node.name].gateway)
            resolver = behind[1].address.ip if behind else RESOLVER.host
            node.etc.mkdir(parents=True)
            (node.etc / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
            (node.etc / "resolv.conf").write_text(f"nameserver {resolver}\n")
            (node.etc / _NSSWITCH.name).write_text(switch)

    def _as_init(self, node: LabNode) -> Command:
        plan = self._topology.nodes[node.name]
        options = [f"--aid={plan.aid}", f"--asn={plan.asn}"]
        options += [f"--inside={port}" for port in plan.inside]
        options += [f"--outside={port}" for port in plan.outside]
        return Command(node, ["as", "init", *options, *_places(node)])

    def _pin(self) -> None:
        pinned = [node for node in self._ases if node.name not in self._discovered]
        descriptors = self._together(Command(node, ["as", "descriptor"]) for node in pinned)
        self._together(
            Command(node, ["as", "trust", "add", "-"], descriptor)
            for node in self._ases
            for peer, descriptor in zip(pinned, descriptors, strict=True)
            if peer is not node
        )

    def _install_checklists(self) -> None:
        nodes = [self._nodes[name] for name, it in self._discovered.items() if it.proof == "rpki"]
        claims = self._together(Command(node, ["as", "proof", "request"]) for node in nodes)
        self._together(
            Command(node, ["as", "proof", "install", "-"], base64.b64encode(checklist).decode())
            for node, claim in zip(nodes, claims, strict=True)
            for checklist in [self._lab.rpki.sign(node.name, claim.encode())]
        )

    def _start_etcd(self) -> list[LabNode]:
        members = [self._nodes[name] for name in self._topology.having("etcd")]
        if members:
            members[0].etcd.make_certificates()
        for node in members:
            node.start()
        return members

    def _share_store(self, names: list[str]) -> list[LabNode]:
        """Moves the first machine's store to etcd, and gives the other machines its keys."""
        first, *others = machines = [self._nodes[name] for name in names]
        if not self._topology.nodes[first.name].etcd:
            return machines
        for node in others:
            node.config.write_text(self._further_machine(node))
            (node.directory / "state").mkdir(0o700)
            for key in first.directory.glob("state/*.key"):
                shutil.copy(key, node.directory / "state")
        for node in machines:
            with node.config.open("a") as config:
                config.write(first.etcd.configuration())
        self._together([Command(first, ["as", "move-store"])])
        return machines

    def _further_machine(self, node: LabNode) -> str:
        plan = self._topology.nodes[node.name]
        assert plan.aid
        ports = list(plan.inside), list(plan.outside)
        places = node.directory / "state", node.run_dir
        with node.entered():
            return init.configuration(init.Choices(plan.aid, plan.asn or 0, *ports, None, *places))

    def _bridge(self, name: str) -> LabNode:
        node, plan = self._nodes[name], self._topology.nodes[name]
        node.config.write_text(
            f'mode = "bridge"\ninside = [{", ".join(map(quoted, plan.inside))}]\n'
            f'outside = {quoted(plan.outside[0])}\nstate_dir = "state"\nrun_dir = "run"\n'
        )
        node.start()
        return node

    def _invite(self, names: list[str]) -> dict[str, list[str]]:
        """Returns each node's invitations, one from each of its providers."""
        plans = {name: self._topology.nodes[name] for name in names}
        options = {
            name: [f"--class={plan.subscriber_class}"] if plan.subscriber_class else []
            for name, plan in plans.items()
        }
        printed = self._together(
            Command(self._nodes[provider], ["subscriber", "add", name, *options[name]])
            for name, plan in plans.items()
            for provider in plan.providers
        )
        return {name: [printed.pop(0) for _ in plan.providers] for name, plan in plans.items()}

    def _enrol(self, invitations: dict[str, list[str]]) -> None:
        nodes = [self._nodes[name] for name in invitations]
        self._together(self._first_join(node, invitations[node.name][0]) for node in nodes)
        for node in nodes:
            for further in invitations[node.name][1:]:
                self._together([Command(node, ["ap", "join", "-"], further)])
        self._start(nodes)
        for node in nodes:
            node.wait_until_ready()

    def _first_join(self, node: LabNode, invitation: str) -> Command:
        ports = [f"--inside={port}" for port in self._topology.nodes[node.name].inside]
        command = "ap" if node.role == "ap" else "host"
        return Command(node, [command, "join", "-", *ports, *_places(node)], invitation)

    def _start(self, nodes: list[LabNode]) -> None:
        self._together(
            Command(node, ["policy", "apply", str(policy)])
            for node in nodes
            if (policy := self._topology.nodes[node.name].policy)
        )
        for node in nodes:
            plan = self._topology.nodes[node.name]
            lines = node.config.read_text().splitlines()
            lines += [f"{key} = {value}" for key, value in self._settings(node.name).items()]
            node.config.write_text(_overridden(lines, plan.config))
            node.start()

    def _settings(self, name: str) -> dict[str, str]:
        """Returns what an operator would add to the configuration, as TOML values."""
        plan = self._topology.nodes[name]
        if plan.role == "ap":
            return {}
        server = quoted(links.address_and_port(self._dns_address(plan.subscriber_of or name), 53))
        settings = {"dns.upstream": f"[{server}]"}  # never the machine's own resolver
        if plan.role == "as":
            discovery = self._proofs.settings(name) if self._proofs else {}
            return settings | {"dns.update_server": server} | discovery
        if self._dns:
            key = quoted(self._dns.knot.key_file)
            zones = (f"{{ name = {quoted(zone)}, key_file = {key} }}" for zone in knot.DELEGATED)
            settings["dns.trust_anchors"] = f"[{quoted(self._anchor)}]"
            settings["dns.zones"] = f"[{', '.join(zones)}]"
        plain = [other for other, it in self._topology.nodes.items() if it.gateway == name]
        lan = [ends[0].interface for other in plain if (ends := self._topology.link(name, other))]
        return settings | {"lan": f"[{', '.join(map(quoted, lan))}]"}

    def _dns_address(self, provider: str) -> str:
        if self._dns is None:
            return "127.0.0.1"
        direct = self._topology.link(self._dns.name, provider)
        return str(direct[0].address.ip) if direct else next(iter(self._dns.addresses.values()))

    def _publish(self, server: str, name: str) -> None:
        behind = self._topology.link(server, self._topology.nodes[server].gateway)
        publisher = self._nodes[behind[1].node if behind else server]
        options = [f"--to={behind[0].address.ip}"] if behind else []
        (output,) = self._together(
            [Command(publisher, ["host", "publish", name, "--json", *options])]
        )
        published = json.loads(output)
        if not published["in_dns"]:
            self._together(
                Command(host, ["host", "map", name, "-"], published["certificate"])
                for host in self._hosts
            )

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


def _overridden(lines: list[str], own: str) -> str:
    """Returns a configuration with a topology's own TOML in place of the lines that it repeats."""

    def can_stay(line: str) -> bool:
        try:
            tomllib.loads(f"{line}\n{own}")
        except tomllib.TOMLDecodeError:
            return False
        return True

    # A mistake in `own` is for the daemon to report.
    kept = filter(can_stay, lines) if can_stay("") else lines
    return "\n".join([*kept, own])


def _places(node: LabNode) -> list[str]:
    return [f"--state-dir={node.directory / 'state'}", f"--run-dir={node.run_dir}"]


def _own_command() -> Path:
    invoked = Path(sys.argv[0])
    if invoked.name == "apnactl":
        return invoked.resolve()
    return Path(sysconfig.get_path("scripts"), "apnactl")
