"""Whom the registry of an AS or an access point asks about passwords."""

from ipaddress import IPv4Address

from apnactl.errors import UserError
from apnactl.isp.config import ProviderConfig
from apnactl.services.radius import Radius
from apnactl.services.registry import CheckPassword
from apnactl.system.inputs import read_secret


def password_check(config: ProviderConfig, identifier: IPv4Address) -> CheckPassword | None:
    if not (config.radius.servers and config.radius.secret_file):
        return None
    secret = read_secret(config.radius.secret_file, "`radius.secret_file`").strip("\n").encode()
    if b"\n" in secret:
        raise UserError(f"{config.radius.secret_file} has several lines", "Keep only the secret")
    return Radius([server.pair for server in config.radius.servers], secret, str(identifier)).check
