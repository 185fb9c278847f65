"""The TUN device through which programs' packets reach the agent. It goes when the agent does."""

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections.abc import AsyncIterator
from ipaddress import IPv4Interface, IPv4Network

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.system import links

MTU = 1380  # 1492 bytes on the wire at most, which fits PPPoE

_TUNSETIFF = 0x400454CA
_FLAGS = 0x0001 | 0x1000 | 0x8000  # a TUN, with no packet information, that does not exist yet


class Tun:
    def __init__(self, fd: int) -> None:
        self.fd = fd

    def read(self) -> bytes:
        try:
            return os.read(self.fd, 0xFFFF)
        except OSError as error:
            if error.errno in (errno.EBADFD, errno.EFAULT):
                raise UserError("the TUN device was removed", "Start the agent again") from None
            raise

    def write(self, packet: bytes) -> None:
        with contextlib.suppress(OSError):  # the device is down: a loss like any other
            os.write(self.fd, packet)


@contextlib.asynccontextmanager
async def open_tun(name: str, address: IPv4Interface) -> AsyncIterator[Tun]:
    with contextlib.ExitStack() as stack:
        try:
            fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, fd)
            fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _FLAGS))
        except OSError as error:
            raise UserError(
                f"cannot create the TUN device {name}: {error.strerror}",
                "Check that /dev/net/tun exists, or set `tun` to a name that is free",
            ) from None
        links.disable_ipv6(name)
        async with AsyncIPRoute() as netlink:
            await _refuse_overlap(netlink, address.network)
            index, prefix = links.index_of(name), address.network.prefixlen
            await netlink.addr("add", index=index, address=str(address.ip), prefixlen=prefix)
            await netlink.link("set", index=index, mtu=MTU, state="up")
        yield Tun(fd)


async def _refuse_overlap(netlink: AsyncIPRoute, network: IPv4Network) -> None:
    for entry in [entry async for entry in await netlink.addr("dump", family=socket.AF_INET)]:
        used = IPv4Interface((entry.get("address"), entry["prefixlen"]))
        if used.network.overlaps(network):
            raise UserError(
                f"{network} overlaps the address {used} of {entry.get('label')}",
                "Set `addresses` in the configuration to a range that this machine does not use",
            )
