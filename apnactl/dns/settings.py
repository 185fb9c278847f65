"""The `dns` section of a host's configuration."""

from pathlib import Path
from typing import Literal

from apnactl.runtime.config import ListenAddress, Prefix, Section, ServerAddress

# The root zone's key-signing keys of 2017 and 2024, as IANA publishes them.
ROOT_ANCHORS = (
    ". DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ". DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
)
RESOLVER = ListenAddress("127.0.0.97:53")

# The firewall mark of the agent's own DNS sockets, whose packets the host's guard lets pass.
MARK = 0x0061


class Zone(Section, frozen=True):
    name: str
    key_file: Path
    server: ServerAddress | None = None


class DnsSettings(Section, frozen=True):
    listen: tuple[ListenAddress, ...] = (RESOLVER,)
    exempt_users: tuple[str, ...] = ()
    exempt_addresses: tuple[Prefix, ...] = ()
    systemd_resolved: bool = False
    local_domains: tuple[str, ...] = ("home.arpa", "internal", "lan", "local", "localhost")
    other_names: Literal["forward", "refuse"] = "forward"
    upstream: tuple[ServerAddress, ...] = ()
    resolver: str | None = None
    trust_anchors: tuple[str, ...] = ROOT_ANCHORS
    zones: tuple[Zone, ...] = ()

    def __post_init__(self) -> None:
        if not all(it.network.prefixlen for it in self.exempt_addresses):
            raise ValueError("exempt_addresses must not hold all addresses")
