"""A store's records as one file, which does not depend on the engine or on the store's key."""

import gzip
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, BinaryIO

import msgspec

from apnactl.errors import UserError
from apnactl.runtime import files
from apnactl.store.records import KINDS, Record
from apnactl.store.store import Store

FORMAT = 2  # format 1 has the same pieces, and none of the records and fields that came since

_MAGIC = b"apnactl backup\n"
_BATCH = 1000
_FULL_PIECE = 1 << 20
_MAX_PIECE = 4 << 20  # a full one, and the largest record on top

_Batch = Annotated[list[msgspec.Raw], msgspec.Meta(min_length=1, max_length=_BATCH)]


class Contents(msgspec.Struct):
    created: int
    configuration: str
    root_key: files.Key | None
    format: int = FORMAT


def write(file: BinaryIO, store: Store, contents: Contents) -> int:
    """Returns the number of records."""
    count = 0
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file) as packed, store.snapshot():

        def add(piece: object) -> None:
            encoded = msgspec.msgpack.encode(piece)
            packed.write(len(encoded).to_bytes(4) + encoded)

        packed.write(_MAGIC)
        add(contents)
        for name, kind in KINDS.items():
            for batch in _batches(store.scan(kind)):
                add((name, batch))
                count += len(batch)
    return count


def read(file: BinaryIO, source: str) -> tuple[Contents, Iterator[list[Record]]]:
    """In one pass. Nothing of it is known to be sound until the last record has been read."""
    pieces = _pieces(file)

    def records() -> Iterator[list[Record]]:
        with _explained(source):
            for piece in pieces:
                name, batch = msgspec.msgpack.decode(piece, type=tuple[str, _Batch])
                yield [msgspec.msgpack.decode(raw, type=KINDS[name]) for raw in batch]

    with _explained(source):
        first = next(pieces, b"")
        found = msgspec.msgpack.decode(first, type=files.Versioned).format
        files.refuse_newer_format(source, found, FORMAT)
        return msgspec.msgpack.decode(first, type=Contents), records()


def _batches(records: Iterable[Record]) -> Iterator[list[msgspec.Raw]]:
    batch, size = list[msgspec.Raw](), 0
    for encoded in map(msgspec.msgpack.encode, records):
        batch.append(msgspec.Raw(encoded))
        size += len(encoded)
        if len(batch) == _BATCH or size >= _FULL_PIECE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError, KeyError, RecursionError, msgspec.DecodeError):
        raise UserError(
            f"{source} is damaged, or is no backup", "Give a file that `apnactl as backup` wrote"
        ) from None


def _pieces(file: BinaryIO) -> Iterator[bytes]:
    with gzip.GzipFile(
        fileobj=file, mode="rb"
    ) as packed:  # its checksum and length find damage and a missing end
        if packed.read(len(_MAGIC)) != _MAGIC:
            raise EOFError
        while length := packed.read(4):
            if int.from_bytes(length) > _MAX_PIECE:
                raise EOFError
            yield packed.read(int.from_bytes(length))
