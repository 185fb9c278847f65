"""Whom the registry of an AS or an access point asks about passwords."""

import logging
from ipaddress import IPv4Address

from apnactl.control.rs.radius import Radius
from apnactl.control.rs.registry import CheckPassword
from apnactl.errors import UserError
from apnactl.isp.config import ProviderConfig
from apnactl.runtime.inputs import read_secret

log = logging.getLogger(__name__)


def password_check(config: ProviderConfig, identifier: IPv4Address) -> CheckPassword | None:
    if not (config.radius.servers and config.radius.secret_file):
        return None
    path = config.radius.secret_file
    lines = [it for it in read_secret(path, "`radius.secret_file`").split("\n") if it.strip()]
    if len(lines) != 1:
        raise UserError(f"{path} has {len(lines)} lines of text", "Put the secret there, alone")
    if (secret := lines[0].encode()) != secret.strip():
        log.warning("the secret in %s begins or ends with a space, which is part of it", path)
    return Radius([server.pair for server in config.radius.servers], secret, str(identifier)).check
