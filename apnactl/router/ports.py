"""Attaching the program to interfaces in native mode, and touching nobody else's."""

import errno
import os
from contextlib import AsyncExitStack, ExitStack, closing
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.router import bpf
from apnactl.router.datapath import PROGRAMS

_DRV_MODE = 1 << 2
_REPLACE = 1 << 4
_NONE = -1
_COMMON_MTU = 1500


def program_id(link: Any) -> int | None:
    found: int | None = link.get(("IFLA_XDP", "IFLA_XDP_PROG_ID"))
    return found


def our_maps(link: Any) -> set[int]:
    """The ids of the maps that an APNA program there uses. They tell one router from another."""
    with ExitStack() as handles:
        program = _attached(link, handles)
        return program.map_ids if program and program.name in PROGRAMS.values() else set()


def refuse_foreign_program(link: Any) -> None:
    with ExitStack() as handles:
        program = _attached(link, handles)
        if program and program.name not in PROGRAMS.values():
            raise UserError(
                f"{link.get('ifname')} already runs the XDP program {program.name!r} "
                f"(id {program.id})",
                "Detach that program, or choose another interface",
            )


async def attach(netlink: AsyncIPRoute, wanted: list[tuple[Any, bpf.Program]]) -> None:
    """All links or none. Each program takes an earlier one's place with no packet in between."""
    with ExitStack() as handles:
        async with AsyncExitStack() as undo:
            for link, program in wanted:
                earlier = _attached(link, handles)
                try:
                    await _exchange(netlink, link, earlier, program)
                except NetlinkError as error:
                    raise _explain(link, error.code) from None
                undo.push_async_callback(_exchange, netlink, link, program, earlier)
            undo.pop_all()


async def detach(netlink: AsyncIPRoute, link: Any) -> None:
    with ExitStack() as handles:
        await _exchange(netlink, link, _attached(link, handles), None)


def _attached(link: Any, handles: ExitStack) -> bpf.Program | None:
    attached = program_id(link)
    return handles.enter_context(closing(bpf.Program.with_id(attached))) if attached else None


async def _exchange(
    netlink: AsyncIPRoute, link: Any, old: bpf.Program | None, new: bpf.Program | None
) -> None:
    """The kernel refuses if someone has put another program there meanwhile."""
    attributes = [
        ("IFLA_XDP_FD", new.fd if new else _NONE),
        ("IFLA_XDP_FLAGS", _DRV_MODE | _REPLACE),
        ("IFLA_XDP_EXPECTED_FD", old.fd if old else _NONE),
    ]
    await netlink.link("set", index=link["index"], xdp={"attrs": attributes})


def _explain(link: Any, code: int) -> UserError:
    name, mtu = link.get("ifname"), link.get("mtu")
    if mtu > _COMMON_MTU:
        remedy = f"Its driver may not take XDP at an MTU of {mtu}: lower that to {_COMMON_MTU}"
    elif code == errno.EOPNOTSUPP:
        remedy = "Choose an interface whose driver has native XDP"
    else:
        remedy = "The driver's reason may be in `dmesg`"
    return UserError(f"cannot attach to {name} in native mode: {os.strerror(code)}", remedy)
