"""Instruments for watching and provoking a lab from outside its daemons."""

import http.client
import json
import socket
import subprocess
from collections import Counter
from contextlib import closing, suppress
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families

from apnactl.ap import config as ap_config
from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto.mac import HostKeys
from apnactl.errors import ProtocolError
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab.lab import Lab
from apnactl.lab.node import APNACTL, LabNode
from apnactl.linux import links
from apnactl.runtime import control_socket
from apnactl.runtime.instance import DEFAULT_METRICS
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.packet import Packet

_ETHERNET_SIZE = 14
_EVERY_PROTOCOL = 3


def command_on(lab: Lab, node: str, *command: str) -> list[str]:
    return [*APNACTL, "lab", "exec", f"--name={lab.name}", node, "--", *command]


def apnactl(node: LabNode, *arguments: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = node.spawn(*arguments, **pipes)
    output, said = process.communicate(stdin)
    return subprocess.CompletedProcess(arguments, process.returncode, output, said)


def report(node: LabNode, *arguments: str) -> Any:
    """Runs a command that must succeed with --json, and returns what it prints."""
    done = apnactl(node, *arguments, "--json")
    if done.returncode:
        raise node.failure(f"`apnactl {' '.join(arguments)}` failed", done.stderr or done.stdout)
    return json.loads(done.stdout)


def ask(node: LabNode, command: str, **arguments: object) -> Any:
    """Calls a daemon's control socket as a command would, without the time to start one."""
    return control_socket.call(next(node.run_dir.glob("*.sock")), command, **arguments)


def socket_on(node: LabNode, kind: int = socket.SOCK_DGRAM, protocol: int = 0) -> socket.socket:
    with node.entered():
        made = socket.socket(socket.AF_INET, kind, protocol)
    made.settimeout(15)
    return made


def http_get(node: LabNode, path: str) -> tuple[int, str]:
    client = http.client.HTTPConnection(DEFAULT_METRICS.host, DEFAULT_METRICS.port, timeout=15)
    with node.entered(), closing(client):
        client.request("GET", path)
        response = client.getresponse()
        return response.status, response.read().decode()


def verdicts(router: LabNode, direction: str) -> Counter[str]:
    """Returns a router's packet counts, as Prometheus would scrape them."""
    families = text_string_to_metric_families(http_get(router, "/metrics")[1])
    return Counter(
        {
            sample.labels["verdict"]: int(sample.value)
            for family in families
            for sample in family.samples
            if sample.name == "apna_router_packets_total"
            and sample.labels["direction"] == direction
        }
    )


def inject(node: LabNode, packet: bytes, to: str) -> None:
    """Sends an APNA packet as it is, past the node's agent."""
    with socket_on(node, socket.SOCK_RAW, ipv4.GRE) as raw:
        raw.sendto(encapsulation.GRE_HEADER + packet, (to, 0))


def keys_of(subscriber: str, router: LabNode) -> HostKeys:
    """Returns a host's keys, with which a probe can act as dishonest software on that host."""
    load = ap_config.load if router.role == "ap" else as_config.load
    with open_store(load(router.config)) as store:
        host = hosts.of(store, accounts.find(store, subscriber))
    if host is None:
        raise LookupError(f"{subscriber} has no host")
    return HostKeys.derive(host.k_ha, host.mac_algorithm)


class Capture:
    """A capture of every frame that Linux sees on an interface, in either direction."""

    def __init__(self, node: LabNode, interface: str) -> None:
        self._frames: list[bytes] = []
        with node.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            links.enlarge_receive_buffer(self._socket, 32 << 20)
            self._socket.bind((interface, _EVERY_PROTOCOL))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        _ = self.frames  # what is still queued
        self._socket.close()

    @property
    def frames(self) -> list[bytes]:
        with suppress(BlockingIOError):
            while self._socket.fileno() >= 0:
                self._frames.append(self._socket.recv(0x10000))
        return self._frames

    @property
    def datagrams(self) -> list[ipv4.Datagram]:
        payloads = (frame[_ETHERNET_SIZE:] for frame in self.frames if frame[12:14] == b"\x08\0")
        return list(map(ipv4.Datagram.decode, payloads))

    def take_frames(self) -> list[bytes]:
        """Returns the frames so far, and forgets them."""
        taken, self._frames = self.frames, []
        return taken

    def take_datagrams(self) -> list[ipv4.Datagram]:
        """Returns the datagrams so far and forgets them, so that a capture can run for long."""
        taken, self._frames = self.datagrams, []
        return taken

    @property
    def packets(self) -> list[Packet]:
        found = []
        for datagram in self.datagrams:
            with suppress(ProtocolError):
                found.append(Packet.decode(encapsulation.decapsulate(datagram)))
        return found
