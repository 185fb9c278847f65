"""The caller log's records, in an SQLite database. Every method blocks, so a thread runs them."""

import hashlib
import itertools
import os
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from apnactl.runtime import files

FORMAT = 1
EVIDENCE_BYTES_PER_RECORD = 256  # of `callers.max_records`
TIDY_EVERY = 60.0

_LEFT_AFTER_EVICTION = 0.95  # so that the ASes' shares are seldom added up
_VARIABLES = 999  # in one statement, as any SQLite takes

_SCHEMA = f"""
BEGIN;
CREATE TABLE visits (
    serial INTEGER PRIMARY KEY, id TEXT, connection INTEGER, address INTEGER, is_v6 INTEGER,
    port INTEGER, protocol INTEGER, name TEXT, local_port INTEGER, until REAL, aid INTEGER,
    ephid BLOB
);
CREATE INDEX visits_by_address ON visits (address);
CREATE INDEX visits_by_as ON visits (aid, until);
CREATE INDEX visits_by_end ON visits (until);
CREATE TABLE proofs (
    connection INTEGER PRIMARY KEY, aid INTEGER, until REAL, recipient BLOB, packet BLOB
);
CREATE TABLE recipients (digest BLOB PRIMARY KEY, certificate BLOB, key BLOB);
CREATE TABLE alive (time REAL);
INSERT INTO alive VALUES (0);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Visit(NamedTuple):
    """One incoming flow."""

    serial: int  # when it began, in Unix nanoseconds, of which the last six digits make it unique
    id: str
    connection: int
    address: int  # in its IPv4 form
    is_v6: bool  # whether the server saw its IPv6 form
    port: int
    protocol: int
    name: str | None
    local_port: int
    until: float | None  # None while the flow is in the table
    aid: int
    ephid: bytes

    @property
    def since(self) -> float:
        return self.serial // 10**6 / 1000


class Proof(NamedTuple):
    """A connection's evidence, and the certificate and key that sign a request with it."""

    connection: int
    aid: int
    until: float  # when an AA stops taking it
    packet: bytes
    certificate: bytes
    key: bytes  # for signatures only, so the log cannot decrypt an INIT


class Query(NamedTuple):
    """Selects the visits that have all the values given, and that lasted into a span of time."""

    start: float
    end: float
    address: int | None = None
    port: int | None = None
    id: str | None = None


class CallerStore:
    def __init__(self, path: Path | None, max_records: int) -> None:
        """Opens or creates the file, or with None a database in memory."""
        self._limits = {"visits": max_records, "proofs": max_records * EVIDENCE_BYTES_PER_RECORD}
        self._at_most = dict(self._limits)  # of what each table holds
        if path:  # SQLite gives its journal the same mode
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600))
            path.chmod(0o600)
        self._db = sqlite3.connect(path or ":memory:", timeout=0, isolation_level=None)
        try:
            # Without shared memory, which a full disk would turn into SIGBUS.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (found,) = self._db.execute("PRAGMA user_version").fetchone()
            files.refuse_newer_format(str(path), found, FORMAT)
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;"
                + ("" if found else _SCHEMA)
            )
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def write(self, visits: Collection[Visit], proofs: Collection[Proof], unix: float) -> None:
        recipients = {it.certificate: it.key for it in proofs}
        digests = {it: hashlib.sha256(it).digest()[:8] for it in recipients}
        with self._transaction():
            self._insert(
                "visits",
                list(visits),
                "ON CONFLICT (serial) DO UPDATE SET"
                " (id, is_v6, until, ephid) = (excluded.id, excluded.is_v6, excluded.until,"
                " excluded.ephid)",
            )
            self._insert("proofs", [(*it[:3], digests[it.certificate], it.packet) for it in proofs])
            self._insert("recipients", [(digests[it], it, key) for it, key in recipients.items()])
            self._db.execute("UPDATE alive SET time = ?", (unix,))
            self._make_room("visits", "1", len(visits))
            self._make_room("proofs", "length(packet)", sum(len(it.packet) for it in proofs))

    def end_interrupted(self, run_began: float) -> None:
        """Ends the visits that a killed agent left open, when it can last have run."""
        self._db.execute(
            "UPDATE visits SET until = min(?1, (SELECT time + ?2 FROM alive)) WHERE until IS NULL",
            (run_began, TIDY_EVERY),
        )

    def tidy(self, keep: float, unix: float) -> bool:
        """Erases what is too old, also from the journal, and returns whether anything is left."""
        with self._transaction():
            self._db.execute("DELETE FROM visits WHERE until < ?", (unix - keep,))
            self._db.execute("DELETE FROM proofs WHERE until < ?", (unix,))
            self._db.execute(
                "DELETE FROM recipients WHERE digest NOT IN (SELECT DISTINCT recipient FROM proofs)"
            )
            self._db.execute(
                "UPDATE alive SET time = ? WHERE EXISTS (SELECT 1 FROM visits WHERE until IS NULL)",
                (unix,),
            )
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return bool(self._db.execute("SELECT 1 FROM visits LIMIT 1").fetchone())

    def find(self, query: Query, after: int, limit: int) -> list[Visit]:
        """Returns the oldest visits of a query whose serial is above `after`."""
        values = {it: getattr(query, it) for it in ("address", "port", "id")}
        equal = "".join(f" AND {key} = :{key}" for key, it in values.items() if it is not None)
        rows = self._db.execute(
            "SELECT * FROM visits WHERE serial > :after AND serial / 1000000 <= :end * 1000"
            f" AND ifnull(until, :start) >= :start{equal} ORDER BY serial LIMIT :limit",
            query._asdict() | {"after": after, "limit": limit},
        )
        return msgspec.convert(rows.fetchall(), list[Visit], strict=False)

    def proofs(self, connections: Collection[int] | None = None) -> list[Proof]:
        """Returns the evidence of these connections, or of all."""
        only = "" if connections is None else f"WHERE connection IN ({_marks(len(connections))})"
        rows = self._db.execute(
            "SELECT connection, aid, until, packet, certificate, key"
            f" FROM proofs JOIN recipients ON digest = recipient {only}",
            list(connections or ()),
        )
        return msgspec.convert(rows.fetchall(), list[Proof])

    def recent_addresses(self, limit: int) -> list[int]:
        """Returns the addresses of the visits that ended last, starting with the open ones."""
        rows = self._db.execute(
            "SELECT address FROM visits ORDER BY until DESC NULLS FIRST LIMIT ?", (limit,)
        )
        return msgspec.convert([address for (address,) in rows], list[int])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN")
        with self._db:
            yield

    def _insert(self, table: str, rows: Sequence[Sequence[object]], on_conflict: str = "") -> None:
        """Inserts many rows a statement, since each one contends with the event loop for the GIL.

        Their number is a power of two, so that few statements need to be compiled.
        """
        verb = "INSERT" if on_conflict else "REPLACE"
        done = 0
        while left := len(rows) - done:
            width = len(rows[0])
            count = 1 << min(left, _VARIABLES // width).bit_length() - 1
            marks = ",".join([f"({_marks(width)})"] * count)
            values = list(itertools.chain.from_iterable(rows[done : done + count]))
            self._db.execute(f"{verb} INTO {table} VALUES {marks} {on_conflict}", values)
            done += count

    def _make_room(self, table: str, size: str, added: int) -> None:
        """Keeps a table within its limit, by erasing the oldest rows of the ASes that have most."""
        self._at_most[table] += added
        if self._at_most[table] <= self._limits[table]:
            return
        shares = self._db.execute(
            f"SELECT aid, sum({size}) FROM {table} WHERE until IS NOT NULL GROUP BY aid"
        ).fetchall()
        room = self._limits[table] * _LEFT_AFTER_EVICTION
        level = _fair_level([used for _, used in shares], room)
        for aid, used in shares:
            if used > level:
                self._db.execute(
                    f"DELETE FROM {table} WHERE rowid IN (SELECT row FROM ("
                    f" SELECT rowid AS row, sum({size}) OVER (ORDER BY until DESC, rowid DESC) AS n"
                    f" FROM {table} WHERE aid = ? AND until IS NOT NULL) WHERE n > ?)",
                    (aid, level),
                )
        self._at_most[table] = sum(min(used, int(level)) for _, used in shares)


def _fair_level(shares: list[int], room: float) -> float:
    """Returns the size to which the largest shares must be cut, so that all fit in the room."""
    for done, share in enumerate(sorted(shares)):
        if share * (len(shares) - done) > room:
            return room / (len(shares) - done)
        room -= share
    return max(shares, default=0)


def _marks(count: int) -> str:
    return ",".join("?" * count)
