"""The maps by which the program tells a frame's side, and sends by a port."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from apnactl.linux.devices import Device
from apnactl.router import layout
from apnactl.router.interfaces.topology import Port, Tags
from apnactl.router.layout import Side
from apnactl.router.program import bpf

HIDES_TAGS = "its NIC hides VLAN tags from XDP"

_QINQ, _IS_QINQ = 0x88A8, 0x1000
_TAG_SIZE = 4  # Linux lets a redirected frame exceed the MTU by one tag


class Abilities(NamedTuple):
    """What XDP cannot do with a NIC, each with the reason."""

    needs_generic: str | None = None
    needs_linux: str | None = None
    strips_tags: bool = False  # before the program sees them, and it cannot be told not to


Nics = Mapping[int, Abilities]


def takes_from_linux(port: Port, nics: Nics) -> bool:
    """Says whether the program must also run on the port itself, since a NIC hides its tags."""
    return any(path.tags and nics[path.nic.ifindex].strips_tags for path in port.paths)


def why_linux_sends(port: Port, nics: Nics) -> str | None:
    reasons = (nics[it.nic.ifindex] for it in port.paths)
    return port.obstacle or next(
        filter(None, (it.needs_linux or it.needs_generic for it in reasons)), None
    )


def describe(ports: list[Port], nics: Nics, attached: Container[int]) -> list[dict[str, object]]:
    """Returns a row for each configured name or pattern and each NIC under it."""
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for port in ports:
        by_linux = why_linux_sends(port, nics)
        for nic, tags, _ in port.paths:
            able = nics[nic.ifindex]
            generic = able.needs_generic or (HIDES_TAGS if tags and able.strips_tags else None)
            mode = "generic" if generic else "native"
            rows[port.entry, nic.name] = {
                "port": port.entry,
                "device": nic.name,
                "side": port.side.name.lower(),
                "mode": mode if nic.ifindex in attached else "detached",
                "sends_by": "linux" if by_linux else "xdp",
                "reason": generic or by_linux,
            }
    return list(rows.values())


def confusions(ports: list[Port], nics: Nics, devices: Mapping[int, Device]) -> dict[int, str]:
    """Returns the NICs whose untagged frames get no role, since they may be any VLAN's."""
    under_vlans = {it.lower for it in devices.values() if it.tag}
    return {
        nic.ifindex: f"{nic.name} hides VLAN tags from XDP, so it cannot be both a port and under "
        "a VLAN: give the port a VLAN of its own"
        for port in ports
        for nic, tags, _ in port.paths
        if not tags
        and nics[nic.ifindex].strips_tags
        and not under_vlans.isdisjoint((nic.ifindex, nic.master))
    }


def ways_in(
    ports: list[Port], nics: Nics, confused: Mapping[int, str]
) -> dict[tuple[int, int], Side]:
    """Returns the side of each device and its tags."""
    ways: dict[tuple[int, int], Side] = {}
    # Linux gives a frame to a NIC's own VLAN first, and only otherwise to its bridge.
    for port in sorted(ports, key=lambda it: it.sender.kind != "bridge"):
        for nic, tags, is_blocked in port.paths:
            if tags and nics[nic.ifindex].strips_tags:
                ways[port.device.ifindex, 0] = port.side
                for seen in (tags, tags[1:]):
                    ways.setdefault((nic.ifindex, _joined(seen)), Side.NEITHER)
            elif not (is_blocked or nic.ifindex in confused):
                ways[nic.ifindex, _joined(tags)] = port.side
    return ways


def way_out(port: Port, nics: Nics, relay: int) -> bytes:
    """Returns a port's entry. `relay` is the interface by which frames are handed to Linux."""
    device, by_linux = port.device, bool(why_linux_sends(port, nics))
    tags = () if by_linux else port.sent_tags
    return layout.WAY_OUT.pack(
        ifindex=(relay if by_linux else port.sender.ifindex) if device.is_running else 0,
        relayed_to=device.ifindex if by_linux else 0,
        vlans=b"".join(tag.id.to_bytes(2) + tag.ethertype.to_bytes(2) for tag in tags),
        mtu=min(device.mtu, port.sender.mtu - _TAG_SIZE * len(tags[1:]), 0xFFFF),
        side=port.side,
    )


class PortTable:
    """Writes only the entries that have changed."""

    def __init__(self, maps: Mapping[str, bpf.Map]) -> None:
        self._maps = maps
        self._written: dict[str, dict[bytes, bytes]] = {}

    def write(self, sides: Mapping[tuple[int, int], Side], ways_out: Mapping[int, bytes]) -> None:
        untagged = dict.fromkeys(
            self._written.get("untagged_ports", ()), layout.UNTAGGED_PORT.pack()
        )
        for (ifindex, vlans), side in sides.items():
            if not vlans:
                entry = layout.UNTAGGED_PORT.pack(ifindex=ifindex, side=side)
                untagged[layout.index(ifindex % layout.UNTAGGED_PORTS)] = entry
        self._update("ways_out", {layout.index(key): way for key, way in ways_out.items()})
        self._update("untagged_ports", untagged)
        self._update(
            "ways_in",
            {
                layout.WAY_IN.pack(ifindex=ifindex, vlans=vlans): layout.index(side)
                for (ifindex, vlans), side in sides.items()
            },
        )

    def _update(self, name: str, wanted: dict[bytes, bytes]) -> None:
        table, written = self._maps[name], self._written.setdefault(name, {})
        for key in written.keys() - wanted.keys():
            table.delete(key)
            del written[key]
        for key, value in wanted.items() - written.items():
            if table.put(key, value):
                written[key] = value


def _joined(tags: Tags) -> int:
    joined = 0
    for tag in tags:
        joined = joined << 16 | tag.id | (_IS_QINQ if tag.ethertype == _QINQ else 0)
    return joined
