"""Which program a flow belongs to: from its ports to a socket, and from the socket to a process."""

import contextlib
import os
import socket
from pathlib import Path
from struct import Struct
from typing import NamedTuple

from apnactl.host.flows import Ends
from apnactl.host.ip import is_v6
from apnactl.protocol.ipv4 import TCP, UDP

APPLICATION_VARIABLE = "APNACTL_APPLICATION"  # `host exec` sets it, and children inherit it

_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST = 4, 20, 1
_QUERY = Struct("=IHHIIBBxxI2s2s16s16sIQ")
_ANSWER = Struct("=4xH78xI")  # its type, and the socket's inode


class Program(NamedTuple):
    pid: int
    name: str
    executable: str
    application: bytes | None

    def __str__(self) -> str:
        return f"{self.name} (pid {self.pid})"


class Programs:
    def __init__(self, device: str) -> None:
        self._device = device  # Linux finds a socket that is bound to it only if we name it
        self._last_pid = 0

    def owner_of(self, ends: Ends) -> Program | None:
        """None if the socket is already closed, or is on another machine."""
        with contextlib.suppress(OSError):
            if ends.protocol in (TCP, UDP) and (inode := _inode_of(ends, self._device)):
                return self._holder_of(f"socket:[{inode}]")
        return None

    def _holder_of(self, target: str) -> Program | None:
        """A new flow most likely belongs to the same process as the last, or to a young one."""
        if not _holds(self._last_pid, target):
            pids = _numbers_in("/proc")
            self._last_pid = next((pid for pid in pids if _holds(pid, target)), 0)
        return _describe(self._last_pid) if self._last_pid else None


def _inode_of(ends: Ends, device: str) -> int:
    size, family = (16, socket.AF_INET6) if is_v6(ends.address) else (4, socket.AF_INET)
    own = ends.port.to_bytes(2), ends.address.to_bytes(size)
    peer = ends.peer_port.to_bytes(2), ends.peer_address.to_bytes(size)
    first, second = (own, peer) if ends.protocol == TCP else (peer, own)  # as Linux has it
    query = _QUERY.pack(
        _QUERY.size, _BY_FAMILY, _REQUEST, 0, 0, family, ends.protocol, 2**32 - 1,
        first[0], second[0], first[1], second[1], socket.if_nametoindex(device), 2**64 - 1,
    )  # fmt: skip
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as netlink:
        netlink.send(query)
        kind, inode = _ANSWER.unpack_from(netlink.recv(4096).ljust(_ANSWER.size))
    return int(inode) if kind == _BY_FAMILY else 0


def _numbers_in(directory: str) -> list[int]:
    with os.scandir(directory) as entries:
        return sorted((int(entry.name) for entry in entries if entry.name.isdigit()), reverse=True)


def _holds(pid: int, target: str) -> bool:
    with contextlib.suppress(OSError):
        for fd in _numbers_in(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/{pid}/fd/{fd}") == target:  # noqa: PTH115 - thrice as fast
                    return True
    return False


def _describe(pid: int) -> Program:
    process, prefix = Path(f"/proc/{pid}"), f"{APPLICATION_VARIABLE}=".encode()
    environment = (process / "environ").read_bytes().split(b"\0")
    return Program(
        pid,
        (process / "comm").read_text(errors="replace").strip(),
        str((process / "exe").readlink()),
        next((entry for entry in environment if entry.startswith(prefix)), None),
    )
