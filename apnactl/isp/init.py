"""`apnactl as init`: writing the configuration of a new AS and creating its store."""

import asyncio
import re
from ipaddress import IPv4Address, IPv6Address
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from apnactl.errors import UserError
from apnactl.isp import preflight, store_init
from apnactl.isp.config import RUN_DIR, STATE_DIR, TEMPLATE, AsConfig
from apnactl.linux import links, rtnetlink
from apnactl.router.interfaces.topology import is_pattern
from apnactl.runtime import config
from apnactl.runtime.config import quoted


class Choices(NamedTuple):
    """The options of `as init`, from which the configuration is written."""

    aid: IPv4Address
    asn: int
    inside: list[str]
    outside: list[str]
    inside_address: IPv4Address | None
    state_dir: Path | None
    run_dir: Path | None
    inside_address6: IPv6Address | None = None
    outside_address6: IPv6Address | None = None


def initialise(path: Path, choices: Choices, reason: str) -> AsConfig:
    """Writes the configuration and creates the store. A failure removes the file again."""
    if path.exists():
        raise UserError(f"{path} exists", "Choose another file with --config, or remove it")
    for interface in filterfalse(is_pattern, choices.inside + choices.outside):
        links.index_of(interface)
    text = configuration(choices)
    settings = config.parse(text, path, AsConfig)
    config.write(path, text)
    try:
        store_init.establish(settings, reason)
        preflight.check_ports(settings)
    except BaseException:
        path.unlink()
        raise
    return settings


def configuration(choices: Choices) -> str:
    """Returns the file's text. A side uses IPv6 if that is asked for, or if it has no IPv4."""
    inside, inside6 = inside_addresses(
        choices.inside[0], choices.inside_address, choices.inside_address6
    )
    outside6 = choices.outside_address6 or _only_ipv6_of(choices.outside[0], other_than=inside6)
    text = TEMPLATE.format(
        aid=quoted(choices.aid),
        asn=choices.asn,
        inside=", ".join(map(quoted, choices.inside)),
        outside=", ".join(map(quoted, choices.outside)),
        inside_address=quoted(inside or choices.aid),
        state_dir=quoted((choices.state_dir or STATE_DIR).absolute()),
        run_dir=quoted((choices.run_dir or RUN_DIR).absolute()),
    )
    return with_keys(text, inside_address6=inside6, outside_address6=outside6)


def with_keys(text: str, **values: object) -> str:
    """Puts each value that is given in the place of the template's example for its key."""
    for key, value in values.items():
        if value:
            text = re.sub(rf"(?m)^#   {key} = .*", f"{key} = {quoted(value)}", text)
    return text


def inside_addresses(
    interface: str, given: IPv4Address | None, given6: IPv6Address | None
) -> tuple[IPv4Address | None, IPv6Address | None]:
    """Returns the addresses that hosts send to, of which the interface supplies one if need be."""
    if given:
        return given, given6
    if not is_pattern(interface) and (
        addresses := asyncio.run(rtnetlink.ipv4_addresses(interface))
    ):
        return IPv4Address(addresses[0]), given6
    if found := given6 or _only_ipv6_of(interface):
        return None, found
    raise UserError(
        f"{interface} has no IPv4 address for hosts to send to, and no IPv6 address",
        "Give it one, or name another of this machine's with --inside-address or --inside-address6",
    )


def _only_ipv6_of(interface: str, other_than: IPv6Address | None = None) -> IPv6Address | None:
    """Returns an IPv6 address of an interface that has no IPv4 address."""
    if is_pattern(interface) or asyncio.run(rtnetlink.ipv4_addresses(interface)):
        return None
    found = map(IPv6Address, asyncio.run(rtnetlink.ipv6_addresses(interface)))
    return min(found, key=lambda it: (it == other_than, it), default=None)
