"""Keeps the program on the devices under the ports, and its maps in step with them."""

import logging
from collections.abc import Container, Mapping
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import ethtool
from apnactl.linux.devices import Device, DeviceTable
from apnactl.router.interfaces import attachment, drivers, port_table, service_link, topology
from apnactl.router.interfaces.attachment import COMMON_MTU, AttachedPrograms
from apnactl.router.interfaces.port_table import Abilities, PortTable
from apnactl.router.interfaces.topology import Port, Topology
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan
from apnactl.router.program.datapath import RELAY, Datapath
from apnactl.router.routing import routes
from apnactl.router.tables.sync import MapSync
from apnactl.wire.encapsulation import IPV6_OVERHEAD, MAX_OVERHEAD

log = logging.getLogger(__name__)

_PROBLEMS_NAMED = 10  # a pattern can take in thousands of ports


def resolve(plan: RouterPlan, devices: Mapping[int, Device]) -> Topology:
    """Returns the configured ports, without the services' link."""
    return topology.resolve(plan.ports, devices, plan.service_link.devices)


def check_named(plan: RouterPlan, devices: Mapping[int, Device]) -> None:
    """Raises UserError if a named device can be no port.

    One that only a pattern takes in is just reported, so that no subscriber's VLAN stops a start.
    """
    named = {name: side for name, side in plan.ports.items() if not topology.is_pattern(name)}
    for error in topology.resolve(named, devices).errors:
        raise UserError(error, "Correct `inside` and `outside` in the configuration")


def check_usable(found: Topology, attached: AttachedPrograms) -> None:
    """Raises UserError if a foreign program is in the way."""
    for device in (*found.nics.values(), *(port.device for port in found.ports)):
        attached.check_usable(device)


def port_problems(plan: RouterPlan, ports: list[Port]) -> list[str]:
    """A subscriber's VLAN may be down or absent, so only a port that is named must be there."""
    names = {port.device.name for port in ports}
    problems = [
        f"{name} is gone: it is used again when it is back"
        for name in plan.ports
        if name not in names and not topology.is_pattern(name)
    ]
    for port in ports:
        device = port.device
        sides = (Side.INSIDE, Side.OUTSIDE) if port.side is Side.BOTH else (port.side,)
        has_ipv6 = any(plan.own_address(side, 6) for side in sides)
        needed_mtu = plan.max_packet + (IPV6_OVERHEAD if has_ipv6 else MAX_OVERHEAD)
        if not device.is_running and port.entry == device.name:
            problems.append(f"{device.name} is down")
        elif device.mtu < needed_mtu:
            remedy = f"raise it to {needed_mtu}, or lower max_packet"
            problems.append(f"{device.name} has MTU {device.mtu}: {remedy}")
    return problems


class _Attached(NamedTuple):
    mtu: int
    generic_reason: str | None


class Ports:
    """One pass of `reconcile` makes everything right, whatever has changed since the last."""

    def __init__(self, plan: RouterPlan, datapath: Datapath, map_sync: MapSync) -> None:
        self.topology = Topology([], [])
        self.nics: dict[int, Abilities] = {}
        self.device_table = DeviceTable()
        self._plan = plan
        self._datapath = datapath
        self._map_sync = map_sync
        self._table = PortTable(datapath.maps)
        self._attached: dict[int, _Attached] = {}
        self._failures: dict[int, UserError] = {}
        self._is_installed = False
        self._is_stale = False

    async def reconcile(self, netlink: AsyncIPRoute, previous: Datapath | None = None) -> list[str]:
        """Returns the problems. `previous` is the datapath that is being replaced, if any."""
        devices, changed = await self.device_table.current(netlink)
        self._map_sync.set_routing_by_port(is_on=await routes.depend_on_ports())
        found = resolve(self._plan, devices)
        own = topology.resolve({self._plan.service_link.name: Side.INSIDE}, devices).ports
        ports, problems = found.ports + own, found.errors + port_problems(self._plan, found.ports)
        problems += await service_link.reconcile(netlink, self._plan, devices, found)
        nics = Topology(ports, []).nics
        for nic in nics.values():
            if nic.ifindex in changed or nic.ifindex not in self.nics or self._is_stale:
                await self._examine(nic)
        self._is_stale = False
        self.topology, self.nics = found, {ifindex: self.nics[ifindex] for ifindex in nics}
        confused = port_table.confusions(ports, self.nics, devices)
        # The tables come first, since a program that is attached takes over at once.
        relay_problems = await self._write_tables(netlink, devices, ports, confused)
        tops = [it.device for it in ports if port_table.takes_from_linux(it, self.nics)]
        with AttachedPrograms(self._plan.aid, self._datapath, previous) as attached:
            wanted = nics | {it.ifindex: it for it in tops}
            if await self._attach_all(attached, devices, wanted, previous):
                relay_problems = await self._write_tables(netlink, devices, ports, confused)
        problems += [*relay_problems, *confused.values(), *map(str, self._failures.values())]
        self._is_installed = True
        if (more := len(problems) - _PROBLEMS_NAMED) > 0:
            problems[_PROBLEMS_NAMED:] = [f"the ports have {more} more problems"]
        return problems

    @property
    def has_failed(self) -> bool:
        """Says whether the latest pass could not change the program of some device."""
        return bool(self._failures)

    def examine_again(self) -> None:
        """Has the next pass look at every NIC, since no notification tells of its queues."""
        self._is_stale = True

    def serves(self, side: Side, but: Container[int]) -> bool:
        """Says whether some port of this side is up, with the program on one of its NICs.

        The NICs whose index is in `but` do not count.
        """
        return any(
            nic.ifindex in self._attached and nic.is_running and nic.ifindex not in but
            for port in self.topology.ports
            if port.side.faces(side) and port.device.is_running
            for nic, _, _ in port.paths
        )

    def describe(self) -> list[dict[str, object]]:
        return port_table.describe(self.topology.ports, self.nics, self._attached)

    async def _examine(self, nic: Device) -> None:
        known = self._attached.get(nic.ifindex)
        if nic.kind == "veth":  # its other end decides both, and only its owner can change that
            limits, strips_tags = drivers.Limits(), True
        else:
            is_native = bool(known and not known.generic_reason)
            limits = drivers.limits(await drivers.examine(nic, is_attached=is_native))
            strips_tags = not ethtool.keep_vlan_tags(nic.name)
        generic = known.generic_reason if known else limits.needs_generic
        self.nics[nic.ifindex] = Abilities(generic, limits.needs_linux, strips_tags)

    async def _write_tables(
        self,
        netlink: AsyncIPRoute,
        devices: Mapping[int, Device],
        ports: list[Port],
        confused: Mapping[int, str],
    ) -> list[str]:
        relay, problems = 0, []
        try:
            if any(port_table.why_linux_sends(port, self.nics) for port in ports):
                program = self._datapath.programs[RELAY]
                relay = await service_link.ensure_relay(netlink, self._plan, devices, program)
        except (OSError, NetlinkError, UserError) as error:
            problems.append(f"cannot set up {self._plan.service_link.relay[0]}: {error}")
        self._map_sync.set_lookups(*service_link.lookups(self._plan, devices, self.topology))
        self._table.write(
            port_table.ways_in(ports, self.nics, confused),
            {port.device.ifindex: port_table.way_out(port, self.nics, relay) for port in ports},
        )
        return problems

    async def _attach_all(
        self,
        attached: AttachedPrograms,
        devices: Mapping[int, Device],
        wanted: Mapping[int, Device],
        previous: Datapath | None,
    ) -> bool:
        """Returns whether anything was attached."""
        due = {key: device for key, device in wanted.items() if self._is_due(device)}
        # Linux lets no program be changed while a device above it has one.
        above = {it.master for it in due.values()}
        self._failures = {}
        self._attached = {key: it for key, it in self._attached.items() if key in wanted}
        for device in sorted((it for it in devices.values() if it.program_id), reverse=True):
            is_in_way = device.ifindex in above or device.lower in due
            if (is_in_way or device.ifindex not in wanted) and (
                attached.runs(device, self._datapath) or attached.runs(device, previous)
            ):
                self.device_table.read_again(device.ifindex)
                try:
                    detached = await attachment.detach(attached, device)
                    due |= {device.ifindex: detached} if device.ifindex in wanted else {}
                except UserError as error:  # it may have gone meanwhile
                    self._failures[device.ifindex] = error
        for device in due.values():
            self.device_table.read_again(device.ifindex)
            try:
                await self._attach(attached, device)
            except UserError as error:
                self._attached.pop(device.ifindex, None)
                self._failures[device.ifindex] = error
        return bool(due)

    def _is_due(self, device: Device) -> bool:
        """A driver looks at the MTU only at an attach, and may drop longer frames after that."""
        known = self._attached.get(device.ifindex)
        if not known or device.program_id != self._datapath.program.id:
            return True
        return known.mtu != device.mtu and max(known.mtu, device.mtu) > COMMON_MTU

    async def _attach(self, attached: AttachedPrograms, device: Device) -> None:
        attached.check_usable(device)
        program, is_nic = self._datapath.program, device.ifindex in self.nics
        if device.program_id == program.id:
            device = await attachment.detach(attached, device)
        facts = await drivers.prepare(device) if is_nic else None
        needs_generic = drivers.limits(facts).needs_generic if facts else port_table.HIDES_TAGS
        reason = await attachment.attach(attached, device, program, needs_generic)
        if reason and facts:
            reason = drivers.with_remedies(reason, facts)
        if reason:
            log.warning("%s runs in generic mode, which is slower, since %s", device.name, reason)
        elif self._is_installed:
            log.info("attached to %s", device.name)
        self._attached[device.ifindex] = _Attached(device.mtu, reason)
        if is_nic:
            await self._examine(device)
