"""Attaching the program to a device, without disturbing other XDP programs."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import devices
from apnactl.linux.devices import Device
from apnactl.router.program import bpf
from apnactl.router.program.datapath import PREFIX, RELAY, Datapath

COMMON_MTU = 1500

_GENERIC, _NATIVE, _REPLACE = 1 << 1, 1 << 2, 1 << 4
_NONE = -1


class AttachedPrograms(ExitStack):
    """Finds the XDP program on each device, and whose it is.

    The programs of the given datapaths are recognised without CAP_SYS_ADMIN.
    """

    def __init__(self, aid: IPv4Address, *datapaths: Datapath | None) -> None:
        super().__init__()
        self._aid = aid
        self._known: dict[int, bpf.Program] = {}
        self._owners: dict[int, IPv4Address] = {}
        for datapath in filter(None, datapaths):
            for program in datapath.programs.values():
                self._known[program.id], self._owners[program.id] = program, datapath.aid

    def on(self, device: Device) -> bpf.Program | None:
        found = device.program_id
        if found and found not in self._known:
            try:
                self._known[found] = bpf.Program.with_id(found)
            except FileNotFoundError:  # Linux does not announce every program's removal
                return None
            except PermissionError:
                raise UserError(
                    f"{device.name} runs XDP program {found}, which is not pinned as ours",
                    "If it is ours, run `apnactl router detach` as root first",
                ) from None
            self.callback(self._known[found].close)
        return self._known[found] if found else None

    def ours_on(self, device: Device) -> bpf.Program | None:
        return self.on(device) if self._owner(device) == self._aid else None

    def other_router_on(self, device: Device) -> str | None:
        if (owner := self._owner(device)) in (None, self._aid):
            return None
        return f"{device.name} runs the router of AS {owner}"

    def _owner(self, device: Device) -> IPv4Address | None:
        """Returns the AID of the router on this device.

        It is read from the `settings` map, since every router's programs have the same names.
        """
        program = self.on(device)
        if not program or not program.name.startswith(PREFIX) or program.name == RELAY:
            return None
        if program.id not in self._owners:
            with Datapath.of([bpf.Program.with_id(program.id)]) as datapath:
                if "settings" not in datapath.maps:
                    return None
                self._owners[program.id] = datapath.aid
        return self._owners[program.id]

    def runs(self, device: Device, datapath: Datapath | None) -> bool:
        """Returns whether the device's program uses the maps of this datapath."""
        with suppress(UserError):  # it is not among the pinned ones
            program = self.ours_on(device)
            return bool(program and datapath and datapath.maps["settings"].id in program.map_ids)
        return False

    def check_usable(self, device: Device) -> None:
        """Raises UserError if the device has a foreign program."""
        program = self.on(device)
        if other := self.other_router_on(device):
            raise UserError(other, "Choose another interface, or detach with that AS's `aid`")
        if program and not self.ours_on(device):
            raise UserError(
                f"{device.name} already runs the XDP program {program.name!r} (id {program.id})",
                "Detach that program, or choose another interface",
            )


async def attach(
    attached: AttachedPrograms, device: Device, program: bpf.Program, needs_generic: str | None
) -> str | None:
    """Attaches in native mode if it can, and returns why it is in generic mode, if it is.

    Within one mode, the program replaces the earlier one atomically.
    """
    async with AsyncIPRoute(ext_ack=True) as netlink:
        if not needs_generic:
            if device.is_generic:  # Linux refuses to ask the driver meanwhile
                device = await detach(attached, device)
            try:
                await _replace(netlink, device, attached.on(device), program, _NATIVE)
                return None
            except NetlinkError as error:
                needs_generic = f"{device.name} refused native XDP: {_reason(error)}"
        if not device.is_generic:
            device = await detach(attached, device)
        try:
            await _replace(netlink, device, attached.on(device), program, _GENERIC)
        except NetlinkError as error:
            raise UserError(
                f"cannot attach to {device.name}: {_reason(error)}", "Choose another interface"
            ) from None
    return needs_generic


async def attach_relay(netlink: AsyncIPRoute, ifindex: int, program: bpf.Program) -> None:
    attributes = [("IFLA_XDP_FD", program.fd), ("IFLA_XDP_FLAGS", _GENERIC)]
    await netlink.link("set", index=ifindex, xdp={"attrs": attributes})


async def detach(attached: AttachedPrograms, device: Device) -> Device:
    """Removes the device's program, if it has one, and returns the device as it then is."""
    program, mode = attached.on(device), _GENERIC if device.is_generic else _NATIVE
    if program:
        async with AsyncIPRoute(ext_ack=True) as netlink:
            try:
                await _replace(netlink, device, program, None, mode)
            except NetlinkError as error:
                if device.mtu <= COMMON_MTU or device.is_generic:
                    raise UserError(
                        f"cannot detach from {device.name}: {_reason(error)}", "Try again"
                    ) from None
                await _detach_at_common_mtu(netlink, device, program)
    return device._replace(program_id=None, is_generic=False)


async def _detach_at_common_mtu(
    netlink: AsyncIPRoute, device: Device, program: bpf.Program
) -> None:
    """Some drivers let the MTU outgrow XDP, and then refuse even to remove the program."""
    before = await devices.all_devices()
    try:
        await netlink.link("set", index=device.ifindex, mtu=COMMON_MTU)
        await _replace(netlink, device, program, None, _NATIVE)
    except NetlinkError as error:
        raise UserError(
            f"cannot detach from {device.name}: {_reason(error)}", "Lower its MTU for a moment"
        ) from None
    finally:
        await _restore_mtus(netlink, before)


async def _restore_mtus(netlink: AsyncIPRoute, before: Mapping[int, Device]) -> None:
    """A VLAN's MTU follows that of its NIC down, but not up again. A NIC is older than its VLAN."""
    for ifindex, device in sorted((await devices.all_devices()).items()):
        if ifindex in before and device.mtu < before[ifindex].mtu:
            with suppress(NetlinkError):
                await netlink.link("set", index=ifindex, mtu=before[ifindex].mtu)


async def _replace(
    netlink: AsyncIPRoute,
    device: Device,
    old: bpf.Program | None,
    new: bpf.Program | None,
    mode: int,
) -> None:
    """Replaces `old` with `new`. The kernel refuses if `old` is no longer the program there."""
    attributes = [
        ("IFLA_XDP_FD", new.fd if new else _NONE),
        ("IFLA_XDP_FLAGS", mode | _REPLACE),
        ("IFLA_XDP_EXPECTED_FD", old.fd if old else _NONE),
    ]
    await netlink.link("set", index=device.ifindex, xdp={"attrs": attributes})


def _reason(error: NetlinkError) -> str:
    """Returns the driver's own words, if it gave any."""
    return str(error.args[1] or os.strerror(error.code))
