"""The machine's network devices and how they are stacked, kept current by notifications."""

import asyncio
import errno
import select
import socket
from collections.abc import Iterator
from contextlib import suppress
from struct import Struct
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import links, rtnetlink

_UP, _HAS_CARRIER = 0x1, 0x10000
_ETHERNET, _BRIDGE_PORT_FORWARDS = 1, 3
_PVID = 0x2
_GROUPS = 0x1 | 0x80  # links, and IPv4's rules
_NEW_LINK, _DELETED_LINK = 16, 17
_MESSAGE = Struct("=IH14xi")  # its length and type, and a link's index
_MOST_SINGLE_READS = 64  # or half of the devices, beyond which a dump is quicker
_DECODED_AT_ONCE = 64  # devices, after which other work gets its turn


class Tag(NamedTuple):
    ethertype: int
    id: int


class BridgeVlans(NamedTuple):
    """The VLANs that a bridge with `vlan_filtering` takes from a member, or for itself."""

    ids: frozenset[int] = frozenset()
    untagged: int | None = None


class Device(NamedTuple):
    ifindex: int
    name: str
    kind: str | None = None  # a NIC has none
    is_ethernet: bool = True
    is_running: bool = True
    mtu: int = 1500
    master: int | None = None  # its bond, bridge or VRF
    lower: int | None = None  # what a VLAN lies on, if that is in this namespace
    tag: Tag | None = None  # of a VLAN
    is_blocked: bool = False  # by its bridge's spanning tree
    filtered_ethertype: int | None = None  # of a bridge with `vlan_filtering`
    bridge_vlans: BridgeVlans = BridgeVlans()
    bond_mode: tuple[int, int] | None = None  # with its hash policy
    alias: str | None = None
    program_id: int | None = None
    is_generic: bool = False  # the mode of that XDP program


def device_of(link: Any) -> Device:
    kind = link.get(("linkinfo", "kind"))
    is_in_bridge = link.get(("linkinfo", "slave_kind")) == "bridge"

    def detail(name: str) -> Any:
        return link.get(("linkinfo", "data", name))

    device = Device(
        link["index"],
        link.get("ifname"),
        kind,
        is_ethernet=link["ifi_type"] == _ETHERNET,
        is_running=link["flags"] & (_UP | _HAS_CARRIER) == _UP | _HAS_CARRIER,
        mtu=link.get("mtu"),
        master=link.get("master"),
        is_blocked=is_in_bridge
        and link.get(("linkinfo", "slave_data", "IFLA_BRPORT_STATE")) != _BRIDGE_PORT_FORWARDS,
        alias=link.get("ifalias"),
        program_id=link.get(("IFLA_XDP", "IFLA_XDP_PROG_ID")),
        is_generic=link.get(("IFLA_XDP", "IFLA_XDP_ATTACHED")) == "xdpgeneric",
    )
    if kind == "vlan" and link.get("IFLA_LINK_NETNSID") is None:
        tag = Tag(detail("IFLA_VLAN_PROTOCOL"), detail("IFLA_VLAN_ID"))
        return device._replace(lower=link.get("IFLA_LINK"), tag=tag)
    if kind == "bond":
        mode = detail("IFLA_BOND_MODE"), detail("IFLA_BOND_XMIT_HASH_POLICY")
        return device._replace(bond_mode=mode)
    if kind == "bridge" and detail("IFLA_BR_VLAN_FILTERING"):
        return device._replace(filtered_ethertype=detail("IFLA_BR_VLAN_PROTOCOL"))
    return device


async def all_devices() -> dict[int, Device]:
    found = {}
    for number, link in enumerate(await rtnetlink.dump("link"), 1):
        found[link["index"]] = device_of(link)
        if number % _DECODED_AT_ONCE == 0:
            await asyncio.sleep(0)
    await _add_bridge_vlans(found)
    return found


async def read(netlink: AsyncIPRoute, ifindex: int) -> Device | None:
    try:
        (link,) = await netlink.link("get", index=ifindex)
    except NetlinkError as error:
        if error.code != errno.ENODEV:
            raise
        return None
    return device_of(link)


class DeviceTable:
    """Reads again only the devices that have changed, since a router can have thousands."""

    def __init__(self) -> None:
        self._devices: dict[int, Device] | None = None
        self._outdated: set[int] = set()
        self._notifications = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        links.enlarge_receive_buffer(self._notifications)
        self._notifications.bind((0, _GROUPS))

    def has_changed(self) -> bool:
        """Says whether a device or a routing rule has changed since the last call of `current`."""
        waiting = select.poll()
        waiting.register(self._notifications, select.POLLIN)
        return bool(waiting.poll(0))

    def read_again(self, ifindex: int) -> None:
        """Notes a change that Linux may not announce, such as a new program on a down device."""
        self._outdated.add(ifindex)

    def close(self) -> None:
        self._notifications.close()

    async def current(self, netlink: AsyncIPRoute) -> tuple[dict[int, Device], set[int]]:
        """Returns all devices, and which of them may have changed since the last call."""
        changed, devices, self._devices = self._changed(), self._devices, None
        most = max(_MOST_SINGLE_READS, len(devices or ()) // 2)
        if devices is None or changed is None or len(changed) > most:
            devices = await all_devices()
            changed = set(devices)
        elif changed:
            for ifindex in changed:
                devices.pop(ifindex, None)
                if device := await read(netlink, ifindex):
                    devices[ifindex] = device
            await _add_bridge_vlans(devices)
        self._devices = devices
        return devices, changed

    def _changed(self) -> set[int] | None:
        """Returns the devices that notifications name, or None if some were lost."""
        changed, self._outdated, is_complete = self._outdated, set(), True
        while True:
            try:
                changed.update(_links_in(self._notifications.recv(1 << 16)))
            except BlockingIOError:
                return changed if is_complete else None
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                is_complete = False


def _links_in(messages: bytes) -> Iterator[int]:
    at = 0
    while at + _MESSAGE.size <= len(messages):
        length, kind, ifindex = _MESSAGE.unpack_from(messages, at)
        if kind in (_NEW_LINK, _DELETED_LINK):
            yield ifindex
        at += max(length + -length % 4, _MESSAGE.size)


async def _add_bridge_vlans(devices: dict[int, Device]) -> None:
    if not any(it.filtered_ethertype for it in devices.values()):
        return
    for link in await rtnetlink.dump("link", family=socket.AF_BRIDGE, ext_mask=0x2):
        with suppress(KeyError):  # it is newer than the table
            spec = link.get("IFLA_AF_SPEC")
            vlans = spec.get_attrs("IFLA_BRIDGE_VLAN_INFO") if spec else []
            untagged = next((it["vid"] for it in vlans if it["flags"] & _PVID), None)
            found = BridgeVlans(frozenset(it["vid"] for it in vlans), untagged)
            devices[link["index"]] = devices[link["index"]]._replace(bridge_vlans=found)
