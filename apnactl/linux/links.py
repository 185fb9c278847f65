"""Settings of interfaces and sockets that rtnetlink does not cover."""

import contextlib
import socket
from pathlib import Path

from apnactl.errors import UserError
from apnactl.linux import ethtool

_IPV6 = Path("/proc/sys/net/ipv6/conf")
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def index_of(interface: str) -> int:
    """Returns an interface's index. It refuses an alternative name, which rules and /proc lack."""
    try:
        name = socket.if_indextoname(index := socket.if_nametoindex(interface))
    except (OSError, ValueError):
        known = ", ".join(name for _, name in socket.if_nameindex())
        raise UserError(f"there is no interface {interface!r}", f"Name one of: {known}") from None
    if name != interface:
        raise UserError(f"{interface} is an alternative name of {name}", f"Call it {name}")
    return index


def accept_redirected_frames(veth: str, *, enabled: bool = True) -> None:
    """Turns on GRO, without which a veth silently drops the frames that XDP redirects to it.

    Call it while this end is up, or while both are down. Otherwise Linux 6.18 does not tell the
    other end.
    """
    ethtool.set_features(veth, [ethtool.GRO], on=enabled)


def forwarding(interface: str) -> Path:
    return Path("/proc/sys/net/ipv4/conf", interface, "forwarding")


def has_ipv6() -> bool:
    return _IPV6.exists()


def forwards_ipv6() -> bool:
    return has_ipv6() and (_IPV6 / "all/forwarding").read_text().strip() == "1"


def disable_ipv6(interface: str) -> Path:
    return _IPV6 / interface / "disable_ipv6"


def set_ipv6(interface: str, *, enabled: bool) -> None:
    if has_ipv6():
        disable_ipv6(interface).write_text(str(int(not enabled)))


def silence_ipv6(interface: str) -> None:
    """Lets an interface hold IPv6 addresses at once, and neither make nor learn any itself."""
    for name, value in (("accept_dad", "0"), ("accept_ra", "0"), ("addr_gen_mode", "1")):
        if has_ipv6():
            (_IPV6 / interface / name).write_text(value)


def is_own_address(address: str) -> bool:
    with contextlib.suppress(OSError), socket.socket(family_of(address)) as probe:
        probe.bind((address, 0))
        return True
    return False


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def address_and_port(address: object, port: int) -> str:
    return f"[{address}]:{port}" if ":" in str(address) else f"{address}:{port}"


def enlarge_receive_buffer(receiver: socket.socket, size: int = 4 << 20) -> None:
    """Enlarges the receive buffer, so that a burst is queued and not dropped."""
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
    with contextlib.suppress(PermissionError):  # exceeding rmem_max needs CAP_NET_ADMIN
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)


def enlarge_send_buffer(sender: socket.socket, size: int = 1 << 20) -> None:
    """Enlarges the send buffer, whose default is full after two large TCP segments."""
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
    with contextlib.suppress(PermissionError):
        sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, size)
