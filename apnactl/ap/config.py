"""The configuration of an access point."""

from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import Literal

from apnactl.errors import UserError
from apnactl.isp.config import ProviderConfig, check_ipv6
from apnactl.runtime import config, inputs
from apnactl.runtime.config import Duration, InterfaceName

STATE_DIR = Path("/var/lib/apnactl/ap")
RUN_DIR = Path("/run/apnactl/ap")

TEMPLATE = """\
# An APNA access point. Restart `apnactl ap run` after a change.
# Commented keys show their defaults, or an example if they are indented.

# "nat", for one subscriber with clients of its own, or "bridge".
mode = "nat"

# The ports that face the clients.
inside = [{inside}]

# The store and the control socket.
state_dir = {state_dir}
run_dir = {run_dir}

# Where /metrics and /healthz are served, and whether logs are "text" or "json".
# metrics = "127.0.0.1:9754"
# log_format = "text"

# Only for a bridge: the port that faces the AS, and the name of the bridge device.
#   outside = "eth0"
# bridge = "apna-br"

# The rest is only for NAT mode. This machine's addresses towards its clients. If all of them
# come by IPv6, the first is "0.0.0.0".
inside_address = {inside_address}
#   inside_address6 = "fd00:7::1"
# registry_port = 9755

# How packets travel to the providers: "udp", or the slower "gre", which is what applies without
# this key.
encapsulation = "udp"

# How long a provider may be silent before its clients are moved to another.
# failover_after = "15s"

# RADIUS servers that check clients' passwords, in the order in which they are tried.
#   radius.servers = ["192.0.2.60:1812", "192.0.2.61:1812"]
#   radius.secret_file = "/etc/apnactl/radius.secret"
"""


class ApConfig(ProviderConfig, frozen=True, kw_only=True):
    COMMAND = "ap"

    mode: Literal["nat", "bridge"]
    state_dir: Path = STATE_DIR
    run_dir: Path = RUN_DIR
    outside: InterfaceName | None = None
    bridge: InterfaceName = "apna-br"
    inside_address: IPv4Address = IPv4Address(0)
    encapsulation: Literal["gre", "udp"] = "gre"
    failover_after: Duration = Duration(15)

    def __post_init__(self) -> None:
        check_ipv6("inside_address6", self.inside_address6)
        if self.mode == "nat" and not self.inside_addresses:
            raise ValueError("NAT mode needs an inside_address or an inside_address6")
        if self.mode == "bridge" and self.outside in (None, *self.inside):
            raise ValueError("a bridge needs an outside port that is not also inside")


def is_at(path: Path) -> bool:
    """Returns whether a file configures an access point, which alone has the key `mode`."""
    with suppress(UserError):
        return "mode" in config.untyped(inputs.read_text(path), path)
    return False


def load(path: Path) -> ApConfig:
    remedy = "Create it with `apnactl ap join`, or name it with --config"
    return config.load(path, ApConfig, remedy)
