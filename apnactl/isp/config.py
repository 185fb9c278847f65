"""The configuration of an AS."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from apnactl.base.limits import DEFAULT_MAX_PACKET, FULL_PACKET_IN_IPV6, MIN_PATH_PACKET
from apnactl.control.keys.authority import Profile
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.errors import UserError
from apnactl.router.layout import MAX_LENGTH, Side
from apnactl.router.plan import RouterPlan, ServiceLink, TableSizes
from apnactl.runtime import config
from apnactl.runtime.config import Duration, InterfaceName, Port, Section, ServerAddress
from apnactl.runtime.instance import InstanceConfig
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.wire import ipv6
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT

STATE_DIR = Path("/var/lib/apnactl/as")
RUN_DIR = Path("/run/apnactl/as")
MAX_PORT_NAMES = 1024
_SHORTEST_GRACE = 5

Interfaces = Annotated[tuple[InterfaceName, ...], Meta(min_length=1, max_length=MAX_PORT_NAMES)]

TEMPLATE = """\
# An APNA AS. Run `apnactl router reload` after a change.
# Commented keys show their defaults, or an example if they are indented.

# The IPv4 address that names this AS. Other ASes send to it, so it must be routed to this machine.
aid = {aid}
asn = {asn}

# ASes that both have this key send to each other there, by IPv6, and not to their AIDs.
#   outside_address6 = "2001:db8::1"

# The ports that face this AS's hosts, and those that face the rest of the Internet. On a
# machine with one NIC, name it in both. A port can be a VLAN, a bond or a bridge, and a pattern
# such as "eth1.*" takes in devices as they come and go.
inside = [{inside}]
outside = [{outside}]

# This machine's addresses towards the hosts. The router and the registry answer there. If all
# hosts come by IPv6, the first is the AID, and no interface needs to have it.
inside_address = {inside_address}
#   inside_address6 = "2001:db8:0:1::1"
# registry_port = 9755

# Keys and the store; the control socket and the pinned program.
state_dir = {state_dir}
run_dir = {run_dir}

# How other ASes should send to this one: "udp", which spreads flows over paths and queues, or
# "gre", which is what applies without this key.
# After changing this key, the next or `outside_address6`, send peers `apnactl as descriptor`.
encapsulation = "udp"
# The largest packet is 1448 by default if this file has an IPv6 address, which takes more room.
# max_packet = 1468

# How the router tells a sender of an error: in "clear", or "encrypted" by way of the sender's AS.
# icmp = "clear"

# The DNS service relays hosts' queries to these resolvers, such as ["192.0.2.53:53"], or if there
# are none to this machine's own. It relays their dynamic updates only if a server is named.
# dns.upstream = []
#   dns.update_server = "192.0.2.54:53"
# All hosts get the same APNA record until its TTL or this time is over. A minute is the most.
# dns.max_ttl = "1m"
# Addresses for the service's TUN device, which must not be in use on this machine.
# dns.addresses = "169.254.64.0/19"

# Other ASes find this one's keys in the reverse zone of its AID. With this key the daemon keeps the
# records there by dynamic update. Without it, paste those that `apnactl as proof show` prints.
#   discovery.zone.name = "2.0.192.in-addr.arpa"
#   discovery.zone.server = "192.0.2.54:53"
#   discovery.zone.key_file = "/etc/apnactl/reverse.key"
# Other ASes' checklists are validated against rpki-client's cache, by default where it keeps that.
#   discovery.rpki_cache = "/srv/rpki/cache"
# discovery.rpki_tals = "/etc/tals"
# Signed reverse zones are validated from the root zone's keys, unless this names others.
#   discovery.trust_anchors = ["in-addr.arpa. DS 12345 13 2 0123...CDEF"]

# How many processes make certificates. With 1 it is the daemon itself, which is enough for
# thousands of EphIDs a second. With more it starts that many, and each wants a core.
# ms_workers = 1

# Where /metrics and /healthz are served, and whether logs are "text" or "json".
# metrics = "127.0.0.1:9754"
# log_format = "text"

# RADIUS servers that check subscribers' passwords, in the order in which they are tried.
#   radius.servers = ["192.0.2.60:1812", "192.0.2.61:1812"]
#   radius.secret_file = "/etc/apnactl/radius.secret"

# For an AS on several machines: the store, in place of SQLite. See `apnactl as move-store`.
#   etcd.endpoints = ["https://192.0.2.70:2379", "https://192.0.2.71:2379"]
#   etcd.ca_file = "/etc/apnactl/etcd-ca.crt"
#   etcd.cert_file = "/etc/apnactl/etcd.crt"
#   etcd.key_file = "/etc/apnactl/etcd.key"
#   etcd.prefix = "/apna/"
# How long this router then goes on forwarding when it has lost the store, or its daemon.
# forward_without_store = "1m"
# The UDP port at which the other machines' routers deliver to this one's services.
# service_port = 9756

# Whether the services' link has the AID as an address while this router can forward, so that a
# routing daemon can announce the AID from there. deploy/bird/bird.conf does. The link then has
# the `outside_address6` too.
# hold_aid = false

# How many entries the router's tables hold. `hosts` and `replay_sets` are powers of two.
# tables.hosts = 65536
# tables.revocations = 131072
# tables.blocked_pairs = 65536
# tables.blocks = 65536
# tables.peers = 131072
# tables.replay_sets = 65536
# How many of the hosts can use UMAC: "all", or a number, which is 1024 without this key.
tables.umac_hosts = "all"

# The veth pair that the daemon makes for its services. Two routers in one namespace must differ.
# service_link.name = "apna-svc"
# service_link.address = "169.254.97.54"
"""


def check_ipv6(key: str, address: IPv6Address | None) -> None:
    if address and (address.scope_id or not ipv6.is_routable(int(address))):
        raise ValueError(f"{key} must be a global or unique local address, and {address} is not")


class DnsSettings(Section, frozen=True):
    upstream: tuple[ServerAddress, ...] = ()
    update_server: ServerAddress | None = None
    addresses: IPv4Network = IPv4Network("169.254.64.0/19")
    max_ttl: Duration = Duration(60)


class RadiusSettings(Section, frozen=True):
    servers: tuple[ServerAddress, ...] = ()
    secret_file: Path | None = None

    def __post_init__(self) -> None:
        if self.servers and not self.secret_file:
            raise ValueError("servers need a secret_file")


class ProviderConfig(InstanceConfig, frozen=True, kw_only=True):
    """The keys that the configurations of an AS and of an access point share."""

    inside: Interfaces
    inside_address: IPv4Address
    registry_port: Port = 9755
    radius: RadiusSettings = RadiusSettings()
    inside_address6: IPv6Address | None = None

    @property
    def inside_addresses(self) -> list[IPv4Address | IPv6Address]:
        """Returns the addresses at which the registry listens."""
        listed = self.inside_address, self.inside_address6
        return [it for it in listed if it and not it.is_unspecified]


class AsConfig(ProviderConfig, frozen=True, kw_only=True):
    COMMAND = "as"

    aid: IPv4Address
    asn: Annotated[int, Meta(ge=0, lt=1 << 32)]
    outside: Interfaces
    outside_address6: IPv6Address | None = None
    state_dir: Path = STATE_DIR
    run_dir: Path = RUN_DIR
    encapsulation: Literal["gre", "udp"] = "gre"
    max_packet: Annotated[int, Meta(ge=MIN_PATH_PACKET, le=MAX_LENGTH)] = DEFAULT_MAX_PACKET
    icmp: Literal["clear", "encrypted"] = "clear"
    ms_workers: Annotated[int, Meta(ge=1, le=16)] = 1
    dns: DnsSettings = DnsSettings()
    discovery: DiscoverySettings = DiscoverySettings()
    etcd: EtcdSettings | None = None
    forward_without_store: Duration = Duration(60)
    service_port: Port = 9756
    hold_aid: bool = False
    tables: TableSizes = TableSizes()
    service_link: ServiceLink = ServiceLink()

    def __post_init__(self) -> None:
        check_ipv6("inside_address6", self.inside_address6)
        check_ipv6("outside_address6", self.outside_address6)
        if both := set(self.inside) & set(self.outside):
            so = f"{both.pop()} faces both ways, so"
            if self.aid == self.inside_address and not self.inside_address6:
                raise ValueError(f"{so} inside_address must differ from the aid")
            if self.inside_address6 and self.inside_address6 == self.outside_address6:
                raise ValueError(f"{so} inside_address6 must differ from outside_address6")
        if self.etcd and self.inside_address6 and self.inside_address == self.aid:
            raise ValueError(
                "the machines of an AS reach each other by IPv4, so each needs an inside_address "
                "of its own"
            )
        if self.forward_without_store < _SHORTEST_GRACE:
            raise ValueError("forward_without_store must be at least 5s, to outlast an election")
        if self.service_port in (self.registry_port, GRE_IN_UDP_PORT):
            raise ValueError("service_port must differ from the registry's port and from 4754")
        if self.aid.is_unspecified or self.aid.is_multicast or self.aid.is_loopback:
            raise ValueError(f"the aid {self.aid} is not an address that other ASes can send to")

    @classmethod
    def completed(cls, document: dict[str, Any]) -> dict[str, Any]:
        if "mode" in document and "aid" not in document:
            raise UserError("this command is not for an access point", "See `apnactl ap --help`")
        if "inside_address6" in document and "aid" in document:
            document = {"inside_address": document["aid"]} | document
        if document.keys() & {"inside_address6", "outside_address6"}:
            document = {"max_packet": FULL_PACKET_IN_IPV6} | document
        return document

    @property
    def profile(self) -> Profile:
        in_udp, address6 = self.encapsulation == "udp", int(self.outside_address6 or 0)
        return Profile(int(self.aid), self.asn, in_udp, self.max_packet, address6)

    @property
    def router_plan(self) -> RouterPlan:
        ports = dict.fromkeys(self.inside, Side.INSIDE) | dict.fromkeys(self.outside, Side.OUTSIDE)
        ports |= dict.fromkeys(set(self.inside) & set(self.outside), Side.BOTH)
        return RouterPlan(
            aid=self.aid,
            inside_address=self.inside_address,
            registry_port=self.registry_port,
            ports=ports,
            service_link=self.service_link,
            max_packet=self.max_packet,
            sizes=self.tables,
            run_dir=self.run_dir,
            forward_without_store=self.forward_without_store if self.etcd else None,
            inside_address6=self.inside_address6,
            outside_address6=self.outside_address6,
        )


def load(path: Path) -> AsConfig:
    return config.load(path, AsConfig, "Create it with `apnactl as init`, or name it with --config")
