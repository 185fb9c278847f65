"""The table of records, which the SQLite engine and etcd's replica both keep."""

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
_BURY = "REPLACE INTO records (key, value, deleted) SELECT key, value, 1 FROM records WHERE"
BURY = f"{_BURY} key = ? AND NOT deleted"
BURY_EXPIRED = f"{_BURY} expires <= ?"
FORGET = "DELETE FROM records WHERE deleted AND revision <= ?"
LATEST = "SELECT coalesce(max(revision), 0) FROM records"
CHANGES = """
SELECT revision, key, value, deleted FROM records WHERE revision > ?
AND substr(key, 1, instr(key, '/') - 1) IN (SELECT value FROM json_each(?))
"""
