"""The router's settings on this machine: its addresses, ports and table sizes."""

from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from apnactl.router.layout import Side
from apnactl.runtime.config import Section

MAX_UMAC_HOSTS = 1 << 21
_UMAC_PAGE = 4096  # keys

Size = Annotated[int, Meta(ge=1, le=1 << 26)]


class TableSizes(Section, frozen=True):
    hosts: Size = 1 << 16
    umac_hosts: Annotated[int, Meta(ge=1, le=MAX_UMAC_HOSTS)] | Literal["all"] = 1 << 10
    revocations: Size = 1 << 17
    blocked_pairs: Size = 1 << 16
    blocks: Size = 1 << 16
    peers: Annotated[int, Meta(ge=1, le=1 << 17)] = 1 << 17
    replay_sets: Size = 1 << 16

    def __post_init__(self) -> None:
        if self.hosts.bit_count() != 1 or self.replay_sets.bit_count() != 1:
            raise ValueError("hosts and replay_sets must be powers of two")

    @property
    def umac_capacity(self) -> int:
        return min(self.hosts, MAX_UMAC_HOSTS) if self.umac_hosts == "all" else self.umac_hosts

    @property
    def umac_page(self) -> int:
        """Returns for how many UMAC keys the router takes memory at a time."""
        return min(self.umac_capacity, _UMAC_PAGE)

    @property
    def peer_keys(self) -> int:
        """Returns how many keys for peers' hop tags fit, one for each pair of key sets.

        Two ASes can have 16 such pairs but seldom have over 4, and even unused room takes memory.
        """
        return max(4 * self.peers, 16 * min(self.peers, 1024))

    @property
    def defines(self) -> dict[str, int]:
        return {
            "MAX_HOSTS": self.hosts,
            "MAX_UMAC_HOSTS": self.umac_capacity,
            "UMAC_PAGE": self.umac_page,
            "MAX_REVOCATIONS": self.revocations,
            "MAX_BLOCKED_PAIRS": self.blocked_pairs,
            "MAX_BLOCKS": self.blocks,
            "MAX_PEERS": self.peers,
            "MAX_PEER_KEYS": self.peer_keys,
            "REPLAY_SETS": self.replay_sets,
        }


class ServiceLink(Section, frozen=True):
    name: str = "apna-svc"
    address: IPv4Address = IPv4Address("169.254.97.54")

    def __post_init__(self) -> None:
        if not (self.name.replace("-", "").isalnum() and len(self.far_end.encode()) <= 15):
            raise ValueError("name must be at most 13 letters, digits and hyphens")

    @property
    def far_end(self) -> str:
        return f"{self.name}-s"

    @property
    def relay(self) -> tuple[str, str]:
        """Returns the ends of the veth pair by which the router has Linux send for it."""
        return f"{self.name}-r", f"{self.name}-l"

    @property
    def devices(self) -> set[str]:
        return {self.name, self.far_end, *self.relay, self.dns_device}

    @property
    def dns_device(self) -> str:
        return f"{self.name}-d"


class RouterPlan(NamedTuple):
    aid: IPv4Address
    inside_address: IPv4Address
    registry_port: int
    ports: dict[str, Side]  # by name or pattern
    service_link: ServiceLink
    max_packet: int
    sizes: TableSizes
    run_dir: Path
    forward_without_store: int | None = None  # seconds; None if no other machine writes to it
    inside_address6: IPv6Address | None = None
    outside_address6: IPv6Address | None = None

    def own_address(self, side: Side, version: int) -> IPv4Address | IPv6Address | None:
        """Returns the address that the router has towards a side."""
        if version == 6:
            return self.inside_address6 if side is Side.INSIDE else self.outside_address6
        return self.inside_address if side is Side.INSIDE else self.aid
