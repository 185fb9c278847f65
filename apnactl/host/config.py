"""The configuration of a host."""

from ipaddress import IPv4Network
from pathlib import Path
from typing import Literal

from apnactl.system import config
from apnactl.system.config import InterfaceName
from apnactl.system.instance import InstanceConfig

TEMPLATE = """\
# An APNA host. Commented keys show their defaults. Restart `apnactl host run` after a change.

# The host's key and names; the control socket.
state_dir = {state_dir}
run_dir = {run_dir}

# How packets travel between this host and its router: "gre" or "udp".
# encapsulation = "gre"

# The TUN device, and the addresses by which programs on this machine know APNA peers.
# They never leave the machine, and must not be in use on it.
# tun = "apna0"
# addresses = "198.18.0.0/15"

# Where /metrics and /healthz are served.
# metrics = "127.0.0.1:9754"
"""

_SMALLEST_PREFIX = 24


class HostConfig(InstanceConfig, frozen=True, kw_only=True):
    COMMAND = "host"

    state_dir: Path = Path("/var/lib/apnactl/host")
    run_dir: Path = Path("/run/apnactl/host")
    encapsulation: Literal["gre", "udp"] = "gre"
    tun: InterfaceName = "apna0"
    addresses: IPv4Network = IPv4Network("198.18.0.0/15")

    def __post_init__(self) -> None:
        if not 8 <= self.addresses.prefixlen <= _SMALLEST_PREFIX:
            raise ValueError(f"addresses must be a prefix from /8 to /{_SMALLEST_PREFIX}")


def load(path: Path) -> HostConfig:
    remedy = "Join an AS with `apnactl host join`, or name the file with --config"
    return config.load(path, HostConfig, remedy)
