"""The router's own veth pairs: one for the AS's services, and the relay.

Packets that a machine sends to itself never meet its XDP programs. The services therefore write
frames into one end of a pair, whose other end is an inside port like any other. The relay exists
only once a port needs Linux to send for it. It is a pair of its own, so that traffic which fills it
cannot crowd out a shutoff.
"""

import os
import socket
from collections.abc import Mapping
from pathlib import Path

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import inbox, links
from apnactl.linux.devices import Device
from apnactl.router.interfaces import attachment
from apnactl.router.interfaces.topology import Topology
from apnactl.router.layout import MAX_LENGTH, Side
from apnactl.router.outlet import Outlet
from apnactl.router.plan import RouterPlan
from apnactl.router.program import bpf
from apnactl.wire import encapsulation

_ETHERTYPE_IPV4 = 0x0800
_LOOPBACK = Device(1, "lo")
_RELAY_MTU = MAX_LENGTH + 128  # for the outer headers and the relay's own
_SERVICES_MAC = bytes.fromhex("0261706e6100")  # as in xdp/route.h

Devices = Mapping[int, Device]


def find(plan: RouterPlan, devices: Devices, name: str) -> Device | None:
    """Returns the router's end of a pair, or None. Raises UserError if its name is taken."""
    device = _named(devices, name)
    if device and not _is_ours(device, plan):
        raise UserError(
            f"the interface {name} belongs to something else",
            "Give `service_link` another name and address in the configuration",
        )
    return device


async def ensure(netlink: AsyncIPRoute, plan: RouterPlan, devices: Devices) -> None:
    ends = plan.service_link.name, plan.service_link.far_end
    await _ensure_pair(netlink, plan, devices, ends, plan.max_packet + encapsulation.MAX_OVERHEAD)


async def ensure_relay(
    netlink: AsyncIPRoute, plan: RouterPlan, devices: Devices, program: bpf.Program
) -> int:
    """Returns the index of the end that the router redirects to."""
    ends = plan.service_link.relay
    far = _named(devices, ends[1])
    if not (far and far.is_running and far.program_id == program.id):
        await _ensure_pair(netlink, plan, devices, ends, _RELAY_MTU, queues=os.cpu_count() or 1)
        await attachment.attach_relay(netlink, links.index_of(ends[1]), program)
    return links.index_of(ends[0])


async def reconcile(
    netlink: AsyncIPRoute, plan: RouterPlan, devices: Devices, topology: Topology
) -> list[str]:
    """Readies the interfaces by which routes are looked up, and returns any problems."""
    name = plan.service_link.name
    link = _named(devices, name)
    if link is None:
        return [f"{name} is gone: run `apnactl router reload`"]
    try:
        for side, end in _ends(plan, devices).items():
            vrf = topology.vrf_of(side)
            if end and end.master != (vrf and vrf.ifindex):
                await netlink.link("set", index=end.ifindex, master=vrf.ifindex if vrf else 0)
            _turn_on_forwarding(plan, end.name if vrf and end else _LOOPBACK.name)
    except (OSError, NetlinkError) as error:
        return [f"cannot set up {name}: {error}"]
    return [] if link.is_running else [f"{name} is down"]


def lookups(plan: RouterPlan, devices: Devices, topology: Topology) -> tuple[int, int, int]:
    """Returns the interfaces by which each side's routes are looked up, and the services' own.

    The loopback gets the routes of the machine's own packets. For a VRF, an end of the services'
    link joins it and stands in.
    """
    ends = {side: end.ifindex if end else 0 for side, end in _ends(plan, devices).items()}
    inside, outside = (ends[it] if topology.vrf_of(it) else _LOOPBACK.ifindex for it in ends)
    return inside, outside, ends[Side.INSIDE]


async def remove(
    netlink: AsyncIPRoute, plan: RouterPlan, devices: Devices, *, but_own: bool = False
) -> None:
    """Deletes this AS's pairs, whatever their names are, or all but those that the plan names."""
    for device in devices.values():
        if _is_ours(device, plan) and not (but_own and device.name in plan.service_link.devices):
            await netlink.link("del", index=device.ifindex)


def _named(devices: Devices, name: str) -> Device | None:
    return next((device for device in devices.values() if device.name == name), None)


def _ends(plan: RouterPlan, devices: Devices) -> dict[Side, Device | None]:
    link = plan.service_link
    return {Side.INSIDE: _named(devices, link.name), Side.OUTSIDE: _named(devices, link.far_end)}


def _is_ours(device: Device, plan: RouterPlan) -> bool:
    # It has no alias yet if a daemon was killed while making it.
    link = plan.service_link
    is_half_made = device.alias is None and device.name in (link.name, link.relay[0])
    return device.kind == "veth" and (device.alias == _alias(plan) or is_half_made)


async def _ensure_pair(
    netlink: AsyncIPRoute,
    plan: RouterPlan,
    devices: Devices,
    ends: tuple[str, str],
    mtu: int,
    queues: int = 1,
) -> None:
    name, far_end = ends
    if not find(plan, devices, name) and name not in dict(socket.if_nameindex()).values():
        counts = {"num_rx_queues": queues, "num_tx_queues": queues}
        await netlink.link(
            "add", ifname=name, kind="veth", peer={"ifname": far_end, **counts}, **counts
        )
    await netlink.link("set", index=links.index_of(name), ifalias=_alias(plan))
    links.accept_redirected_frames(far_end)
    for end in (far_end, name):
        # This end can hold the `outside_address6`, for a routing daemon to announce.
        holds_address = bool(plan.outside_address6) and end == plan.service_link.far_end
        if holds_address:
            links.silence_ipv6(end)
        links.set_ipv6(end, enabled=holds_address)
        await netlink.link("set", index=links.index_of(end), mtu=mtu, state="up")


def _turn_on_forwarding(plan: RouterPlan, interface: str) -> None:
    """Linux looks up routes only for an interface that forwards.

    With this one standing in for the ports, the operator need not forward plain IP. Turning off
    `ip_forward` clears the flag. Each write of IPv6's flag makes Linux forget the default routes
    that routers have advertised, so a flag that is set is left alone.
    """
    flags = [links.forwarding(interface)]
    if plan.inside_address6 or plan.outside_address6:
        flags.append(Path("/proc/sys/net/ipv6/conf", interface, "forwarding"))
    for flag in flags:
        if flag.read_text().strip() == "0":
            flag.write_text("1")


class ServiceSocket:
    """The services' end of the link, which carries APNA packets in plain GRE."""

    def __init__(self, plan: RouterPlan) -> None:
        link = plan.service_link
        to = (link.far_end, _ETHERTYPE_IPV4, 0, 0, _SERVICES_MAC)
        self.outlet = Outlet(to, (int(link.address), int(plan.inside_address)))
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        links.enlarge_receive_buffer(self.socket)
        self.socket.bind((link.far_end, _ETHERTYPE_IPV4))

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.socket.close()

    def receive(self) -> bytes:
        return inbox.recv(self.socket)

    def send(self, packet: bytes) -> None:
        self.outlet.send(self.socket, packet)


def _alias(plan: RouterPlan) -> str:
    return f"APNA services of {plan.aid}"
