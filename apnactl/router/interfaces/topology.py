"""Works out which devices lie under each port, and with which VLAN tags its frames cross them.

A port is the device that has the addresses and that routes lead by. A NIC, here, is any device at
the bottom of a port's stack. Nothing in this file touches the kernel.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from apnactl.linux.devices import Device, Tag
from apnactl.router.layout import MAX_PORTS, Side

MAX_TAGS = 2

# Bonds that XDP can send by: round-robin, active-backup, XOR and LACP, unless they hash the VLAN.
_BOND_MODES, _BY_VLAN_AND_SOURCE = (0, 1, 2, 4), 5

Tags = tuple[Tag, ...]  # outermost first


class Path(NamedTuple):
    """One way by which a port's frames arrive."""

    nic: Device
    tags: Tags
    is_blocked: bool = False


class Port(NamedTuple):
    device: Device
    entry: str  # the name or pattern that takes it in
    side: Side
    paths: list[Path]
    sender: Device  # the NIC or bond that its frames leave by, if not by a bridge
    sent_tags: Tags
    obstacle: str | None  # why XDP cannot send by it, whatever the NICs can do
    vrf: Device | None


class Topology(NamedTuple):
    ports: list[Port]
    errors: list[str]  # about devices that are named, and can be no port

    def vrf_of(self, side: Side) -> Device | None:
        return next((port.vrf for port in self.ports if port.side.faces(side)), None)

    def names_on(self, side: Side) -> set[str]:
        return {port.device.name for port in self.ports if port.side.faces(side)}

    @property
    def nics(self) -> dict[int, Device]:
        return {path.nic.ifindex: path.nic for port in self.ports for path in port.paths}


def is_pattern(entry: str) -> bool:
    return any(character in entry for character in "*?[")


def entries_for(name: str, wanted: Mapping[str, Side]) -> list[str]:
    """Returns the entries that take in a device. Its own name outranks any pattern."""
    if name in wanted:
        return [name]
    return [entry for entry in wanted if is_pattern(entry) and fnmatchcase(name, entry)]


class InsideNames:
    """Holds the name of every port that faces the hosts, whether or not it exists yet."""

    def __init__(self, wanted: Mapping[str, Side]) -> None:
        self._wanted = wanted

    def __contains__(self, name: object) -> bool:
        sides = {self._wanted[entry] for entry in entries_for(str(name), self._wanted)}
        return sides in ({Side.INSIDE}, {Side.BOTH})


def resolve(
    wanted: Mapping[str, Side], devices: Mapping[int, Device], own: Collection[str] = ()
) -> Topology:
    """Finds the ports among the devices. No pattern takes in one of the router's `own`."""
    stack, found = _Stack(devices), Topology([], [])
    vrfs: dict[Side, Port] = {}
    for device in sorted(devices.values()):
        entries = entries_for(device.name, wanted)
        unfit = entries and stack.why_unfit(device)
        if not entries or (device.name not in wanted and (unfit or device.name in own)):
            continue
        if len({wanted[entry] for entry in entries}) > 1:
            unfit = f"it matches patterns of both sides, {' and '.join(entries)}: name it in one"
        port = stack.port(device, entries[0], wanted[entries[0]])
        sides = [it for it in (Side.INSIDE, Side.OUTSIDE) if port.side.faces(it)]
        for other in (vrfs[it] for it in sides if it in vrfs and vrfs[it].vrf != port.vrf):
            unfit = f"it is not in the VRF of {other.device.name}, and a side can have only one"
        if unfit:
            found.errors.append(f"{device.name} can be no port, because {unfit}")
            continue
        found.ports.append(port)
        vrfs = dict.fromkeys(sides, port) | vrfs
    if sum(len(port.paths) or 1 for port in found.ports) > MAX_PORTS:
        found.errors.append(f"the ports have more than {MAX_PORTS} VLANs and devices in all")
    return found


class _Stack:
    def __init__(self, devices: Mapping[int, Device]) -> None:
        self._devices = devices
        self._members: defaultdict[int | None, list[Device]] = defaultdict(list)
        for device in devices.values():
            self._members[device.master].append(device)

    def why_unfit(self, device: Device) -> str | None:
        master = self._devices.get(device.master or 0)
        if master and master.kind != "vrf":
            return f"it is part of {master.name}, through which its routes lead: name that"
        if not device.is_ethernet or device.kind == "vrf":
            return "it carries no Ethernet frames of its own"
        return None

    def port(self, device: Device, entry: str, side: Side) -> Port:
        sender, tags = self._without_vlans(device, ())
        paths = list(self._paths(device, ()))
        if any(len(path.tags) > MAX_TAGS for path in paths):  # so Linux must remove them first
            paths, sender, tags = [Path(device, ())], device, ()
        vrf = self._devices.get(device.master or 0)
        return Port(device, entry, side, paths, sender, tags, self._obstacle(sender), vrf)

    def _without_vlans(self, device: Device, tags: Tags) -> tuple[Device, Tags]:
        while (tag := device.tag) and tag.id and (lower := self._devices.get(device.lower or 0)):
            device, tags = lower, (tag, *tags)
        return device, tags

    def _paths(self, device: Device, tags: Tags, *, is_blocked: bool = False) -> Iterator[Path]:
        device, tags = self._without_vlans(device, tags)
        if device.kind not in ("bond", "bridge"):
            yield Path(device, tags, is_blocked)
            return
        for member in self._members[device.ifindex]:
            for own in _tags_at(member, device, tags):
                yield from self._paths(member, own, is_blocked=is_blocked or member.is_blocked)

    def _obstacle(self, sender: Device) -> str | None:
        if sender.kind == "bridge":
            return f"only Linux knows which member of {sender.name} leads to an address"
        if sender.bond_mode:
            mode, policy = sender.bond_mode
            is_stacked = any(it.tag or it.bond_mode for it in self._members[sender.ifindex])
            if mode not in _BOND_MODES or policy == _BY_VLAN_AND_SOURCE or is_stacked:
                return f"XDP cannot send by a bond with the mode or the members of {sender.name}"
        return None


def _tags_at(member: Device, master: Device, tags: Tags) -> Iterator[Tags]:
    """Yields the tags with which a member takes frames that reach its master with these."""
    if not master.filtered_ethertype:
        yield tags
        return
    is_filtered = bool(tags) and tags[0].ethertype == master.filtered_ethertype
    vlan, inner = (tags[0].id, tags[1:]) if is_filtered else (master.bridge_vlans.untagged, tags)
    if vlan in member.bridge_vlans.ids and vlan in master.bridge_vlans.ids:
        yield (Tag(master.filtered_ethertype, vlan), *inner)
        if vlan == member.bridge_vlans.untagged:
            yield inner
