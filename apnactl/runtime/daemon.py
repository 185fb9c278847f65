"""How every daemon runs: in the foreground, logging to standard error, until a signal."""

import asyncio
import contextlib
import gc
import logging
import os
import re
import resource
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, TypeVar

from apnactl.errors import UserError
from apnactl.runtime import logs
from apnactl.runtime.processes import exec_program

log = logging.getLogger(__name__)

_COLLECT_AFTER = 10_000  # new objects; at Python's 700, filling a cache is mostly collecting

T = TypeVar("T")


class RestartError(Exception):
    """Raised to replace the daemon by a new run of its command, perhaps of a newer version."""


def announce_ready(message: str, advice: str = "") -> None:
    log.info("%s", message, extra={"advice": advice})
    _tell_systemd("READY=1")


def _tell_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
            link.sendto(state.encode(), re.sub("^@", "\0", address))


def run(
    main: Callable[[], Coroutine[Any, Any, None]],
    log_format: str,
    exit_advice: Callable[[], str] = str,
) -> None:
    """Runs `main` until it ends or SIGINT or SIGTERM arrives.

    `exit_advice` returns a sentence on what the daemon's absence means for the user, which is
    added to the last line of the log.
    """

    async def until_signalled() -> None:
        task = asyncio.ensure_future(main())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    logs.configure(log_format)
    gc.freeze()  # or every full collection would walk all modules
    gc.set_threshold(_COLLECT_AFTER)
    # The limits on clients and queries add up to more sockets than the usual 1,024.
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):  # a container can promise more than Linux allows
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    try:
        asyncio.run(until_signalled())
        log.info("stopped", extra={"advice": exit_advice()})
    except RestartError:
        _tell_systemd("RELOADING=1")
        logs.flush()
        exec_program([sys.executable, *sys.orig_argv[1:]], os.environ)
    except UserError as cause:
        error = cause.with_advice(exit_advice())
        if log_format == "text":
            raise error from None
        log.error("%s", error)
        sys.exit(1)
    except Exception:
        if not (consequence := exit_advice()):
            raise
        log.exception("the daemon failed")
        log.error("%s", consequence)
        sys.exit(1)
    finally:
        logs.flush()


async def until_one_fails(*work: Coroutine[Any, Any, object]) -> None:
    """Runs coroutines together until one fails, and raises a UserError without a group."""
    try:
        async with asyncio.TaskGroup() as tasks:
            for each in work:
                tasks.create_task(each)
    except ExceptionGroup as group:  # Python 3.11.2 would wrap what `except*` raises
        if all(isinstance(it, UserError | RestartError) for it in group.exceptions):
            raise group.exceptions[0] from None
        raise


async def uninterrupted(work: Awaitable[T]) -> T:
    """Awaits the work to its end, and only then passes on a cancellation of the caller."""
    task, cancellation = asyncio.ensure_future(work), None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation:
        raise cancellation from task.exception()
    return task.result()


@contextlib.contextmanager
def reading(
    fd: int,
    read: Callable[[], T],
    handle: Callable[[T], object],
    reads: int = 64,
    min_duration: float = 0,
) -> Iterator[None]:
    """Passes whatever `read` gets from a non-blocking descriptor to `handle`, during the block.

    A turn ends after `reads` reads, but not before `min_duration` seconds. The event loop logs an
    exception from `handle` and continues, so no packet stops a daemon. A UserError from `read`
    means that the descriptor is dead, and is raised from the block.
    """
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    fatal: list[UserError] = []

    def readable() -> None:
        left, until = reads, time.monotonic() + min_duration
        while left > 0 or time.monotonic() < until:
            try:
                item = read()
            except BlockingIOError:
                return
            except OSError as error:
                log.warning("cannot receive: %s", error)
                return
            except UserError as error:
                fatal.append(error)
                loop.remove_reader(fd)
                if task:
                    task.cancel()
                return
            handle(item)
            left -= 1

    loop.add_reader(fd, readable)
    try:
        yield
    except asyncio.CancelledError:
        if fatal:
            raise fatal[0] from None
        raise
    finally:
        loop.remove_reader(fd)


@contextlib.contextmanager
def aborting_on_exit(writer: asyncio.StreamWriter) -> Iterator[None]:
    """Aborts the connection after the block, since `close` waits for a client that never reads.

    The write buffer is set to zero, so `drain` returns only when everything has been sent.
    """
    writer.transport.set_write_buffer_limits(0)
    try:
        yield
    finally:
        writer.transport.abort()


class LastError:
    """Holds the error of the latest round of housekeeping, and logs a lasting error only once."""

    def __init__(self, cause: str | None = None) -> None:
        self.cause = cause

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Catches and records a UserError from the block, or clears the record on success."""
        try:
            yield
        except UserError as error:
            if str(error) != self.cause:
                log.error("%s", error)
            self.cause = str(error)
        else:
            self.cause = None


class Background:
    """Keeps tasks that nobody awaits from being garbage-collected, and logs their failures."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[object]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[object]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("%s", error, exc_info=None if isinstance(error, UserError) else error)
