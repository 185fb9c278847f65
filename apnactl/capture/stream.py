"""The bytes of a capture, from a file or a pipe, and gzipped or not."""

import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import BinaryIO

from apnactl.errors import UserError

MAX_RECORD = 16 << 20  # no length field makes us hold more; the tools capture 256 KiB of a frame

_CHUNK = 1 << 16
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_FRAMING = 16 + zlib.MAX_WBITS


class CutShortError(UserError):
    """The file ends in mid-record. Every whole frame has been handed on."""


class Stream:
    """Never waits for more than was asked for, so a live capture's frames come out at once."""

    def __init__(self, file: BinaryIO, source: str) -> None:
        self.source = source
        self._chunks = self._chunks_of(file)
        self._buffer = bytearray()
        if self.peek(len(_GZIP_MAGIC)) == _GZIP_MAGIC:
            self._chunks = self._inflated(chain([bytes(self._buffer)], self._chunks))
            self._buffer.clear()

    def peek(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        while len(self._buffer) < size and (chunk := next(self._chunks, b"")):
            self._buffer += chunk
        return bytes(self._buffer[:size])

    def take(self, size: int) -> bytes:
        if size > MAX_RECORD:
            raise self.damaged(f"a record claims {size} bytes, and the limit is {MAX_RECORD}")
        data = self.peek(size)
        if len(data) < size:
            raise self.cut_short()
        del self._buffer[:size]
        return data

    def skip(self, size: int) -> None:
        while size:
            size -= len(self.take(min(size, _CHUNK)))

    def damaged(self, problem: str) -> UserError:
        return UserError(f"{self.source} is damaged: {problem}", "Copy or capture it again")

    def cut_short(self) -> CutShortError:
        return CutShortError(
            f"{self.source} is cut short", "Let the capture end before you copy or read it"
        )

    def _chunks_of(self, file: BinaryIO) -> Iterator[bytes]:
        # A buffered file's `read` would wait for a whole chunk.
        read: Callable[[int], bytes] = getattr(file, "read1", file.read)
        try:
            while chunk := read(_CHUNK):
                yield chunk
        except OSError as error:
            cause = f"cannot read {self.source}: {error.strerror or error}"
            raise UserError(cause, "Check the file and its disk") from None

    def _inflated(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """The gzip module would wait for a full buffer of input."""
        member = zlib.decompressobj(_GZIP_FRAMING)
        for chunk in chunks:
            data = b""
            while chunk or data:  # output may be pending when all input has been taken
                if member.eof:
                    if not (chunk := chunk.lstrip(b"\0")):  # gzip allows this padding
                        break
                    member = zlib.decompressobj(_GZIP_FRAMING)
                try:
                    data = member.decompress(chunk, _CHUNK)
                except zlib.error:
                    raise self.damaged("its gzip data is corrupt") from None
                chunk = member.unused_data if member.eof else member.unconsumed_tail
                if data:
                    yield data
        if not member.eof:
            raise self.cut_short()
