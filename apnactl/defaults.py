"""What holds unless a command is told otherwise."""

from pathlib import Path

ROLES = ("router", "rs", "ms", "aa", "dns")
CONFIG_VARIABLE = "APNACTL_CONFIG"
AS_CONFIG = Path("/etc/apnactl/as.toml")
HOST_CONFIG = Path("/etc/apnactl/host.toml")
AP_CONFIG = Path("/etc/apnactl/ap.toml")
NO_REASON = "none given"  # in the audit log
