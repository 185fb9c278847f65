"""Default paths and values of command-line options."""

from pathlib import Path

ROLES = ("router", "rs", "ms", "aa", "dns")
CONFIG_VARIABLE = "APNACTL_CONFIG"
AS_CONFIG = Path("/etc/apnactl/as.toml")
HOST_CONFIG = Path("/etc/apnactl/host.toml")
AP_CONFIG = Path("/etc/apnactl/ap.toml")
NO_REASON = "none given"  # what the audit log records without --reason
