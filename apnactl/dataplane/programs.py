"""Finds the program that a flow belongs to, by way of its socket's inode and /proc."""

import contextlib
import io
import os
import socket
from collections.abc import Iterator
from struct import Struct
from typing import NamedTuple

from apnactl.dataplane.flow_table import FiveTuple
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.ipv6 import is_v6

APPLICATION_VARIABLE = "APNACTL_APPLICATION"  # `host exec` sets it, and children inherit it

_RECENT_PROCESSES = 4
_NEWEST_PROCESSES = 8
_FIRST_FDS = range(3, 8)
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


class OpenFile(NamedTuple):
    pid: int
    fd: int
    target: str  # where its link in /proc leads, or nothing if that is unknown


class Programs:
    """Linux does not say which process has a socket, so we guess, or read all of /proc."""

    def __init__(self, device: str) -> None:
        self._device = device  # Linux finds a socket that is bound to it only if we name it
        self._recent: dict[int, int] = {}  # the descriptor of each one's last flow, oldest first

    def socket_of(self, ends: FiveTuple) -> str | None:
        """Returns the `target` of the flow's socket, or None if it is closed or not ours."""
        with contextlib.suppress(OSError):
            if ends.protocol in (TCP, UDP) and (inode := _inode_of(ends, self._device)):
                return f"socket:[{inode}]"
        return None

    def guess(self, target: str) -> int | None:
        """Returns the pid if the socket is in one of a fixed number of likely places."""
        for pid in self._likely_processes():
            for fd in _likely_fds(pid, self._recent.get(pid)):
                if _target_of(pid, fd) == target:
                    process = pid if pid in self._recent else _process_of_thread(pid)
                    return process and self.note(OpenFile(process, fd, target))
        return None

    def all_files(self) -> Iterator[OpenFile]:
        """Yields the files of recent flows' owners, and then of all others from the newest on.

        It yields something for every step of its work, so that a caller can pause at any point.
        """
        recent, others = list(reversed(self._recent)), []
        for pid in recent:
            yield from _files_of(pid)
        for pid in _numbers_in("/proc"):
            others.append(pid)
            yield OpenFile(pid, 0, "")
        for pid in reversed(others):
            if pid not in recent:
                yield from _files_of(pid)

    def note(self, found: OpenFile) -> int:
        """Remembers where a flow's socket was, for the next guess, and returns its pid."""
        self._recent.pop(found.pid, None)
        self._recent[found.pid] = found.fd
        if len(self._recent) > _RECENT_PROCESSES:
            del self._recent[next(iter(self._recent))]
        return found.pid

    def process_of(self, ends: FiveTuple) -> int | None:
        """Returns the pid that has the flow's socket, however long the search takes."""
        if (target := self.socket_of(ends)) is None:
            return None
        matches = (self.note(it) for it in self.all_files() if it.target == target)
        return self.guess(target) or next(matches, None)

    def _likely_processes(self) -> Iterator[int]:
        yield from reversed(list(self._recent))
        with contextlib.suppress(OSError):
            newest = int(_read("/proc/loadavg").split()[-1])
            yield from range(newest, max(newest - _NEWEST_PROCESSES, 0), -1)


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


def _likely_fds(pid: int, last: int | None) -> Iterator[int]:
    """A new socket has the lowest free descriptor, mostly the last flow's or the highest."""
    if last is not None:
        yield from (last, last + 1)
    try:
        count = os.stat(f"/proc/{pid}/fd").st_size  # noqa: PTH116 - 0 before Linux 6.2
    except OSError:
        return
    yield from range(count - 1, max(count - 4, _FIRST_FDS.stop - 1), -1)
    yield from _FIRST_FDS


def _files_of(pid: int) -> Iterator[OpenFile]:
    for fd in _numbers_in(f"/proc/{pid}/fd"):
        yield OpenFile(pid, fd, _target_of(pid, fd))
    yield OpenFile(pid, 0, "")


def _numbers_in(directory: str) -> Iterator[int]:
    with contextlib.suppress(OSError), os.scandir(directory) as entries:
        yield from (int(entry.name) for entry in entries if entry.name.isdigit())


def _target_of(pid: int, fd: int) -> str:
    try:
        return os.readlink(f"/proc/{pid}/fd/{fd}")  # noqa: PTH115 - thrice as fast
    except OSError:
        return ""


def _process_of_thread(thread: int) -> int | None:
    with contextlib.suppress(OSError):
        return int(_read(f"/proc/{thread}/status").partition(b"\nTgid:")[2].split()[0])
    return None


def _read(path: str) -> bytes:
    with io.FileIO(path) as file:
        return file.readall()


def variable_of(pid: int, name: str) -> bytes | None:
    """Returns a variable's value in the environment that the process started with."""
    _, found, rest = (b"\0" + _read(f"/proc/{pid}/environ")).partition(f"\0{name}=".encode())
    return rest.partition(b"\0")[0] if found else None


def describe(pid: int) -> Program | None:
    """Returns the program that a process runs, or None if it has ended."""
    try:
        return Program(
            pid,
            _read(f"/proc/{pid}/comm").decode(errors="replace").strip(),
            os.readlink(f"/proc/{pid}/exe"),  # noqa: PTH115
            variable_of(pid, APPLICATION_VARIABLE),
        )
    except OSError:
        return None
