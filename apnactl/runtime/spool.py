"""An external merge sort, for any number of rows in constant memory.

Sorted runs go to an unnamed temporary file, encrypted under a key that only this process has, and
are merged when they are read.
"""

import heapq
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Generic, Self, TypeVar

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack

from apnactl.crypto import primitives

RUN = 32768  # rows that are sorted in memory

_BLOCK = 128  # rows; merging holds one block of each run

T = TypeVar("T")


class Spool(AbstractContextManager["Spool[T]"], Generic[T]):
    def __init__(self, kind: type[T], key: Callable[[T], Any], directory: Path) -> None:
        self._decoder = msgpack.Decoder(list[kind])  # type: ignore[valid-type]
        self._sort_key = key
        self._directory = directory
        self._cipher = AESGCM(primitives.new_secret())
        self._file: IO[bytes] | None = None
        self._rows: list[T] = []
        self._runs: list[list[int]] = []  # where each block starts, and where the last one ends

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def __len__(self) -> int:
        return len(self._runs) * RUN + len(self._rows)

    def __iter__(self) -> Iterator[T]:
        self._rows.sort(key=self._sort_key)
        return heapq.merge(*map(self._read, self._runs), self._rows, key=self._sort_key)

    def add(self, row: T) -> None:
        self._rows.append(row)
        if len(self._rows) == RUN:
            self._write(sorted(self._rows, key=self._sort_key))
            self._rows.clear()

    def _write(self, rows: list[T]) -> None:
        self._file = self._file or tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
        offsets = [self._file.tell()]
        for first in range(0, len(rows), _BLOCK):
            block = msgpack.encode(rows[first : first + _BLOCK])
            self._file.write(self._cipher.encrypt(offsets[-1].to_bytes(12), block, None))
            offsets.append(self._file.tell())
        self._file.flush()
        self._runs.append(offsets)

    def _read(self, offsets: list[int]) -> Iterator[T]:
        assert self._file is not None
        for start, end in itertools.pairwise(offsets):
            sealed = os.pread(self._file.fileno(), end - start, start)
            yield from self._decoder.decode(self._cipher.decrypt(start.to_bytes(12), sealed, None))
