"""The table of records, which the SQLite engine and etcd's replica both keep."""

import sqlite3
from collections.abc import Callable
from typing import Any

from apnactl.store.engine import StoreError

# A deleted row keeps its value for a while, so that followers can see what went.
TABLE = """
CREATE TABLE records (
    revision INTEGER PRIMARY KEY AUTOINCREMENT,
    key TEXT UNIQUE,
    value BLOB NOT NULL,
    expires INTEGER,
    deleted INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX expiring ON records (expires) WHERE expires IS NOT NULL;
CREATE INDEX tombstones ON records (revision) WHERE deleted;
"""
PAST_ALL = "\u0100"  # keys are Latin-1
LIVE_BETWEEN = "FROM records WHERE key >= ? AND key < ? AND NOT deleted"
GET = "SELECT value FROM records WHERE key = ? AND NOT deleted"
PUT = "REPLACE INTO records (key, value, expires) VALUES (?, ?, ?)"
_TOMBSTONE = "REPLACE INTO records (key, value, deleted) SELECT key, value, 1 FROM records WHERE"
DELETE = f"{_TOMBSTONE} key = ? AND NOT deleted"
DELETE_EXPIRED = f"{_TOMBSTONE} expires <= ? LIMIT 20000"  # so that followers get them in steps
PURGE_TOMBSTONES = "DELETE FROM records WHERE deleted AND revision <= ?"
LATEST = "SELECT coalesce(max(revision), 0) FROM records"
CHANGES = """
SELECT revision, key, value, deleted FROM records WHERE revision > ?
AND substr(key, 1, instr(key, '/') - 1) IN (SELECT value FROM json_each(?))
"""
_CHANGED_KEYS = "SELECT revision, key FROM records WHERE revision > ? ORDER BY 1 LIMIT ?"

OLDEST_SQLITE = 3, 35  # for RETURNING


def require_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        remedy = "Install SQLite {}.{} or later".format(*OLDEST_SQLITE)
        raise StoreError(f"SQLite {sqlite3.sqlite_version} is too old", remedy)


def changed_keys(
    read: Callable[..., list[Any]], after: int, limit: int
) -> tuple[int, list[str] | None]:
    rows = read(_CHANGED_KEYS, after, limit + 1)
    if len(rows) > limit:
        return read(LATEST)[0][0], None
    return rows[-1][0] if rows else after, [key for _, key in rows]
