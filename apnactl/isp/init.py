"""`apnactl as init`: writing the configuration of a new AS and creating its store."""

import asyncio
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from apnactl.errors import UserError
from apnactl.isp import preflight, store_init
from apnactl.isp.config import RUN_DIR, STATE_DIR, TEMPLATE, AsConfig
from apnactl.linux import links, rtnetlink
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


def initialise(path: Path, choices: Choices, reason: str) -> AsConfig:
    """Writes the configuration and creates the store. A failure removes the file again."""
    if path.exists():
        raise UserError(f"{path} exists", "Choose another file with --config, or remove it")
    for interface in choices.inside + choices.outside:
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
    return TEMPLATE.format(
        aid=quoted(choices.aid),
        asn=choices.asn,
        inside=", ".join(map(quoted, choices.inside)),
        outside=", ".join(map(quoted, choices.outside)),
        inside_address=quoted(choices.inside_address or address_of(choices.inside[0])),
        state_dir=quoted((choices.state_dir or STATE_DIR).absolute()),
        run_dir=quoted((choices.run_dir or RUN_DIR).absolute()),
    )


def address_of(interface: str) -> str:
    """Returns the first IPv4 address of an interface."""
    if addresses := asyncio.run(rtnetlink.ipv4_addresses(interface)):
        return addresses[0]
    raise UserError(
        f"{interface} has no IPv4 address for hosts to send to",
        "Give it one, or name another of this machine's with --inside-address",
    )
