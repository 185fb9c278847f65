"""A lab's life. All that it owns is named after it, and listed in its directory."""

import re
import shutil
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from apnactl.errors import UserError
from apnactl.lab.node import LabNode
from apnactl.lab.topology import NAME_PATTERN, Topology
from apnactl.linux import capabilities, namespaces
from apnactl.linux.capabilities import Capability
from apnactl.router.program.datapath import Pins
from apnactl.runtime import files

if TYPE_CHECKING:
    from apnactl.lab.monitor import Monitor
    from apnactl.lab.rpki import Rpki

ROOT = Path("/run/apnactl/labs")


class _NodeEntry(msgspec.Struct):
    role: str
    addresses: dict[str, str]
    roles: tuple[str, ...] = ()


class _Inventory(files.Versioned):
    nodes: dict[str, _NodeEntry]


class Lab:
    def __init__(self, name: str) -> None:
        capabilities.require("the lab", Capability.SYS_ADMIN, Capability.NET_ADMIN)
        if not re.match(NAME_PATTERN, name):
            raise UserError(f"{name!r} cannot name a lab", "Use lower-case letters, digits and -")
        self.name = name
        self.directory = ROOT / name
        self.commands = self.directory / "_bin"  # no node can have this name
        self._inventory = self.directory / "lab.json"

    @property
    def is_up(self) -> bool:
        return self._inventory.exists()

    @property
    def nodes(self) -> dict[str, LabNode]:
        if not self.is_up:
            return {}
        entries = files.restore(self._inventory, _Inventory, "Try again").nodes
        etcd = {
            k: next(iter(it.addresses.values())) for k, it in entries.items() if it.role == "etcd"
        }
        return {
            name: LabNode(
                name,
                node.role,
                self.netns(name),
                node.addresses,
                self.directory / name,
                node.roles,
                etcd,
            )
            for name, node in entries.items()
        }

    @property
    def monitor(self) -> "Monitor":
        from apnactl.lab.monitor import Monitor  # its imports would slow down every `lab exec`

        return Monitor(self.directory / "_monitor")

    @property
    def rpki(self) -> "Rpki":
        """Returns the test RPKI, whose holders are the ASes that are not pinned, by node."""
        from apnactl.lab.rpki import Rpki

        return Rpki(self.directory / "_rpki")

    def require_up(self) -> dict[str, LabNode]:
        if not self.is_up:
            raise UserError("the lab is not up", "Start it with `apnactl lab up`")
        return self.nodes

    def __getitem__(self, node: str) -> LabNode:
        nodes = self.require_up()
        if node not in nodes:
            raise UserError(f"the lab has no node {node!r}", f"Name one of: {', '.join(nodes)}")
        return nodes[node]

    def netns(self, node: str) -> str:
        return f"{self.name}-{node}"

    def claim(self, topology: Topology) -> None:
        """Lists what is about to be made, so that `down` finds it whenever `up` ends."""
        if self.is_up:
            raise UserError(
                f"the lab {self.name} is already up",
                f"Take it down with `apnactl lab down --name {self.name}`",
            )
        for netns in map(self.netns, topology.nodes):
            if (namespaces.DIRECTORY / netns).exists():
                raise UserError(f"the namespace {netns} exists", "Choose another lab with --name")
        entries = {
            name: _NodeEntry(
                node.role, {k: str(v.ip) for k, v in topology.addresses(name).items()}, node.roles
            )
            for name, node in topology.nodes.items()
        }
        self.directory.mkdir(parents=True, exist_ok=True)
        files.save(self._inventory, _Inventory(entries))

    def down(self) -> None:
        """Removes the lab, and ends what runs in its namespaces, which would keep them alive."""
        with namespaces.uninterrupted():
            self.monitor.stop()
            nodes = self.nodes.values()
            names = [node.netns for node in nodes]
            for how in (signal.SIGTERM, signal.SIGKILL, signal.SIGKILL):  # one may have forked
                namespaces.end_processes(namespaces.processes_in(names), how, timeout=3)
            for node in nodes:
                Pins(node.run_dir).remove()
                namespaces.remove(node.netns)
            if self.directory.exists():
                shutil.rmtree(self.directory)
            for directory in (ROOT, ROOT.parent):
                with suppress(OSError):  # something else is using it
                    directory.rmdir()
