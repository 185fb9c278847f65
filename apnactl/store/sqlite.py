"""The SQLite engine: keys and opaque values, with revisions."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

from apnactl.errors import UserError
from apnactl.store.metrics import COMMITS, ERRORS
from apnactl.system.files import refuse_newer_format

FORMAT = 1

# A deleted row keeps its value until `compact`, so that followers can see what went.
_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE records (
    revision INTEGER PRIMARY KEY AUTOINCREMENT,
    key TEXT NOT NULL UNIQUE,
    value BLOB NOT NULL,
    expires INTEGER,
    deleted INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX expiring ON records (expires) WHERE expires IS NOT NULL;
CREATE INDEX tombstones ON records (revision) WHERE deleted;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_LIVE_WITH_PREFIX = "FROM records WHERE key >= ?1 AND key < ?1 || char(127) AND NOT deleted"
_BURY = "REPLACE INTO records (key, value, deleted) SELECT key, value, 1 FROM records WHERE"
_BUSY_TIMEOUT = 10


class StoreError(UserError):
    pass


class Row(NamedTuple):
    revision: int
    key: str
    value: bytes
    deleted: bool


class SqliteEngine:
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._explained():
            self._db = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode=rw", _BUSY_TIMEOUT, isolation_level=None, uri=True
            )
            self._db.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
        refuse_newer_format(path, self._execute("PRAGMA user_version")[0][0], FORMAT)

    @classmethod
    def create(cls, path: Path) -> Self:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
        engine = cls(path)
        with engine._explained():
            engine._db.executescript(_SCHEMA)
        return engine

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of it is on disk when the block ends, or none of it. One inside another joins it."""
        if self._db.in_transaction:
            yield
            return
        with self._explained(), COMMITS.time(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self._explained(), self._db:
            self._db.execute("BEGIN")
            yield

    @property
    def size(self) -> int:
        return int(
            self._execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")[
                0
            ][0]
        )

    @property
    def in_transaction(self) -> bool:
        return self._db.in_transaction

    def get(self, key: str) -> bytes | None:
        rows = self._execute("SELECT value FROM records WHERE key = ? AND NOT deleted", key)
        return rows[0][0] if rows else None

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        with self._explained():
            yield from self._db.execute(f"SELECT key, value {_LIVE_WITH_PREFIX}", (prefix,))

    def count(self, prefix: str) -> int:
        return int(self._execute(f"SELECT count(*) {_LIVE_WITH_PREFIX}", prefix)[0][0])

    def put(self, key: str, value: bytes, expires: int | None) -> None:
        self._execute(
            "REPLACE INTO records (key, value, expires) VALUES (?, ?, ?)", key, value, expires
        )

    def delete(self, key: str) -> None:
        self._execute(f"{_BURY} key = ? AND NOT deleted", key)

    def expire(self, unix: float) -> None:
        self._execute(f"{_BURY} expires <= ?", unix)

    def changes(self, after: int) -> Iterator[Row]:
        """The latest state of each key that changed after this revision, oldest first."""
        query = "SELECT revision, key, value, deleted FROM records WHERE revision > ? ORDER BY 1"
        with self._explained():
            yield from map(Row._make, self._db.execute(query, (after,)))

    def compact(self, up_to: int) -> bool:
        """Whether there was anything to forget."""
        query = "DELETE FROM records WHERE deleted AND revision <= ? RETURNING 1"
        return bool(self._execute(query, up_to))

    def scrub(self) -> bool:
        """Empties the write-ahead log, which has copies of what was deleted, unless it is read."""
        self._execute("PRAGMA busy_timeout = 0")
        try:
            return not self._execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]
        finally:
            self._execute(f"PRAGMA busy_timeout = {_BUSY_TIMEOUT * 1000}")

    def _execute(self, statement: str, *parameters: object) -> list[Any]:
        try:
            return self._db.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._failure(error) from None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def _failure(self, error: sqlite3.Error) -> StoreError:
        ERRORS.inc()
        return StoreError(
            f"the store {self._path} failed: {error}",
            "Check the file, its permissions and the free space on its disk",
        )
