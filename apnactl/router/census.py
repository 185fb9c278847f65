"""Having the program estimate, from samples, which hosts or peers have the most traffic."""

import fcntl
import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from apnactl.base.clock import has_passed, wire_time
from apnactl.errors import UserError
from apnactl.router import layout
from apnactl.router.program.datapath import Datapath

_LAPSES_AFTER = 3  # seconds beyond the interval, if the command is killed
_UNTIL = struct.Struct("I")
_SUMS = struct.Struct("QQ")


class Of(IntEnum):
    HOSTS = 0
    PEERS = 1

    @property
    def table(self) -> str:
        return ("host_census", "peer_census")[self]

    @property
    def offset(self) -> int:
        """Returns where in the settings the end of this census is."""
        return int(layout.SETTINGS.slice_of("census_until").start) + _UNTIL.size * self.value


class Rate(NamedTuple):
    bits_per_second: int
    packets_per_second: int
    who: int  # an HID or an AID
    direction: str


class Census:
    """Several commands can share one, since each looks only at how the sums have grown."""

    def __init__(self, datapath: Datapath, of: Of) -> None:
        self._datapath = datapath
        self._of = of
        self._table = datapath.maps[of.table]

    def measure(self, seconds: float) -> list[Rate]:
        """Samples for that long, and returns the rates with the highest first."""
        unix = time.time()
        until, current = wire_time(unix + seconds + _LAPSES_AFTER) or 1, self._until()
        if not current or has_passed(current, unix + seconds + _LAPSES_AFTER):
            self._set_until(until)
        began, before = time.monotonic(), dict(self._table.items())
        time.sleep(max(0, began + seconds - time.monotonic()))
        took, after = time.monotonic() - began, dict(self._table.items())
        grown = {key: sums for key, sums in after.items() if sums != before.get(key)}
        if len(after) > self._table.capacity // 2:  # so that a long watch has room for newcomers
            self._table.delete_many(b"".join(after.keys() - grown.keys()))
        rates = (self._rate(key, before.get(key), sums, took) for key, sums in grown.items())
        return sorted((it for it in rates if it.bits_per_second > 0), reverse=True)

    def end(self) -> None:
        self._set_until(0)
        self._forget()

    def tidy(self, unix: float) -> None:
        """Ends a census whose command was killed, and deletes what a last packet has added."""
        if not (until := self._until()):
            self._forget()
        elif has_passed(until, unix):
            self.end()

    def _rate(self, key: bytes, old: bytes | None, new: bytes, seconds: float) -> Rate:
        who, direction = layout.COUNTED.unpack(key).values()
        earlier = _SUMS.unpack(old) if old else (0, 0)
        packets, size = (now - then for now, then in zip(_SUMS.unpack(new), earlier, strict=True))
        return Rate(
            round(8 * size / seconds),
            round(packets / seconds),
            int.from_bytes(key[:4]) if self._of is Of.PEERS else who,
            layout.DIRECTIONS[direction],
        )

    def _forget(self) -> None:
        if next(iter(self._table), None):
            self._table.delete_many(b"".join(key for key, _ in self._table.items()))

    def _until(self) -> int:
        settings = self._datapath.maps["settings"].get(layout.index(0)) or b""
        return int(_UNTIL.unpack_from(settings, self._of.offset)[0])

    def _set_until(self, until: int) -> None:
        with self._datapath.maps["settings"].mapped() as settings:  # the rest is the daemon's
            settings[self._of.offset : self._of.offset + _UNTIL.size] = _UNTIL.pack(until)


@contextmanager
def taking(datapath: Datapath, of: Of, run_dir: Path) -> Iterator[Census]:
    """Yields a census, of which nothing is left when the last command that uses it has ended."""
    if of.table not in datapath.maps:
        raise UserError("the router runs an earlier version's program", "Restart its daemon")
    census = Census(datapath, of)
    lock = os.open(run_dir / f"{of.table}.lock", os.O_CREAT | os.O_RDONLY, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield census
    finally:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            census.end()
        os.close(lock)
