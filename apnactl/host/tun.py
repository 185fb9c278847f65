"""The TUN device through which programs' packets reach the agent. It goes when the agent does."""

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections.abc import AsyncIterator
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.host import ip, virtio
from apnactl.host.addresses import AddressPlan
from apnactl.host.tunnel import MTU
from apnactl.system import links, rtnetlink

_QUEUE_LENGTH = 4096  # packets, for a burst of new flows
_FENCE_METRIC = 4096  # behind the device's own routes
_TUNSETIFF = 0x400454CA
_TUNSETOFFLOAD = 0x400454D0
_FLAGS = 0x0001 | 0x1000 | 0x4000 | 0x8000  # a new TUN, whose only header is virtio's
_OFFLOADS = 0x01 | 0x02 | 0x04  # checksums, and cutting TCP in either IP version
_LARGEST_READ = 0x10000 + 64


class Tun:
    def __init__(self, fd: int, mtu: int) -> None:
        self.fd = fd
        self._mtu = mtu

    def read(self) -> bytes:
        """For `virtio.unwrap`."""
        try:
            return os.read(self.fd, _LARGEST_READ)
        except OSError as error:
            if error.errno in (errno.EBADFD, errno.EFAULT):
                raise UserError("the TUN device was removed", "Start the agent again") from None
            raise

    @staticmethod
    def weight(read: bytes) -> int:
        """Roughly its packets on the wire. A long segment is a whole turn of the event loop."""
        return 1 + len(read) // 1000

    def write(self, packet: bytes, piece_size: int = 0) -> None:
        try:
            if piece_size:
                os.writev(self.fd, virtio.wrap_long(packet, piece_size))
            elif len(packet) <= self._mtu:
                os.write(self.fd, virtio.PLAIN + packet)
            else:
                for fragment in ip.split(packet, self._mtu):
                    os.write(self.fd, virtio.PLAIN + fragment)
        except OSError:
            pass  # the device is down: a loss like any other


@contextlib.asynccontextmanager
async def open_tun(
    name: str, addresses: AddressPlan, mtu: int = MTU, key: str = "addresses"
) -> AsyncIterator[Tun]:
    """`key` is where the configuration has the addresses."""
    with contextlib.ExitStack() as stack:
        try:
            fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, fd)
            fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _FLAGS))
            fcntl.ioctl(fd, _TUNSETOFFLOAD, _OFFLOADS)
        except OSError as error:
            raise UserError(
                f"cannot create the TUN device {name}: {error.strerror}",
                "Check that /dev/net/tun exists, or set `tun` to a name that is free",
            ) from None
        links.set_ipv6(name, enabled=addresses.has_v6)
        async with AsyncIPRoute() as netlink:
            index = links.index_of(name)
            for address in addresses.interfaces:
                await refuse_overlap(address, key)
                prefix = address.network.prefixlen
                await netlink.addr("add", index=index, address=str(address.ip), prefixlen=prefix)
            await netlink.link("set", index=index, mtu=mtu, txqlen=_QUEUE_LENGTH, state="up")
        yield Tun(fd, mtu)


async def fence(addresses: AddressPlan) -> None:
    """Routes that outlast the agent. A default route would take its programs' packets in clear."""
    async with AsyncIPRoute() as netlink:
        for address in addresses.interfaces:
            network = str(address.network)
            await netlink.route("replace", dst=network, type="unreachable", priority=_FENCE_METRIC)


async def _addresses_in_use() -> list[tuple[int, IPv4Interface | IPv6Interface]]:
    """With their interfaces. On a point-to-point link, `address` is the peer's and `local` ours."""
    return [
        (entry["index"], ip_interface(text))
        for entry in await rtnetlink.dump("addr")
        for text in (f"{entry.get('address')}/{entry['prefixlen']}", entry.get("local"))
        if text
    ]


async def refuse_overlap(
    wanted: IPv4Interface | IPv6Interface, key: str, but_on: str | None = None
) -> None:
    for index, used in await _addresses_in_use():
        if used.version == wanted.version and (
            used.ip in wanted.network or wanted.ip in used.network
        ):
            if (device := socket.if_indextoname(index)) == but_on:
                continue
            raise UserError(
                f"{wanted.network} overlaps {used} on {device}",
                f"Change `{key}` in the configuration to a range that this machine does not use",
            )
