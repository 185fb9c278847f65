"""The SQLite engine: keys and opaque values, with revisions."""

import json
import math
import os
import shutil
import signal
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from apnactl.runtime.files import refuse_newer_format
from apnactl.store import sql
from apnactl.store.engine import MAX_BATCH, Row, StoreError
from apnactl.store.metrics import COMMITS, ERRORS

FORMAT = 2  # format 1 has the same table, and becomes this one with its first write

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
{sql.TABLE}
PRAGMA user_version = {FORMAT};
COMMIT;
"""
BUSY_TIMEOUT = 10
_POLL = 0.002  # SQLite's own waits grow to 0.1 s, and would miss the gaps in a bulk change
_LEAST_ROOM = 1 << 20  # bytes
_FAILURES = sqlite3.Error, UnicodeDecodeError  # SQLite's message can quote damaged bytes
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB


@contextmanager
def _not_stopped() -> Iterator[None]:
    """Delays Ctrl-Z until the block ends, or a stopped command would keep the store locked."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTSTP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class SqliteEngine:
    max_batch = MAX_BATCH

    def __init__(self, path: Path) -> None:
        self._path = path
        self._needs_scrub = True
        self._is_stopping = False
        sql.require_sqlite()
        with self._explained():
            self._db = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode=rw",
                BUSY_TIMEOUT,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
        self._format()

    @classmethod
    def create(cls, path: Path) -> Self:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
        engine = cls(path)
        with engine._explained():
            engine._db.executescript(_SCHEMA)
        return engine

    @property
    def is_frozen(self) -> bool:
        return bool(self._execute("SELECT 1 FROM sqlite_schema WHERE name = 'frozen'"))

    def freeze(self) -> None:
        """Makes every write fail from now on, even in a process that has the store open."""
        self._execute(
            "CREATE TRIGGER IF NOT EXISTS frozen BEFORE INSERT ON records "
            "BEGIN SELECT RAISE(ABORT, 'it is being moved to etcd'); END"
        )

    def thaw(self) -> None:
        self._execute("DROP TRIGGER IF EXISTS frozen")

    def handle(self) -> "SqliteEngine":
        return SqliteEngine(self._path)

    def stop_waiting(self) -> None:
        self._is_stopping = True

    def close(self) -> None:
        self._db.close()

    def verify(self) -> None:
        if (finding := self._execute("PRAGMA integrity_check(1)")[0][0]) != "ok":
            raise self._damage(" ".join(finding.split()))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Starts a transaction, or joins the one that is open. It is on disk when it ends."""
        if self._db.in_transaction:
            yield
            return
        with _not_stopped(), self._explained(), COMMITS.time(), self._db:
            self._lock_for_writing()
            if self._format() < FORMAT:
                self._db.execute(f"PRAGMA user_version = {FORMAT}")
            yield

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        self._execute("SAVEPOINT change")
        try:
            yield
        except BaseException:
            if self._db.in_transaction:  # a full disk can have ended it
                self._execute("ROLLBACK TO change")
            raise
        finally:
            if self._db.in_transaction:
                self._execute("RELEASE change")

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self._explained(), self._db:
            self._db.execute("BEGIN")
            yield

    @property
    def size(self) -> int:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return int(self._execute(query)[0][0])

    @property
    def space_problem(self) -> str | None:
        with suppress(OSError):
            if shutil.disk_usage(self._path).free < _LEAST_ROOM:
                return f"the disk of {self._path.parent} is full"
        return None

    @property
    def in_transaction(self) -> bool:
        return self._db.in_transaction

    def get(self, key: str) -> bytes | None:
        rows = self._execute(sql.GET, key)
        return rows[0][0] if rows else None

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        with self._explained():
            query = f"SELECT key, value {sql.LIVE_BETWEEN}"
            yield from self._db.execute(query, (prefix, prefix + sql.PAST_ALL))

    def count(self, prefix: str) -> int:
        query = f"SELECT count(*) {sql.LIVE_BETWEEN}"
        return int(self._execute(query, prefix, prefix + sql.PAST_ALL)[0][0])

    def put(self, key: str, value: bytes, expires: int | None) -> None:
        self._execute(sql.PUT, key, value, expires)

    def delete(self, key: str) -> None:
        with self.transaction():
            self._execute(sql.DELETE, key)

    def changes(self, after: int, kinds: Collection[str]) -> Iterator[Row]:
        latest = self._execute(sql.LATEST)[0][0]
        with self._explained():
            for row in self._db.execute(f"{sql.CHANGES} ORDER BY 1", (after, json.dumps([*kinds]))):
                after = row[0]
                yield Row._make(row)
        if latest > after:
            yield Row(latest)

    def changed_keys(self, after: int, limit: int) -> tuple[int, list[str] | None]:
        return sql.changed_keys(self._execute, after, limit)

    def tidy(self, unix: float, followed_up_to: int) -> None:
        with self.transaction():
            self._needs_scrub |= bool(
                self._execute(f"{sql.PURGE_TOMBSTONES} RETURNING 1", followed_up_to)
            )
            self._execute(sql.DELETE_EXPIRED, unix)
        if self._needs_scrub:
            self._needs_scrub = not self._scrub()

    # One machine has one router, which reads this very file: there is nobody to wait for.

    @property
    def in_touch_at(self) -> float:
        return time.monotonic()

    def on_change(self, callback: Callable[[], object] | None) -> None:
        pass

    def refresh(self) -> None:
        pass

    def position(self, revision: int | None = None) -> int:
        return 0

    def announce(self, name: str, note: bytes, ttl: int) -> float:
        return math.inf

    def announcements(self) -> dict[str, bytes]:
        return {}

    def _format(self) -> int:
        found: int = self._execute("PRAGMA user_version")[0][0]
        refuse_newer_format(self._path, found, FORMAT)
        return found

    def _lock_for_writing(self) -> None:
        deadline = time.monotonic() + BUSY_TIMEOUT
        with self._without_waiting():
            while not self._try_to_begin():
                if self._is_stopping or time.monotonic() > deadline:
                    ERRORS.inc()
                    raise StoreError(
                        f"another process has kept the store {self._path} locked",
                        "Let it finish, or end it. It may have been stopped by a signal",
                    )
                time.sleep(_POLL)

    def _try_to_begin(self) -> bool:
        try:
            self._db.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise
            return False
        return True

    def _scrub(self) -> bool:
        """Tries to empty the write-ahead log, which still holds copies of deleted records."""
        with self._without_waiting():
            return not self._execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]

    @contextmanager
    def _without_waiting(self) -> Iterator[None]:
        self._execute("PRAGMA busy_timeout = 0")
        try:
            yield
        finally:
            self._execute(f"PRAGMA busy_timeout = {BUSY_TIMEOUT * 1000}")

    def _execute(self, statement: str, *parameters: object) -> list[Any]:
        try:
            return self._db.execute(statement, parameters).fetchall()
        except _FAILURES as error:
            raise self._failure(error) from None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> StoreError:
        ERRORS.inc()
        if isinstance(error, UnicodeDecodeError):
            return self._damage("its schema is not text")
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
            return self._damage(str(error))
        return StoreError(
            f"the store {self._path} failed: {error}",
            "Check the file, its permissions and the free space on its disk",
        )

    def _damage(self, finding: str) -> StoreError:
        return StoreError(f"the store {self._path} is damaged: {finding}", "Restore a backup")
