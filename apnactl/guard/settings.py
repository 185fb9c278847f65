"""The parts of a host's configuration that the guard reads."""

from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from apnactl.dns.settings import DnsSettings


class GuardSettings(NamedTuple):
    tun: str
    addresses: IPv4Network
    addresses6: IPv6Network
    lan: tuple[str, ...]
    dns: DnsSettings
    run_dir: Path
