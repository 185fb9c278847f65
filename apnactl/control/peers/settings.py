"""The `discovery` section of an AS's configuration."""

from pathlib import Path

from apnactl.dns.settings import ROOT_ANCHORS, Zone
from apnactl.runtime.config import Section


class DiscoverySettings(Section, frozen=True):
    zone: Zone | None = None
    trust_anchors: tuple[str, ...] = ROOT_ANCHORS
    rpki_cache: Path | None = None  # rpki-client knows its own, which differs between releases
    rpki_tals: Path = Path("/etc/tals")
