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

FORMAT = 2  # format 1 has no end marker, and fewer kinds of record

_MAGIC = b"apnactl backup\n"
_END = b"\xc0"  # the last piece; gzip closes its stream properly even if we are interrupted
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
    """Writes a backup of the store, and returns the number of records in it."""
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
        add(msgspec.Raw(_END))
    return count


def read(file: BinaryIO, source: str) -> tuple[Contents, Iterator[list[Record]]]:
    """Reads a backup in one pass. It is known to be whole only once the last record is read."""
    pieces = _pieces(file)

    def records() -> Iterator[list[Record]]:
        with _explained(source):
            has_ended = False
            for piece in pieces:  # to the very end, where gzip's checksum is
                has_ended = piece == _END
                if not has_ended:
                    name, batch = msgspec.msgpack.decode(piece, type=tuple[str, _Batch])
                    yield list(map(KINDS[name].decode, batch))
        if found > 1 and not has_ended:
            raise UserError(
                f"{source} is incomplete, because the command that wrote it did not finish",
                "Give another backup",
            )

    with _explained(source):
        first = next(pieces, b"")
        found = msgspec.msgpack.decode(first, type=files.Versioned).format
        files.refuse_newer_format(source, found, FORMAT)
        return msgspec.msgpack.decode(first, type=Contents), records()


def _batches(records: Iterable[Record]) -> Iterator[list[msgspec.Raw]]:
    batch, size = list[msgspec.Raw](), 0
    for encoded in map(Record.encode, records):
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
    with gzip.GzipFile(fileobj=file, mode="rb") as packed:  # its checksum finds damage
        if packed.read(len(_MAGIC)) != _MAGIC:
            raise EOFError
        while length := packed.read(4):
            if int.from_bytes(length) > _MAX_PIECE:
                raise EOFError
            yield packed.read(int.from_bytes(length))
