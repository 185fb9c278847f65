"""The processes that make, sign and send the management service's certificates.

Checks, quotas, counters and metrics all stay in the daemon, so workers have nothing to agree on.
"""

import asyncio
import contextlib
import logging
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from msgspec import msgpack

from apnactl.control.metrics import LOST_WORKERS, count_answer
from apnactl.control.ms import worker as ms_worker
from apnactl.control.ms.orders import Approved
from apnactl.router.outlet import Outlet
from apnactl.wire.control import Status

log = logging.getLogger(__name__)

COMMAND = (sys.executable, "-P", "-m", ms_worker.__name__)
MAX_BATCHES = 3  # outstanding per worker, which is enough to keep it busy
HUNG_AFTER = 3  # seconds without an answer
STARTED_WITHIN = 30  # seconds


class Link(Protocol):
    """The socket by which the services reach a router."""

    socket: socket.socket

    @property
    def outlet(self) -> Outlet | None: ...

    def send(self, packet: bytes) -> None: ...


class _Worker:
    def __init__(self, link: int) -> None:
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            try:  # in a group of its own, so that a terminal's signals reach only the daemon
                self.process = subprocess.Popen(
                    [*COMMAND, str(link)], stdin=theirs.fileno(), pass_fds=[link], process_group=0
                )
            except OSError:
                self.socket.close()
                raise
        self.socket.setblocking(False)
        self.owed: deque[list[Approved]] = deque()
        self.silent_for = 0  # in the daemon's own seconds, so that its pauses do not count

    def submit(self, batch: list[Approved], outlet: Outlet | None) -> None:
        self.owed.append(batch)
        with contextlib.suppress(OSError):  # the worker is dead, which the next read will show
            self.socket.send(msgpack.encode((batch, outlet)))

    def end(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket)
        self.process.kill()
        threading.Thread(target=self.process.wait, name="reaper").start()
        self.socket.close()


class WorkerPool:
    """Starts `count` workers, shares batches among them, and replaces those that fail.

    With a `count` of 1, or while no worker is ready, the daemon does the work itself. `on_room` is
    called whenever the pool may be able to take another batch.
    """

    def __init__(self, count: int, link: Link, on_room: Callable[[], None]) -> None:
        self._on_room = on_room
        self._wanted = count if count > 1 else 0
        self._link = link
        self._workers: list[_Worker] = []
        self._ready: list[_Worker] = []
        self._last_failure: str | None = None
        self._start_missing()

    def close(self) -> None:
        for worker in self._workers:
            worker.end()

    @property
    def problems(self) -> list[str]:
        if self._last_failure and (missing := self._wanted - len(self._ready)):
            return [f"the MS lacks {missing} of its {self._wanted} workers: {self._last_failure}"]
        return []

    @property
    def have_room(self) -> bool:
        return not self._ready or any(len(it.owed) < MAX_BATCHES for it in self._ready)

    def fulfil(self, batch: list[Approved]) -> None:
        """Gives a batch to the least busy worker.

        If the worker is lost, so is the batch. The hosts then repeat their requests.
        """
        if self._ready:
            min(self._ready, key=lambda it: len(it.owed)).submit(batch, self._link.outlet)
        else:
            ms_worker.fulfil(batch, self._link.socket, self._link.outlet)
            _count(batch)

    def every_second(self) -> None:
        for worker in list(self._workers):
            if worker.owed:
                worker.silent_for += 1
            if worker.silent_for > (HUNG_AFTER if worker in self._ready else STARTED_WITHIN):
                self._remove(worker, "one stopped answering")
        self._start_missing()

    def _start_missing(self) -> None:
        while len(self._workers) < self._wanted:
            try:
                worker = _Worker(self._link.socket.fileno())
            except OSError as error:
                self._log_failure(f"cannot start one: {error.strerror}")
                return
            self._workers.append(worker)
            asyncio.get_running_loop().add_reader(worker.socket, self._read, worker)
            worker.submit([], None)  # its answer shows that it is ready

    def _read(self, worker: _Worker) -> None:
        try:
            answer = worker.socket.recv(1)
        except ConnectionError:
            answer = b""
        if answer:
            worker.silent_for = 0
            _count(worker.owed.popleft())
            if worker not in self._ready:
                self._ready.append(worker)
            self._on_room()
        else:
            self._remove(worker, "one died")

    def _remove(self, worker: _Worker, cause: str) -> None:
        worker.end()
        self._workers.remove(worker)
        if worker in self._ready:
            self._ready.remove(worker)
            self._last_failure = None  # always log this, unlike a start that fails again
        LOST_WORKERS.inc()
        self._log_failure(cause)
        self._on_room()

    def _log_failure(self, failure: str) -> None:
        if failure != self._last_failure:
            log.warning("the MS lacks a worker: %s", failure)
        self._last_failure = failure


def _count(answered: list[Approved]) -> None:
    now = time.monotonic()
    for request in answered:
        count_answer("ms", Status.DONE, now - request.started)
