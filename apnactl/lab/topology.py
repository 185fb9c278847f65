"""What a lab is made of."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_network
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from apnactl.linux.routing import Network
from apnactl.runtime import config
from apnactl.runtime.config import InterfaceAddress, InterfaceName, Section

NAME_PATTERN = r"\A[a-z0-9][a-z0-9-]{0,31}\Z"

_SHIPPED = Path(__file__).with_name("topologies")
# For each role: the keys that it needs, and those that it may have too.
_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "as": ({"aid", "asn", "inside", "outside"}, {"policy", "config", "roles", "etcd", "proof"}),
    "etcd": (set(), set()),
    "host": ({"subscriber_of"}, {"subscriber_class", "publish", "config"}),
    "gateway": ({"subscriber_of"}, {"subscriber_class", "publish", "config"}),
    "ap": ({"subscriber_of", "inside"}, {"subscriber_class", "also_of", "policy", "config"}),
    "bridge": ({"inside", "outside"}, set()),
    "plain": ({"gateway"}, {"publish"}),
    "transit": (set(), set()),
    "dns": (set(), set()),
}

Name = Annotated[str, Meta(pattern=NAME_PATTERN)]
Role = Literal["as", "host", "gateway", "ap", "bridge", "plain", "transit", "dns", "etcd"]
Gateway = IPv4Address | IPv6Address
FORWARDING = ("as", "transit")  # the roles that route plain IP


class Node(Section, frozen=True):
    role: Role
    aid: IPv4Address | None = None
    asn: int | None = None
    inside: tuple[InterfaceName, ...] = ()
    outside: tuple[InterfaceName, ...] = ()
    roles: tuple[str, ...] = ()  # all, if none
    etcd: tuple[Name, ...] = ()  # nodes with the same members and AID are machines of one AS
    proof: Literal["pinned", "rpki", "dnssec"] | None = None  # by which others know this AS
    policy: Path | None = None
    subscriber_of: Name | None = None
    also_of: tuple[Name, ...] = ()  # further providers
    subscriber_class: str | None = None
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

    @property
    def providers(self) -> tuple[str, ...]:
        return (self.subscriber_of, *self.also_of) if self.subscriber_of else ()


class End(Section, frozen=True):
    node: Name
    interface: InterfaceName
    address: InterfaceAddress | None = None  # only a bridge's ports have none


class Addressed(NamedTuple):
    node: str
    interface: str
    address: InterfaceAddress


class Link(Section, frozen=True):
    a: End
    b: End
    mtu: Annotated[int, Meta(ge=1280, le=9000)] = 1500

    def __post_init__(self) -> None:
        if self.a.address and self.b.address and self.a.address.network != self.b.address.network:
            raise ValueError(f"{self.a.address} and {self.b.address} are not in one subnet")


class Topology(Section, frozen=True):
    nodes: Annotated[dict[Name, Node], Meta(min_length=1, max_length=250)]
    links: tuple[Link, ...]

    def __post_init__(self) -> None:
        ends = [end for link in self.links for end in (link.a, link.b)]
        for end in ends:
            if end.node not in self.nodes:
                raise ValueError(f"a link ends at {end.node!r}, which is not a node")
            if (end.address is None) != (self.nodes[end.node].role == "bridge"):
                raise ValueError(f"{end.node} needs addresses unless it is a bridge, and only then")
        _refuse_repeats("interface", [f"{end.interface} of {end.node}" for end in ends])
        _refuse_repeats("address", [end.address.ip for end in ends if end.address])
        direct = [link.a.address for link in self.links if link.a.address and link.b.address]
        _refuse_repeats("subnet", [address.network for address in direct])
        _refuse_repeats("aid", [self.nodes[names[0]].aid for names in self.ases()])
        _refuse_repeats("name", [name for node in self.nodes.values() for name in node.publish])
        for name, node in self.nodes.items():
            if unlinked := {*node.inside, *node.outside} - {*self.interfaces(name)}:
                raise ValueError(f"no link ends at the interface {unlinked.pop()!r} of {name}")
        self._check_attachments()
        self._check_proofs()

    def _check_proofs(self) -> None:
        if self.discovered() and not self.having("dns"):
            raise ValueError("an AS that is not pinned needs a node of role 'dns'")
        for names in self.ases():
            if len({self.nodes[name].proof or "pinned" for name in names}) > 1:
                raise ValueError(f"{' and '.join(names)} are one AS, and need the same proof")

    def _check_attachments(self) -> None:
        for name, node in self.nodes.items():
            if node.etcd and set(node.etcd) != self.having("etcd").keys():
                raise ValueError(f"the etcd of {name} must be all the nodes of role 'etcd'")
        if len(self.having("dns")) > 1:
            raise ValueError("there can be only one node of role 'dns'")
        for name, node in self.having("plain").items():
            if node.gateway not in self.having("gateway") or not self.link(name, node.gateway):
                raise ValueError(f"{name} is not linked to a gateway {node.gateway!r}")
        for name, node in self.nodes.items():
            for provider in node.providers:
                self._check_provider(name, provider)
        self.generations()

    def _check_provider(self, host: str, provider: str) -> None:
        if provider not in self.having("as", "ap"):
            raise ValueError(f"{host} subscribes to {provider!r}, which is no AS or access point")
        for _, far in self._links_of(host):
            if far.node == provider and far.interface not in self.nodes[provider].inside:
                raise ValueError(f"{host} is linked to {far.interface}, which is no inside port")

    def having(self, *roles: Role) -> dict[str, Node]:
        return {name: node for name, node in self.nodes.items() if node.role in roles}

    def ases(self) -> list[list[str]]:
        """Returns the machines of each AS."""
        found = defaultdict(list)
        for name, node in self.having("as").items():
            found[node.aid if node.etcd else name].append(name)
        return list(found.values())

    def discovered(self) -> dict[str, Node]:
        """Returns the first machine of each AS that the others do not pin."""
        first = {names[0]: self.nodes[names[0]] for names in self.ases()}
        return {name: node for name, node in first.items() if node.proof in ("rpki", "dnssec")}

    def generations(self) -> list[list[str]]:
        """Returns the subscribers in lists, each in a later list than its providers."""
        sorter = TopologicalSorter({name: node.providers for name, node in self.nodes.items()})
        try:
            sorter.prepare()
        except CycleError:
            raise ValueError("access points subscribe to each other in a circle") from None
        found = []
        while ready := sorter.get_ready():
            found.append(list(ready))
            sorter.done(*ready)
        return found[1:]

    def interfaces(self, node: str) -> list[str]:
        return [near.interface for near, _ in self._ends_at(node)]

    def link(self, node: str, other: str | None) -> tuple[Addressed, Addressed] | None:
        """Returns a link's end at `node`, and its other end."""
        return next((ends for ends in self._links_of(node) if ends[1].node == other), None)

    def addresses(self, node: str) -> dict[str, InterfaceAddress]:
        return {near.interface: near.address for near, _ in self._ends_at(node) if near.address}

    def routes(self, node: str) -> dict[Network, Gateway]:
        """Returns shortest routes to every subnet and AID. Only a gateway is a default route."""
        if behind := self.link(node, self.nodes[node].gateway):
            gateway = behind[1].address.ip
            return {ip_network("0.0.0.0/0" if gateway.version == 4 else "::/0"): gateway}
        return self._routes(node, 4) | self._routes(node, 6)

    def _routes(self, node: str, version: int) -> dict[Network, Gateway]:
        """Returns the routes of one IP version, which lead only by links of that version."""
        gateways: dict[Network, Gateway | None] = {}
        queue: deque[tuple[str, Gateway | None]] = deque([(node, None)])
        reached = {node}
        while queue:
            current, gateway = queue.popleft()
            if (aid := self.nodes[current].aid) and version == aid.version:
                gateways.setdefault(IPv4Network(aid), gateway)
            for near, far in self._links_of(current):
                if near.address.ip.version != version:
                    continue
                gateways.setdefault(near.address.network, gateway)
                if far.node not in reached and self.nodes[far.node].role in FORWARDING:
                    reached.add(far.node)
                    queue.append((far.node, gateway or far.address.ip))
                elif far.node in self.having("ap"):  # which forwards nothing, but has a registry
                    registry = self.addresses(far.node)[self.nodes[far.node].inside[0]]
                    gateways.setdefault(registry.network, gateway or far.address.ip)
        return {
            network: gateway
            for network, gateway in gateways.items()
            if gateway and gateway not in network and network.version == version
        }

    def _links_of(self, node: str) -> Iterator[tuple[Addressed, Addressed]]:
        """Returns a node's links as IP sees them, which is straight through a bridge."""
        for near, far in self._ends_at(node):
            bridge = self.nodes[far.node]
            other_side = bridge.outside if far.interface in bridge.inside else bridge.inside
            across = [end for port, end in self._ends_at(far.node) if port.interface in other_side]
            for end in [far] if far.address else across:
                if near.address and end.address:
                    own = Addressed(node, near.interface, near.address)
                    yield own, Addressed(end.node, end.interface, end.address)

    def _ends_at(self, node: str) -> Iterator[tuple[End, End]]:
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
