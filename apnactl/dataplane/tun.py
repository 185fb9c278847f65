"""The TUN device through which programs' packets reach the agent. It goes when the agent does."""

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections.abc import AsyncIterator, Callable
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from pyroute2 import AsyncIPRoute

from apnactl.dataplane import drops, ip, virtio
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.tunnel import MTU
from apnactl.errors import Drop, UserError
from apnactl.linux import reconciler, rtnetlink
from apnactl.linux.interfaces import Address, Link, ipv6
from apnactl.linux.reconciler import InOrder, Resource

_QUEUE_LENGTH = 4096  # packets, for a burst of new flows
_TUNSETIFF = 0x400454CA
_TUNGETIFF = 0x800454D2
_TUNSETOFFLOAD = 0x400454D0
_FLAGS = 0x0001 | 0x1000 | 0x4000 | 0x8000  # a new TUN, whose only header is virtio's
_OFFLOADS = 0x01 | 0x02 | 0x04  # checksums, and TSO for IPv4 and IPv6


class Tun:
    def __init__(self, fd: int, name: str, addresses: AddressPlan, mtu: int) -> None:
        self.fd = fd
        self.needs: list[Resource] = [
            self,
            Link(name, mtu, _QUEUE_LENGTH),
            *ipv6(name, enabled=addresses.has_v6),
            *(Address(name, address) for address in addresses.interfaces),
        ]
        self._name = name
        self.mtu = mtu

    def __str__(self) -> str:
        return f"the TUN device {self._name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        return self._create()

    def _create(self) -> bool:
        """Creates the device on the same descriptor if it is missing, and says whether it did."""
        with contextlib.suppress(OSError):
            fcntl.ioctl(self.fd, _TUNGETIFF, bytes(40))
            return False
        try:
            fcntl.ioctl(self.fd, _TUNSETIFF, struct.pack("16sH22x", self._name.encode(), _FLAGS))
            fcntl.ioctl(self.fd, _TUNSETOFFLOAD, _OFFLOADS)
        except OSError as error:
            raise _cannot_create(self._name, error) from None
        return True

    def read(self) -> bytes:
        """Returns one packet with its virtio header."""
        return self.read_by(lambda fd: os.read(fd, virtio.LARGEST_READ))

    def read_by(self, reader: Callable[[int], bytes]) -> bytes:
        """Returns what a function reads from the descriptor, and restores a device that is gone."""
        try:
            return reader(self.fd)
        except OSError as error:
            if error.errno not in (errno.EBADFD, errno.EFAULT):
                raise
        self._create()  # at once, because the descriptor counts as readable until then
        raise BlockingIOError

    def write(self, packet: bytes, gso_size: int = 0) -> None:
        try:
            if gso_size or len(packet) <= self.mtu:
                os.write(self.fd, virtio.header_for(packet, gso_size) + packet)
            else:
                for fragment in ip.split(packet, self.mtu):
                    os.write(self.fd, virtio.PLAIN + fragment)
        except OSError as error:  # as while the device is down
            drops.INGRESS.note(Drop.TUN_FAILED, os.strerror(error.errno or 0))


@contextlib.asynccontextmanager
async def open_tun(
    name: str, addresses: AddressPlan, mtu: int = MTU, key: str = "addresses"
) -> AsyncIterator[Tun]:
    """Creates and configures the device. Errors name `key` as the setting for `addresses`."""
    for address in addresses.interfaces:
        await refuse_overlap(address, key, but_on=name)
    try:
        fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise _cannot_create(name, error) from None
    tun = Tun(fd, name, addresses, mtu)
    try:
        await reconciler.apply([InOrder(*tun.needs)])
        yield tun
    finally:
        os.close(fd)
        tun.fd = -1  # a timer may still write, and the number may soon be that of a file


def _cannot_create(name: str, error: OSError) -> UserError:
    return UserError(
        f"cannot create the TUN device {name}: {error.strerror}",
        "Check that /dev/net/tun exists, or set `tun` to a name that is free",
    )


async def _addresses_in_use() -> list[tuple[int, IPv4Interface | IPv6Interface]]:
    """Returns each interface's addresses, with those of its point-to-point peers."""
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
