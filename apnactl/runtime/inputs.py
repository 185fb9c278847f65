"""Reading what users give: files, pipes and standard input, each up to a limit."""

import io
import os
import re
import shlex
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import webencodings

from apnactl.errors import UserError

MAX_TEXT = 1 << 20
MAX_LINE = 1 << 20

_CHUNK = 1 << 16


def opened(path: Path) -> BinaryIO:
    """Opens a file for reading. A named pipe with no writer is refused, where `open` would hang."""
    file = open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))  # noqa: SIM115
    os.set_blocking(file.fileno(), True)
    if path.is_fifo() and not file.peek(1):
        file.close()
        raise UserError(f"{path} is a pipe that nothing writes to", "Start its writer first")
    return file


def chunks(file: BinaryIO, source: object, limit: int) -> Iterator[bytes]:
    """Yields the file in chunks, and raises UserError if it has more than `limit` bytes."""
    size = taken = 0
    with suppress(OSError):  # it may be in memory
        size = os.fstat(file.fileno()).st_size
    while max(size, taken) <= limit:
        if not (chunk := file.read(_CHUNK)):
            return
        taken += len(chunk)
        yield chunk
    raise UserError(
        f"{source} is larger than {limit >> 20:,} MiB", "Check that it is the right one"
    )


def read_bytes(path: Path, limit: int = MAX_TEXT) -> bytes:
    with opened(path) as file:
        return b"".join(chunks(file, path, limit))


def decoded(
    data: Iterable[bytes],
    source: object,
    encoding: str | None = None,
    remedy: str = "Save it as UTF-8",
) -> Iterator[str]:
    """Decodes by the byte order mark if there is one, and otherwise as `encoding` or UTF-8."""
    try:
        yield from webencodings.iter_decode(data, encoding or "utf-8", errors="strict")[0]
    except UnicodeError:
        raise UserError(f"{source} is not {encoding or 'UTF-8'} text", remedy) from None


def lines(texts: Iterable[str], source: object, limit: int, if_too_wide: str) -> Iterator[str]:
    """Yields up to `limit` lines without their ends, from the pieces of a text."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    count, rest = 0, ""
    too_long = UserError(f"{source} has over {limit:,} lines", "Split it")
    for text in texts:
        *whole, rest = (rest + newlines.decode(text)).split("\n")
        if len(whole[0] if whole else rest) > MAX_LINE:
            raise UserError(f"{source} has a line of over {MAX_LINE >> 20} MiB", if_too_wide)
        if (count := count + len(whole)) > limit:
            raise too_long
        yield from whole
    rest = rest.rstrip("\x1a")  # DOS ends a file with this character
    if rest or newlines.decode("", final=True):
        if count == limit:
            raise too_long
        yield rest


def as_text(data: bytes, source: object) -> str:
    """Decodes a text file, and normalises the line ends that Windows and DOS write."""
    return re.sub(r"\r\n?", "\n", "".join(decoded([data], source))).removesuffix("\x1a")


def read_text(path: Path, if_missing: str = "Check the path", limit: int = MAX_TEXT) -> str:
    try:
        return as_text(read_bytes(path, limit), path)
    except FileNotFoundError:
        raise UserError(f"{path} does not exist", if_missing) from None


def read_secret(path: Path, setting: str) -> str:
    """Reads a file that holds a secret, and refuses one that every user may read."""
    text = read_named_file(path, setting)
    if path.stat().st_mode & stat.S_IROTH:
        remedy = f"Run `chmod o-r {shlex.quote(str(path))}`"
        raise UserError(f"{path} holds a secret, and anyone may read it", remedy)
    return text


def read_named_file(path: Path, setting: str) -> str:
    """Reads the file that a setting names. The error leaves out a path that does not exist.

    Such a path may be the secret itself, given in place of its file.
    """
    if not os.path.lexists(path):
        raise UserError(
            f"{setting} names no file that can be read", "Give the path of one, and not its content"
        )
    try:
        return read_text(path)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "Check the path") from None
