"""Finds the program that a flow belongs to, by way of its socket's inode and /proc."""

import contextlib
import os
import socket
from collections import deque
from functools import partial
from pathlib import Path
from struct import Struct
from typing import NamedTuple

from apnactl.dataplane.flow_table import FiveTuple
from apnactl.dataplane.ip import is_v6
from apnactl.wire.ipv4 import TCP, UDP

APPLICATION_VARIABLE = "APNACTL_APPLICATION"  # `host exec` sets it, and children inherit it
# The microseconds that searches for programs may take: the rate per second, and the burst.
SEARCH_BUDGET = (200_000, 1_000_000)

_RECENT_PROCESSES = 4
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
        self._recent: deque[int] = deque(maxlen=_RECENT_PROCESSES)

    def owner_of(self, ends: FiveTuple) -> Program | None:
        """Returns the flow's program, or None if its socket is closed or on another machine."""
        with contextlib.suppress(OSError):
            if pid := self.process_of(ends):
                return _describe(pid)
        return None

    def process_of(self, ends: FiveTuple) -> int | None:
        """Returns the socket's pid. It tries recent flows' owners, then the newest processes."""
        inode = _inode_of(ends, self._device) if ends.protocol in (TCP, UDP) else 0
        if not inode:
            return None
        holds = partial(_holds, target=f"socket:[{inode}]")
        pid = next(filter(holds, self._recent), None)
        if pid is None:
            pid = next(filter(holds, _numbers_in("/proc")), None)
        if pid:
            with contextlib.suppress(ValueError):
                self._recent.remove(pid)
            self._recent.appendleft(pid)
        return pid


def _inode_of(ends: FiveTuple, device: str) -> int:
    size, family = (16, socket.AF_INET6) if is_v6(ends.address) else (4, socket.AF_INET)
    own = ends.port.to_bytes(2), ends.address.to_bytes(size)
    peer = ends.peer_port.to_bytes(2), ends.peer_address.to_bytes(size)
    first, second = (own, peer) if ends.protocol == TCP else (peer, own)  # sock_diag swaps UDP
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


def variable_of(pid: int, name: str) -> bytes | None:
    """Returns a variable's value in the environment that the process started with."""
    environment = Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    prefix = f"{name}=".encode()
    return next((it.removeprefix(prefix) for it in environment if it.startswith(prefix)), None)


def _describe(pid: int) -> Program:
    process = Path(f"/proc/{pid}")
    return Program(
        pid,
        (process / "comm").read_text(errors="replace").strip(),
        str((process / "exe").readlink()),
        variable_of(pid, APPLICATION_VARIABLE),
    )
