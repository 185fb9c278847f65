"""Attaching the program to interfaces in native mode, without disturbing other XDP programs."""

import errno
import os
import socket
from collections.abc import Iterable
from contextlib import AsyncExitStack, ExitStack, suppress
from ipaddress import IPv4Address
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import rtnetlink
from apnactl.router import bpf
from apnactl.router.datapath import PROGRAMS, Datapath

_DRV_MODE = 1 << 2
_REPLACE = 1 << 4
_NONE = -1
_COMMON_MTU = 1500


async def all_links() -> dict[str, Any]:
    return {link.get("ifname"): link for link in await rtnetlink.dump("link")}


def program_id(link: Any) -> int | None:
    found: int | None = link.get(("IFLA_XDP", "IFLA_XDP_PROG_ID"))
    return found


class AttachedPrograms(ExitStack):
    """Finds the XDP program on each link, and whose it is.

    The programs of the given datapath are recognised without CAP_SYS_ADMIN.
    """

    def __init__(self, aid: IPv4Address, datapath: Datapath | None = None) -> None:
        super().__init__()
        self._aid = aid
        self._known = {it.id: it for it in datapath.programs.values()} if datapath else {}
        self._owners = dict.fromkeys(self._known, datapath.aid) if datapath else {}

    def on(self, link: Any) -> bpf.Program | None:
        found = program_id(link)
        if found and found not in self._known:
            try:
                self._known[found] = bpf.Program.with_id(found)
            except PermissionError:
                raise UserError(
                    f"{link.get('ifname')} runs XDP program {found}, which is not pinned as ours",
                    "If it is ours, run `apnactl router detach` as root first",
                ) from None
            self.callback(self._known[found].close)
        return self._known[found] if found else None

    def ours_on(self, link: Any) -> bpf.Program | None:
        return self.on(link) if self._owner(link) == self._aid else None

    def other_router_on(self, link: Any) -> str | None:
        if (owner := self._owner(link)) in (None, self._aid):
            return None
        return f"{link.get('ifname')} runs the router of AS {owner}"

    def _owner(self, link: Any) -> IPv4Address | None:
        """Returns the AID of the router on this link.

        It is read from the `settings` map, since every router's programs have the same names.
        """
        program = self.on(link)
        if not program or program.name not in PROGRAMS.values():
            return None
        if program.id not in self._owners:
            with Datapath.of([bpf.Program.with_id(program.id)]) as datapath:
                self._owners[program.id] = datapath.aid
        return self._owners[program.id]

    def runs(self, link: Any, datapath: Datapath | None) -> bool:
        """Returns whether the link's program uses the maps of this datapath."""
        with suppress(UserError):  # it is not among the pinned ones
            program = self.ours_on(link)
            return bool(program and datapath and datapath.maps["settings"].id in program.map_ids)
        return False

    def check_usable(self, link: Any) -> None:
        """Raises UserError if the link has a foreign program, or is part of a bridge or bond."""
        name, program = link.get("ifname"), self.on(link)
        if other := self.other_router_on(link):
            raise UserError(other, "Choose another interface, or detach with that AS's `aid`")
        if program and not self.ours_on(link):
            raise UserError(
                f"{name} already runs the XDP program {program.name!r} (id {program.id})",
                "Detach that program, or choose another interface",
            )
        if master := link.get("master"):
            raise UserError(
                f"{name} is part of {socket.if_indextoname(master)}, through which its routes lead",
                "Take it out of the bridge or bond",
            )


async def attach(
    netlink: AsyncIPRoute, attached: AttachedPrograms, wanted: Iterable[tuple[Any, bpf.Program]]
) -> None:
    """Attaches to all the links or to none. Each program replaces the earlier one atomically."""
    async with AsyncExitStack() as undo:
        for link, program in wanted:
            earlier = attached.on(link)
            try:
                await _replace(netlink, link, earlier, program)
            except NetlinkError as error:
                raise _explain(link, error.code) from None
            undo.push_async_callback(_replace, netlink, link, program, earlier)
        undo.pop_all()


async def detach(netlink: AsyncIPRoute, attached: AttachedPrograms, link: Any) -> None:
    await _replace(netlink, link, attached.on(link), None)


async def _replace(
    netlink: AsyncIPRoute, link: Any, old: bpf.Program | None, new: bpf.Program | None
) -> None:
    """Replaces `old` with `new`. The kernel refuses if `old` is no longer the program there."""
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
