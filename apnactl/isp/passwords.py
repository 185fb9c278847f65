"""Whom the registry of an AS or an access point asks about passwords."""

from ipaddress import IPv4Address

from apnactl.isp.config import ProviderConfig
from apnactl.services.radius import Radius
from apnactl.services.registry import CheckPassword
from apnactl.system.config import read_text


def password_check(config: ProviderConfig, identifier: IPv4Address) -> CheckPassword | None:
    if not (config.radius.servers and config.radius.secret_file):
        return None
    secret = read_text(config.radius.secret_file).strip("\n").encode()
    return Radius([server.pair for server in config.radius.servers], secret, str(identifier)).check
