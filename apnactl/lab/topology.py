"""What a lab is made of."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from apnactl.system import config
from apnactl.system.config import InterfaceName, Section

NAME_PATTERN = r"\A[a-z0-9][a-z0-9-]{0,31}\Z"

_SHIPPED = Path(__file__).with_name("topologies")
# For each role: the keys that it needs, and those that it may have too.
_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "as": ({"aid", "asn", "inside", "outside"}, {"policy", "config"}),
    "host": ({"subscriber_of"}, {"publish", "config"}),
    "gateway": ({"subscriber_of"}, {"publish", "config"}),
    "plain": ({"gateway"}, {"publish"}),
    "transit": (set(), set()),
    "dns": (set(), set()),
}

Name = Annotated[str, Meta(pattern=NAME_PATTERN)]
Role = Literal["as", "host", "gateway", "plain", "transit", "dns"]
FORWARDING = ("as", "transit")  # the roles that route plain IP


class Node(Section, frozen=True):
    role: Role
    aid: IPv4Address | None = None
    asn: int | None = None
    inside: tuple[InterfaceName, ...] = ()
    outside: tuple[InterfaceName, ...] = ()
    policy: Path | None = None
    subscriber_of: Name | None = None
    gateway: Name | None = None
    publish: tuple[str, ...] = ()
    config: str = ""  # TOML, appended to the node's configuration

    def __post_init__(self) -> None:
        needed, optional = _KEYS[self.role]
        given = {key for key in self.__struct_fields__ if getattr(self, key) not in (None, (), "")}
        if missing := needed - given:
            raise ValueError(f"a node of role {self.role!r} needs {', '.join(sorted(missing))}")
        if stray := given - needed - optional - {"role"}:
            raise ValueError(f"a node of role {self.role!r} has no {', '.join(sorted(stray))}")


class End(Section, frozen=True):
    node: Name
    interface: InterfaceName
    address: IPv4Interface


class Link(Section, frozen=True):
    a: End
    b: End
    mtu: Annotated[int, Meta(ge=1280, le=9000)] = 1500

    def __post_init__(self) -> None:
        if self.a.address.network != self.b.address.network:
            raise ValueError(f"{self.a.address} and {self.b.address} are not in one subnet")


class Topology(Section, frozen=True):
    nodes: Annotated[dict[Name, Node], Meta(min_length=1, max_length=250)]
    links: tuple[Link, ...]

    def __post_init__(self) -> None:
        ends = [end for link in self.links for end in (link.a, link.b)]
        for end in ends:
            if end.node not in self.nodes:
                raise ValueError(f"a link ends at {end.node!r}, which is not a node")
        _refuse_repeats("interface", [f"{end.interface} of {end.node}" for end in ends])
        _refuse_repeats("address", [end.address.ip for end in ends])
        _refuse_repeats("subnet", [link.a.address.network for link in self.links])
        _refuse_repeats("aid", [node.aid for node in self.nodes.values() if node.aid])
        _refuse_repeats("name", [name for node in self.nodes.values() for name in node.publish])
        for name, node in self.having("as").items():
            if unlinked := {*node.inside, *node.outside} - self.addresses(name).keys():
                raise ValueError(f"no link ends at the interface {unlinked.pop()!r} of {name}")
        self._check_attachments()

    def _check_attachments(self) -> None:
        if len(self.having("dns")) > 1:
            raise ValueError("there can be only one node of role 'dns'")
        for name, node in self.having("plain").items():
            if node.gateway not in self.having("gateway") or not self.link(name, node.gateway):
                raise ValueError(f"{name} is not linked to a gateway {node.gateway!r}")
        for name, node in self.having("host", "gateway").items():
            self._check_provider(name, str(node.subscriber_of))

    def _check_provider(self, host: str, provider: str) -> None:
        if provider not in self.having("as"):
            raise ValueError(f"{host} subscribes to {provider!r}, which is no AS")
        for _, far in self._links_of(host):
            if far.node == provider and far.interface not in self.nodes[provider].inside:
                raise ValueError(f"{host} is linked to {far.interface}, which is no inside port")

    def having(self, *roles: Role) -> dict[str, Node]:
        return {name: node for name, node in self.nodes.items() if node.role in roles}

    def link(self, node: str, other: str | None) -> tuple[End, End] | None:
        """Its end at `node`, and its other end."""
        return next((ends for ends in self._links_of(node) if ends[1].node == other), None)

    def addresses(self, node: str) -> dict[str, IPv4Interface]:
        return {near.interface: near.address for near, _ in self._links_of(node)}

    def routes(self, node: str) -> dict[IPv4Network, IPv4Address]:
        """To every subnet and AID by the fewest hops. Only a gateway is a default route."""
        if behind := self.link(node, self.nodes[node].gateway):
            return {IPv4Network("0.0.0.0/0"): behind[1].address.ip}
        gateways: dict[IPv4Network, IPv4Address | None] = {}
        queue: deque[tuple[str, IPv4Address | None]] = deque([(node, None)])
        reached = {node}
        while queue:
            current, gateway = queue.popleft()
            if aid := self.nodes[current].aid:
                gateways.setdefault(IPv4Network(aid), gateway)
            for near, far in self._links_of(current):
                gateways.setdefault(near.address.network, gateway)
                if far.node not in reached and self.nodes[far.node].role in FORWARDING:
                    reached.add(far.node)
                    queue.append((far.node, gateway or far.address.ip))
        return {
            network: gateway
            for network, gateway in gateways.items()
            if gateway and gateway not in network
        }

    def _links_of(self, node: str) -> Iterator[tuple[End, End]]:
        for link in self.links:
            for near, far in ((link.a, link.b), (link.b, link.a)):
                if near.node == node:
                    yield near, far


def _refuse_repeats(what: str, values: Iterable[object]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f"the {what} {value} is used twice")


def load(name_or_path: str) -> Topology:
    shipped = {path.stem: path for path in _SHIPPED.glob("*.toml")}
    remedy = f"Give a TOML file, or one of: {', '.join(sorted(shipped))}"
    return config.load(shipped.get(name_or_path, Path(name_or_path)), Topology, remedy)
