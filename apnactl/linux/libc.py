"""System calls that Python's standard library lacks."""

import ctypes
import os
from pathlib import Path

CLONE_NEWNS = 0x00020000
CLONE_NEWNET = 0x40000000
MS_BIND = 0x1000
MS_REC = 0x4000
MS_SLAVE = 0x80000
_MNT_DETACH = 2
_PR_SET_PDEATHSIG = 1
_M_MMAP_THRESHOLD = -3

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int, path: Path | None = None) -> int:
    if result < 0:
        error = ctypes.get_errno()
        raise OSError(error, os.strerror(error), path and str(path))
    return result


def syscall(number: int, *arguments: object) -> int:
    return _checked(_libc.syscall(number, *arguments))


def mount(
    source: Path | str, target: Path, kind: str = "", flags: int = 0, options: str = ""
) -> None:
    arguments = os.fsencode(source), bytes(target), kind.encode(), ctypes.c_ulong(flags)
    _checked(_libc.mount(*arguments, options.encode()), target)


def unmount(target: Path) -> None:
    _checked(_libc.umount2(bytes(target), _MNT_DETACH), target)


def inotify() -> int:
    """Returns a non-blocking descriptor that reports the events which `add_watch` asks for."""
    return _checked(_libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))


def add_watch(fd: int, path: Path, events: int) -> None:
    _checked(_libc.inotify_add_watch(fd, bytes(path), events), path)


def signal_when_parent_dies(number: int) -> None:
    _checked(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(number)))


def map_blocks_from(size: int) -> None:
    """Fixes glibc's mmap threshold, so that blocks of this size or more stay off the heap."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_MMAP_THRESHOLD, size)


def unshare(flags: int) -> None:
    _checked(_libc.unshare(flags))


def setns(fd: int, kind: int) -> None:
    _checked(_libc.setns(fd, kind))
