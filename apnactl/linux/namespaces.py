"""Entering a named network namespace, and finding and ending what runs in it."""

import os
import select
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.linux import libc

DIRECTORY = Path("/run/netns")


def enter(name: str) -> None:
    with (DIRECTORY / name).open("rb") as namespace:
        libc.setns(namespace.fileno(), libc.CLONE_NEWNET)


@contextmanager
def entered(name: str) -> Iterator[None]:
    """Enters a namespace for the block. Sockets and processes created there stay in it."""
    with Path("/proc/thread-self/ns/net").open("rb") as home:
        try:
            enter(name)
            yield
        finally:
            libc.setns(home.fileno(), libc.CLONE_NEWNET)


def remove(name: str) -> None:
    with suppress(OSError):  # it was never mounted
        libc.unmount(DIRECTORY / name)
    (DIRECTORY / name).unlink(missing_ok=True)


def contains(name: str, pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/ns/net").samefile(DIRECTORY / name)
    except OSError:  # one of the two is gone
        return False


def processes_in(names: Iterable[str]) -> list[int]:
    pids = [int(entry.name) for entry in Path("/proc").glob("[0-9]*")]
    return [pid for name in names for pid in pids if pid != os.getpid() and contains(name, pid)]


def end_processes(pids: Iterable[int], how: signal.Signals, timeout: float) -> bool:
    """Signals the processes, and returns whether all ended within `timeout` seconds."""
    deadline = time.monotonic() + timeout
    with ExitStack() as stack:
        handles = []
        for pid in pids:
            with suppress(ProcessLookupError):
                handles.append(os.pidfd_open(pid))
                stack.callback(os.close, handles[-1])
                signal.pidfd_send_signal(handles[-1], how)
        return all(
            select.select([handle], [], [], max(deadline - time.monotonic(), 0))[0]
            for handle in handles
        )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defers SIGINT, SIGTERM and SIGHUP until the block ends, so that nothing is left half done."""
    stopping = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
