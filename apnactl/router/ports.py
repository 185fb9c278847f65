"""Attaching the program to interfaces in native mode, and touching nobody else's."""

import errno
import os
from contextlib import closing
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.router import bpf
from apnactl.router.datapath import PROGRAMS

_DRV_MODE = 1 << 2
_REPLACE = 1 << 4
_NONE = -1


def program_id(link: Any) -> int | None:
    found: int | None = link.get(("xdp", "prog_id"))
    return found


def _program_name(link: Any) -> str | None:
    attached = program_id(link)
    if attached is None:
        return None
    with closing(bpf.Program.with_id(attached)) as program:
        return program.name


def runs_our_program(link: Any) -> bool:
    return _program_name(link) in PROGRAMS.values()


def refuse_foreign_program(link: Any) -> None:
    if program_id(link) and not runs_our_program(link):
        raise UserError(
            f"{link.get('ifname')} already runs the XDP program {_program_name(link)!r}"
            f" (id {program_id(link)})",
            "Detach that program, or choose another interface",
        )


async def attach(netlink: AsyncIPRoute, link: Any, program: bpf.Program) -> None:
    """Takes the place of our earlier program, if any, with no packet in between."""
    try:
        await _exchange(netlink, link, program.fd)
    except NetlinkError as error:
        name, mtu = link.get("ifname"), link.get("mtu")
        remedy = (
            "Choose an interface whose driver has native XDP"
            if error.code == errno.EOPNOTSUPP and mtu <= 1500
            else f"If its MTU of {mtu} is more than its driver takes with XDP, lower it to 1500"
        )
        cause = f"cannot attach to {name} in native mode: {os.strerror(error.code)}"
        raise UserError(cause, remedy) from None


async def detach(netlink: AsyncIPRoute, link: Any) -> None:
    await _exchange(netlink, link, _NONE)


async def _exchange(netlink: AsyncIPRoute, link: Any, new_fd: int) -> None:
    """The kernel refuses if the program there is no longer the one that `link` shows."""
    attached = program_id(link)
    old = bpf.Program.with_id(attached) if attached else None
    attributes = [
        ("IFLA_XDP_FD", new_fd),
        ("IFLA_XDP_FLAGS", _DRV_MODE | _REPLACE),
        ("IFLA_XDP_EXPECTED_FD", old.fd if old else _NONE),
    ]
    try:
        await netlink.link("set", index=link["index"], xdp={"attrs": attributes})
    finally:
        if old:
            old.close()
