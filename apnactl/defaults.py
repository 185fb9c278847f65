"""Where a configuration is found when none is named."""

from pathlib import Path

CONFIG_VARIABLE = "APNACTL_CONFIG"
AS_CONFIG = Path("/etc/apnactl/as.toml")
HOST_CONFIG = Path("/etc/apnactl/host.toml")
AP_CONFIG = Path("/etc/apnactl/ap.toml")
