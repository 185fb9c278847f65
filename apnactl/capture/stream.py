"""Reading the bytes of a capture from a file or a pipe, whether or not it is gzipped."""

import gzip
import zlib
from collections.abc import Callable
from typing import BinaryIO

from apnactl.errors import UserError

MAX_RECORD = 16 << 20  # bounds our memory; capture tools keep at most 256 KiB of a frame

_CHUNK = 1 << 18
_PIPE_PIECE = 250  # deflate expands at most 1,032 times, so this always fits into `_CHUNK`
_GZIP_MAGIC = b"\x1f\x8b"

_Read = Callable[[int], bytes]


class CutShortError(UserError):
    """The file ends in the middle of a record. Every whole frame before it has been read."""


class _GzipInput:
    """The input of `gzip`, which would wait for a pipe with part of a large piece still unread."""

    def __init__(self, already_read: bytearray, read: _Read, piece_size: int) -> None:
        self._buffer = already_read
        self._read = read
        self._piece_size = piece_size

    def read(self, size: int) -> bytes:
        if not self._buffer:
            self._buffer += self._read(_CHUNK)
        data = bytes(self._buffer[: min(size, self._piece_size)])
        del self._buffer[: len(data)]
        return data


class Stream:
    """A reader that waits only for the bytes asked for, so that a live capture streams."""

    def __init__(self, file: BinaryIO, source: str) -> None:
        self.source = source
        # A buffered file's `read` would wait for a whole chunk.
        self._read: _Read = getattr(file, "read1", file.read)
        self._buffer = bytearray()
        if self.peek(len(_GZIP_MAGIC)) == _GZIP_MAGIC:
            piece_size = _CHUNK if file.seekable() else _PIPE_PIECE
            compressed = _GzipInput(self._buffer, self._read, piece_size)
            self._read = gzip.GzipFile(mode="rb", fileobj=compressed).read1  # type: ignore[call-overload]
            self._buffer = bytearray()

    def peek(self, size: int) -> bytes:
        """Returns the next `size` bytes without consuming them, or fewer if the file ends."""
        while len(self._buffer) < size and (chunk := self._next_chunk()):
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

    def _next_chunk(self) -> bytes:
        try:
            return self._read(_CHUNK)
        except EOFError:
            raise self.cut_short() from None
        except (gzip.BadGzipFile, zlib.error):
            raise self.damaged("its gzip data is corrupt") from None
        except OSError as error:
            cause = f"cannot read {self.source}: {error.strerror or error}"
            raise UserError(cause, "Check the file and its disk") from None
