"""The configuration of a host."""

import re
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.client.settings import DialSettings, Granularity, ShutoffRule
from apnactl.dns.settings import DnsSettings
from apnactl.errors import UserError
from apnactl.guard.settings import GuardSettings
from apnactl.runtime import config, inputs
from apnactl.runtime.config import Duration, InterfaceName, Section
from apnactl.runtime.instance import InstanceConfig

TEMPLATE = """\
# An APNA host. Restart `apnactl host run` after a change.
# Commented keys show their defaults, or an example if they are indented.

# The host's key and names; the control socket.
state_dir = {state_dir}
run_dir = {run_dir}

# A group whose members may use the `host` commands, `ping` and the Python API, as root may.
#   group = "netdev"

# How packets travel between this host and its router: "udp", or the slower "gre", which is what
# applies without this key.
encapsulation = "udp"

# What gets its own EphID: each "flow", each "packet", each "application", or the "host".
# granularity = "flow"
# How long those EphIDs last: "short", "medium" or "long", which by default are 15m, 2h and 24h.
# lifetime = "short"

# Whether to send and accept data in a connection's first packet. It saves a round trip, but that
# data is not forward-secret.
# early_data = false

# The TUN device, and the addresses by which programs know APNA peers. They must not be in use.
# tun = "apna0"
# addresses = "198.18.0.0/15"
# addresses6 = "fd61:706e:6100::/96"
# max_flows = 16384

# An incoming flow is shut off when it exceeds a rate by more than a burst of `over` (by default
# "2s") at that rate. A rule may also give `bytes_per_second`. Without `ports` it covers all ports.
#   auto_shutoff = [{{ ports = [53], packets_per_second = 1000, over = "2s" }}]
# `connections_per_second` counts the new flows from each AS. One caller that exceeds it is shut
# off, and so is a random few of the flows by which the callers of an AS exceed it together.

# How long a server remembers each caller's address, AS and EphID after its flow has ended, and how
# many such flows. The log takes up to 500 bytes of `state_dir` for each.
# callers.keep = "7d"
# callers.max_records = 250000

# For `apnactl gateway run`: the interfaces whose machines it serves, such as ["eth1"].
# lan = []

# The agent sees every DNS query on this machine, except those of these users. Name here the
# user of a recursive or authoritative DNS server, such as ["unbound"].
# dns.exempt_users = []
# Nor does it see what goes to port 53 of these addresses or prefixes. Name here a server that uses
# that port for something else, such as a VPN: ["192.0.2.7"].
# dns.exempt_addresses = []
# The addresses at which the agent also listens as an ordinary resolver.
# dns.listen = ["127.0.0.97:53"]
# This key has no effect, since the agent always sees the look-ups of systemd-resolved.
# dns.systemd_resolved = false
# Domains that only your own network knows. No APNA record is sought for their names.
# dns.local_domains = ["home.arpa", "internal", "lan", "local", "localhost"]
# Names with no APNA record: "forward" them, or "refuse" them.
# dns.other_names = "forward"
# A forwarded query goes to the server that it was addressed to. If that is the agent itself, it
# goes to these servers, such as ["192.0.2.53:53"], or by default to this machine's resolvers.
# dns.upstream = []
# The APNA name of a resolver to ask for records, in place of this AS's DNS service.
#   dns.resolver = "resolver.example.org"
# DS records to validate from, in place of those of the root zone.
#   dns.trust_anchors = ["example.org. DS 12345 13 2 0123...CDEF"]
# Zones in which `host publish` may write. The file holds ALGORITHM:NAME:SECRET. Updates go by way
# of this AS unless a `server` is added, which then sees this machine's address.
#   dns.zones = [{{ name = "example.org", key_file = "/etc/apnactl/example.org.key" }}]

# Where /metrics and /healthz are served, and whether logs are "text" or "json".
# metrics = "127.0.0.1:9754"
# log_format = "text"
# With "debug" in place of "info", the log also shows each packet that is dropped, and why.
# log_level = "info"
"""

_SMALLEST_PREFIX = 24


class CallerSettings(Section, frozen=True):
    keep: Duration = Duration(7 * 86400)
    max_records: Annotated[int, Meta(ge=100, le=10_000_000)] = 250_000

    def __post_init__(self) -> None:
        if self.keep < EVIDENCE_MAX_AGE:
            raise ValueError('keep must be at least "10m", for which a caller can be shut off')


class HostConfig(InstanceConfig, frozen=True, kw_only=True):
    COMMAND = "host"

    state_dir: Path = Path("/var/lib/apnactl/host")
    run_dir: Path = Path("/run/apnactl/host")
    group: str | None = None
    encapsulation: Literal["gre", "udp"] = "gre"
    tun: InterfaceName = "apna0"
    addresses: IPv4Network = IPv4Network("198.18.0.0/15")
    addresses6: IPv6Network = IPv6Network("fd61:706e:6100::/96")
    granularity: Granularity = "flow"
    lifetime: Literal["short", "medium", "long"] = "short"
    early_data: bool = False
    max_flows: Annotated[int, Meta(ge=1, le=1 << 20)] = 16384
    auto_shutoff: tuple[ShutoffRule, ...] = ()
    callers: CallerSettings = CallerSettings()
    lan: tuple[InterfaceName, ...] = ()
    dns: DnsSettings = DnsSettings()
    log_level: Literal["info", "debug"] = "info"

    def __post_init__(self) -> None:
        if not 8 <= self.addresses.prefixlen <= _SMALLEST_PREFIX:
            raise ValueError(f"addresses must be a prefix from /8 to /{_SMALLEST_PREFIX}")
        if self.addresses6.prefixlen != 96 or not self.addresses6.is_private:
            raise ValueError("addresses6 must be a private /96")

    @property
    def dial_settings(self) -> DialSettings:
        return DialSettings(self.granularity, self.early_data, self.tun, bool(self.lan))

    @property
    def guard_settings(self) -> GuardSettings:
        return GuardSettings(
            self.tun, self.addresses, self.addresses6, self.lan, self.dns, self.run_dir
        )


class _Directories(Section, frozen=True):
    state_dir: Path = HostConfig().state_dir
    run_dir: Path = HostConfig().run_dir


def load_directories(path: Path) -> HostConfig:
    """Returns the defaults, with the two directories of a broken file if they can be read."""
    with suppress(UserError, OSError):
        lines = re.findall(r"(?m)^\s*(?:state|run)_dir\s*=.*", inputs.read_text(path))
        directories = config.parse("\n".join(lines), path, _Directories)
        return HostConfig(state_dir=directories.state_dir, run_dir=directories.run_dir)
    return HostConfig()


def load(path: Path) -> HostConfig:
    remedy = "Join an AS with `apnactl host join`, or name the file with --config"
    return config.load(path, HostConfig, remedy)
