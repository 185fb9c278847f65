"""A daemon's own copy of the records, on disk and still sealed.

It numbers its rows itself: etcd gives a whole transaction one revision, and a follower must be
able to stop after any row. One thread writes, and each that reads has a `Reader`.
"""

import json
import sqlite3
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from apnactl.store import sql
from apnactl.store.engine import Row, StoreError
from apnactl.store.etcd.remote import Entry
from apnactl.store.metrics import ERRORS

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
PRAGMA journal_size_limit = 16777216;
PRAGMA synchronous = OFF;
PRAGMA secure_delete = ON;
{sql.TABLE}
CREATE TABLE positions (revision INTEGER PRIMARY KEY, position INTEGER NOT NULL);
"""
_PAGE = 1000
_READERS = 4
_POSITIONS_KEPT = 100_000  # revisions; a follower further behind announces that it has nothing


class Replica:
    def __init__(self, directory: Path | None) -> None:
        self.forgotten = 0  # the writer removes the deletions up to it when it next writes
        sql.require_sqlite()
        # The files lose their names once they are open, so that no crash leaves them behind.
        with _explained(), tempfile.TemporaryDirectory(prefix=".replica-", dir=directory) as home:
            self._writer, *self._connections = (
                sqlite3.connect(Path(home, "db"), isolation_level=None, check_same_thread=False)
                for _ in range(1 + _READERS)
            )
            self._writer.executescript(_SCHEMA)
            for connection in self._connections:
                connection.execute(sql.LATEST).fetchall()
        self._free = list(self._connections)

    def close(self) -> None:
        for connection in (*self._connections, self._writer):
            connection.close()

    @contextmanager
    def reader(self) -> Iterator["Reader"]:
        connection = self._free.pop()
        try:
            yield Reader(self, connection)
        finally:
            self._free.append(connection)

    def apply(self, changes: Iterable[Entry | str], position: int) -> None:
        """Applies changes from etcd, in which a key without an entry stands for a deletion."""
        with self._writing():
            for change in changes:
                if isinstance(change, str):
                    self._writer.execute(sql.DELETE, (change,))
                else:
                    self._writer.execute(sql.PUT, change)
            self._mark(position)

    def load(self, pages: Iterable[list[Entry]], position: int) -> None:
        """Fills an empty replica. Nobody reads it yet, so it is written in many transactions."""
        for page in pages:
            with self._writing():
                self._writer.executemany(sql.PUT, page)
        self.apply([], position)

    def reload(self, pages: Iterable[list[Entry]], position: int) -> None:
        """Replaces the contents in one transaction, in which followers see only what differs."""
        with self._writing():
            start = ""
            for page in pages:
                self._replace(start, start := page[-1][0] + "\1", page)
            self._replace(start, sql.PAST_ALL, [])
            self._writer.execute("DELETE FROM positions")  # etcd may be counting anew
            self._mark(position)

    def _replace(self, start: str, end: str, page: list[Entry]) -> None:
        query = f"SELECT key, value, expires {sql.LIVE_BETWEEN}"
        held = {entry[0]: entry for entry in self._writer.execute(query, (start, end))}
        changed = [entry for entry in page if held.pop(entry[0], None) != entry]
        self._writer.executemany(sql.DELETE, ((key,) for key in held))
        self._writer.executemany(sql.PUT, changed)

    def _mark(self, position: int) -> None:
        """Adds a row without a key, so that each position of etcd has a local revision."""
        execute = self._writer.execute
        execute(sql.PURGE_TOMBSTONES, (self.forgotten,))
        execute("DELETE FROM records WHERE key IS NULL")
        revision = execute(sql.PUT, (None, b"", None)).lastrowid
        execute("INSERT INTO positions VALUES (?, ?)", (revision, position))
        execute("DELETE FROM positions WHERE revision < ? - ?", (revision, _POSITIONS_KEPT))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with _explained(), self._writer:
            self._writer.execute("BEGIN IMMEDIATE")
            yield


class Reader:
    def __init__(self, replica: Replica, connection: sqlite3.Connection) -> None:
        self._replica, self._connection = replica, connection

    def forget(self, up_to: int) -> None:
        latest = self._read(sql.LATEST)[0][0]
        self._replica.forgotten = max(self._replica.forgotten, min(up_to, latest))

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        self._read("BEGIN")
        try:
            yield
        finally:
            self._read("ROLLBACK")

    def changed_keys(self, after: int, limit: int) -> tuple[int, list[str] | None]:
        return sql.changed_keys(self._read, after, limit)

    def get(self, key: str) -> bytes | None:
        rows = self._read(sql.GET, key)
        return rows[0][0] if rows else None

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        """Yields records page by page, as an open cursor would keep other reads at an old state."""
        query, start = f"SELECT key, value {sql.LIVE_BETWEEN} ORDER BY key LIMIT {_PAGE}", prefix
        while True:
            yield from (page := self._read(query, start, prefix + sql.PAST_ALL))
            if len(page) < _PAGE:
                return
            start = page[-1][0] + "\1"

    def count(self, prefix: str) -> int:
        return int(
            self._read(f"SELECT count(*) {sql.LIVE_BETWEEN}", prefix, prefix + sql.PAST_ALL)[0][0]
        )

    def expired(self, unix: float, limit: int) -> list[str]:
        query = "SELECT key FROM records WHERE expires <= ? LIMIT ?"
        return [key for (key,) in self._read(query, unix, limit)]

    def changes(self, after: int, kinds: Collection[str]) -> Iterator[Row]:
        query = f"{sql.CHANGES} AND NOT (deleted AND revision <= ?) ORDER BY 1 LIMIT {_PAGE}"
        while True:
            latest = self._read(sql.LATEST)[0][0]
            page = self._read(query, after, json.dumps([*kinds]), self._replica.forgotten)
            yield from map(Row._make, page)
            after = page[-1][0] if page else after
            if len(page) < _PAGE:
                break
        if latest > after:
            yield Row(latest)

    def position(self, revision: int) -> int:
        """Returns the revision of etcd that a follower at this local revision has fully seen."""
        query = "SELECT position FROM positions WHERE revision <= ? ORDER BY revision DESC LIMIT 1"
        rows = self._read(query, revision)
        return rows[0][0] if rows else 0

    def _read(self, statement: str, *parameters: object) -> list[Any]:
        try:
            return self._connection.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            raise _failure(error) from None


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise _failure(error) from None


def _failure(error: Exception) -> StoreError:
    ERRORS.inc()
    return StoreError(
        f"this machine's copy of the store failed: {error}",
        "Check the state directory and the free space on its disk",
    )
