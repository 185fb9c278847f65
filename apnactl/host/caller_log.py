"""The caller log, which remembers who was behind each address that a server saw.

The event loop only queues records. A thread writes them in batches, and answers the look-ups. While
the disk fails, that thread keeps the records in memory. A host that nobody calls has no file.
"""

import asyncio
import logging
import math
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import NoReturn, TypeVar

import msgspec

from apnactl.base.rate_limit import RefusalCounter
from apnactl.errors import UserError
from apnactl.host.caller_store import TIDY_EVERY, CallerStore, Proof, Query, Visit
from apnactl.host.config import CallerSettings
from apnactl.runtime import daemon

log = logging.getLogger(__name__)

MAX_UNWRITTEN = 16384  # visits, and as many proofs
MAX_IN_MEMORY = 20_000  # records, while the disk fails
MAX_RESTING = 65536  # addresses that are read at the start, so that they are not given out again

_GATHER, _PAUSE = 0.02, 0.25  # seconds before and after a write; a kill loses what came in them
_RETRY_DISK_AFTER = 10.0
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}

T = TypeVar("T")


class CallerLog(RefusalCounter):
    def __init__(self, state_dir: Path, settings: CallerSettings) -> None:
        self.keep = settings.keep
        self._stores = _Stores(state_dir / "callers.db", settings)
        self._thread = ThreadPoolExecutor(1, "caller-log")
        self._visits: dict[int, Visit] = {}
        self._proofs: dict[int, Proof] = {}
        self._has_news = asyncio.Event()

    def __len__(self) -> int:
        return len(self._visits)

    @property
    def problems(self) -> list[str]:
        return [problem] if (problem := self._stores.problem) else []

    def begin(self, visit: Visit) -> bool:
        """Records a new visit, or returns False if the disk is too far behind."""
        if len(self._visits) >= MAX_UNWRITTEN:
            self.refused += 1
            return False
        self.update(visit)
        return True

    def update(self, visit: Visit) -> None:
        self._visits[visit.serial] = visit
        self._has_news.set()

    def add_proof(self, proof: Proof) -> None:
        if len(self._proofs) < MAX_UNWRITTEN:
            self._proofs[proof.connection] = proof
            self._has_news.set()

    async def find(self, query: Query, after: int, limit: int) -> list[Visit]:
        query = query._replace(start=max(query.start, time.time() - self.keep))
        await self._flush()
        return await self._in_thread(lambda: self._stores.find(query, after, limit))

    async def proofs(self, connections: Collection[int]) -> dict[int, Proof]:
        """Returns the evidence of these connections that an AA would still take."""
        found = await self._in_thread(lambda: self._stores.proofs(connections))
        return {it.connection: it for it in found if it.until > time.time()}

    async def recent_addresses(self) -> list[int]:
        await self._flush()
        return await self._in_thread(self._stores.recent_addresses)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self._in_thread(self._stores.tidy)
        work = daemon.Background()
        work.start(self._write())
        work.start(self._tidy())
        try:
            yield
        finally:
            work.cancel()
            await daemon.uninterrupted(self._close())

    async def _write(self) -> NoReturn:
        while True:
            await self._has_news.wait()
            await asyncio.sleep(_GATHER)
            self._has_news.clear()
            await self._flush()
            await asyncio.sleep(_PAUSE)

    async def _tidy(self) -> NoReturn:
        while True:
            await asyncio.sleep(TIDY_EVERY)
            await self._in_thread(self._stores.tidy)

    async def _flush(self) -> None:
        visits, proofs, self._visits, self._proofs = self._visits, self._proofs, {}, {}
        if visits or proofs:
            writing = self._in_thread(lambda: self._stores.write(visits.values(), proofs.values()))
            await asyncio.shield(writing)

    async def _close(self) -> None:
        await self._flush()
        await self._in_thread(self._stores.close)
        self._thread.shutdown()

    def _in_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work)


class _Stores:
    """The file, and the records that wait in memory because it cannot be written."""

    def __init__(self, path: Path, settings: CallerSettings) -> None:
        self.problem: str | None = None
        self._path = path
        self._settings = settings
        self._began: float | None = time.time()  # until the last run's visits have been ended
        self._disk: CallerStore | None = None
        self._memory: CallerStore | None = None
        self._retry_at = -math.inf

    def write(self, visits: Collection[Visit], proofs: Collection[Proof]) -> None:
        if self._memory is None:
            with self._surviving():
                self._opened().write(visits, proofs, time.time())
                self.problem = None
                return
        limit = min(self._settings.max_records, MAX_IN_MEMORY)
        self._memory = self._memory or CallerStore(None, limit)
        self._memory.write(visits, proofs, time.time())
        if time.monotonic() >= self._retry_at:
            self._move_to_disk()

    def tidy(self) -> None:
        if self._memory:
            self._memory.tidy(self._settings.keep, time.time())
            self._move_to_disk()
        with self._surviving():
            if self._path.exists() and not self._opened().tidy(self._settings.keep, time.time()):
                self._remove()
            if self._memory is None:
                self.problem = None

    def find(self, query: Query, after: int, limit: int) -> list[Visit]:
        newest = {it.serial: it for it in self._read(lambda it: it.find(query, after, limit))}
        return [newest[serial] for serial in sorted(newest)[:limit]]

    def proofs(self, connections: Collection[int]) -> list[Proof]:
        return self._read(lambda it: it.proofs(connections))

    def recent_addresses(self) -> list[int]:
        return self._read(lambda it: it.recent_addresses(MAX_RESTING))

    def close(self) -> None:
        self._move_to_disk()
        for store in filter(None, (self._disk, self._memory)):
            store.close()

    def _read(self, read: Callable[[CallerStore], list[T]]) -> list[T]:
        found: list[T] = []
        with self._surviving():
            found += read(self._disk) if self._disk else []
        return found + (read(self._memory) if self._memory else [])

    def _opened(self) -> CallerStore:
        if self._disk and not self._path.exists():  # someone has erased the log
            self._remove()
        self._disk = self._disk or CallerStore(self._path, self._settings.max_records)
        if self._began is not None:
            self._disk.end_interrupted(self._began)
            self._began = None
        return self._disk

    def _move_to_disk(self) -> None:
        if memory := self._memory:
            with self._surviving():
                visits = memory.find(Query(-math.inf, math.inf), 0, -1)
                self._opened().write(visits, memory.proofs(), time.time())
                memory.close()
                self._memory = self.problem = None

    def _remove(self) -> None:
        if self._disk:
            self._disk.close()
            self._disk = None
        for suffix in ("-wal", ""):
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """Ends the block if the file fails, and removes the file if it is damaged."""
        try:
            yield
        except (sqlite3.Error, msgspec.ValidationError, ValueError, OSError, UserError) as error:
            if _is_damage(error):
                log.warning("%s is damaged, so a new caller log begins: %s", self._path, error)
                with suppress(OSError):
                    self._remove()
                    return
            self._retry_at = time.monotonic() + _RETRY_DISK_AFTER
            if not isinstance(error, UserError):
                error = UserError(f"cannot write {self._path}: {error}", "Check its disk")
            problem = f"{error} Until then, a restart forgets the new callers."
            if problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem


def _is_damage(error: Exception) -> bool:
    """Says whether the content is at fault. A value that cannot be read gives no SQLite code."""
    if isinstance(error, OSError | UserError):
        return False
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE
