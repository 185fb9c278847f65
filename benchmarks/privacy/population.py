"""A lab whose first AS has ten users that differ, and the flows that they open to one server."""

import random
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from struct import Struct
from typing import NamedTuple
from unittest.mock import patch

from apnactl.host import config as host_config
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from benchmarks.labs import NAME, meanwhile, require, running

PORT = 9000
REQUEST = Struct("!III")  # the flow's number, and the sizes of the request and of the reply

_HEAVY = 3  # flows for each of a light user


class User(NamedTuple):
    name: str
    is_light: bool
    sysctls: tuple[tuple[str, str], ...] = ()
    uses_ipv6: bool = False
    mtu: int = 1500
    has_gateway: bool = False


USERS = (
    User("client", False),
    User("small-rmem", False, (("tcp_rmem", "4096 87380 262144"),)),
    User("no-timestamps", False, (("tcp_timestamps", "0"),)),
    User("ipv6", False, uses_ipv6=True),
    User("behind-gateway", False, has_gateway=True),
    User("light", True),
    User("large-rmem", True, (("tcp_rmem", "4096 1048576 67108864"),)),
    User("no-scaling", True, (("tcp_window_scaling", "0"),)),
    User("ecn", True, (("tcp_ecn", "1"),)),
    User("mtu-1400", True, mtu=1400),
)


class Errand(NamedTuple):
    """One flow. Its sizes are drawn alike for every user."""

    user: int
    request: int
    reply: int


def errands(each_light: int, requests: tuple[int, ...], replies: tuple[int, ...]) -> list[Errand]:
    chance = random.Random(1)
    shares = [each_light * (1 if user.is_light else _HEAVY) for user in USERS]
    users = [number for number, share in enumerate(shares) for _ in range(share)]
    chance.shuffle(users)
    return [Errand(user, chance.choice(requests), chance.choice(replies)) for user in users]


class Population:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.key_log = lab.directory / "keys.log"
        self._callers: list[tuple[LabNode, socket.AddressFamily, str]] = []

    def rejoin(self, setting: str = "") -> None:
        """Starts the agents one after another, with a further line of configuration."""
        self._callers.clear()
        for user in USERS:
            agent = self.lab["gateway" if user.has_gateway else user.name]
            agent.stop()
            agent.config.write_text(f"{setting}\n{agent.config.read_text()}")
            agent.start()
            agent.wait_until_ready()
            address = IPv4Address(probes.ask(agent, "resolve", name=NAME)["address"])
            prefix = host_config.load(agent.config).addresses6.network_address
            target = IPv6Address(int(prefix) | int(address)) if user.uses_ipv6 else address
            family = socket.AF_INET6 if user.uses_ipv6 else socket.AF_INET
            self._callers.append((self.lab[user.name], family, str(target)))

    def run(self, number: int, errand: Errand) -> None:
        node, family, address = self._callers[errand.user]
        with node.entered():
            caller = socket.socket(family)
        with caller:
            caller.settimeout(15)
            caller.connect((address, PORT))
            caller.sendall(REQUEST.pack(number, *errand[1:]).ljust(errand.request, b"\0"))
            require(_discard(caller, errand.reply), "the server's reply was cut short")
            caller.shutdown(socket.SHUT_WR)
            caller.recv(1)


@contextmanager
def populated() -> Iterator[Population]:
    ports = ", ".join(f'"to-{number}"' for number in range(1, len(USERS)))
    policy = Path(__file__).with_name("policy.toml")
    first_as = 'asn = 64496\ninside = ["inside"'
    changes = {first_as: f'policy = "{policy}"\n{first_as}, {ports}'}
    with running(extra=_further_nodes(), changes=changes) as lab:
        for user in USERS:
            with lab[user.name].entered():
                for key, value in user.sysctls:
                    Path("/proc/sys/net/ipv4", key).write_text(value)
        population, server = Population(lab), lab["server"]
        server.stop()
        command = sys.executable, "-P", str(policy.with_name("key_log.py")), str(population.key_log)
        with patch("apnactl.lab.node.APNACTL", command):
            server.start()
        server.wait_until_ready()
        with probes.socket_on(server, socket.SOCK_STREAM) as listener:
            listener.settimeout(None)
            listener.bind(("", PORT))
            listener.listen()
            with meanwhile(lambda: _serve(listener)):
                yield population


def _further_nodes() -> str:
    text = ""
    for number, user in enumerate(USERS[1:], 1):
        agent, role = ("gateway", "gateway") if user.has_gateway else (user.name, "host")
        text += f'\n[nodes.{agent}]\nrole = "{role}"\nsubscriber_of = "router-a"\n'
        text += _link(agent, ("router-a", f"to-{number}"), 8 * number, user.mtu)
        if user.has_gateway:
            text += f'\n[nodes.{user.name}]\nrole = "plain"\ngateway = "{agent}"\n'
            text += _link(user.name, (agent, "lan"), 128 + 8 * number, user.mtu)
    return text


def _link(node: str, far: tuple[str, str], subnet: int, mtu: int) -> str:
    end = '{{ node = "{}", interface = "{}", address = "192.0.2.{}/29" }}'.format
    a, b = end(node, "eth0", subnet + 2), end(*far, subnet + 1)
    return f"[[links]]\na = {a}\nb = {b}\nmtu = {mtu}\n"


def _serve(listener: socket.socket) -> None:
    while True:
        with listener.accept()[0] as caller, suppress(OSError):
            _, request, reply = REQUEST.unpack(caller.recv(REQUEST.size, socket.MSG_WAITALL))
            _discard(caller, request - REQUEST.size)
            caller.sendall(bytes(reply))
            caller.recv(1)


def _discard(link: socket.socket, size: int) -> bool:
    """Reads so many bytes, and returns whether they all came."""
    while size and (data := link.recv(size)):
        size -= len(data)
    return not size
