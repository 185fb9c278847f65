"""The `discovery` section of an AS's configuration."""

from pathlib import Path

from apnactl.dns.settings import ROOT_ANCHORS, Zone
from apnactl.runtime.config import Section


class DiscoverySettings(Section, frozen=True):
    zone: Zone | None = None
    trust_anchors: tuple[str, ...] = ROOT_ANCHORS
    rpki_cache: Path = Path("/var/lib/rpki-client/cache")
    rpki_tals: Path = Path("/etc/tals")
