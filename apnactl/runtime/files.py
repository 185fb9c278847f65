"""State files, which are private, carry a format version and are written atomically."""

import errno
import fcntl
import glob
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, BinaryIO, TypeVar

import msgspec

from apnactl.errors import UserError
from apnactl.runtime import inputs

FORMAT = 1
MAX_STATE = 64 << 20

_LONGEST_STEM = 50  # characters, so that the temporary file's name is never too long

Key = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class Versioned(msgspec.Struct, kw_only=True):
    format: int = FORMAT


class KeyFile(Versioned):
    key: Key


V = TypeVar("V", bound=Versioned)


def private_directory(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if path.stat().st_mode & stat.S_IWOTH:
        raise UserError(
            f"every user can write to {path}, and so plant keys or a socket there",
            "Choose a directory of its own, or `chmod o-w` this one",
        )
    return path


def open_private(path: Path, mode: int = 0o600, *, exclusive: bool = False) -> BinaryIO:
    return open(
        path, "xb" if exclusive else "wb", opener=lambda name, flags: os.open(name, flags, mode)
    )


def write_atomically(path: Path, data: bytes, mode: int = 0o600, *, sync: bool = True) -> None:
    with replacing(path, mode, sync=sync) as file:
        file.write(data)


@contextmanager
def replacing(path: Path, mode: int = 0o600, *, sync: bool = True) -> Iterator[BinaryIO]:
    """Yields a temporary file that replaces `path` if the block succeeds. The last writer wins.

    The temporary file has no name until it is complete, so a killed process leaves nothing. On a
    file system without O_TMPFILE, the next writer removes what was left. `sync` can be false for a
    file that need not survive a reboot.
    """
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is not an ordinary file", "Name an ordinary file or a new one")
    prefix = f".{path.name[:_LONGEST_STEM]}.new-"
    _remove_abandoned(path.parent, prefix)
    temporary = path.with_name(prefix + secrets.token_hex(8))
    try:
        with _open_temporary(temporary, mode) as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # which tells other writers that it is in use
            yield file
            file.flush()
            if sync:
                os.fsync(file.fileno())
            if not temporary.exists():
                # Python has Linux follow this symbolic link only if `src_dir_fd` is given.
                os.link(f"/proc/self/fd/{file.fileno()}", temporary, src_dir_fd=file.fileno())
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if sync:
        sync_directory(path.parent)


def _open_temporary(temporary: Path, mode: int) -> BinaryIO:
    try:
        return os.fdopen(os.open(temporary.parent, os.O_TMPFILE | os.O_WRONLY, mode), "wb")
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:  # as on NFS and FAT
            raise
    return open_private(temporary, mode, exclusive=True)


def _remove_abandoned(directory: Path, prefix: str) -> None:
    for temporary in directory.glob(f"{glob.escape(prefix)}*"):
        with suppress(OSError, UserError), inputs.opened(temporary) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            temporary.unlink()


def sync_directory(path: Path) -> None:
    directory = os.open(path, os.O_DIRECTORY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)


def save(path: Path, content: Versioned) -> None:
    write_atomically(path, encode(path, content))


def encode(path: Path, content: Versioned) -> bytes:
    data = msgspec.json.format(msgspec.json.encode(content)) + b"\n"
    if len(data) > MAX_STATE:  # it could not be read again
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG), str(path))
    return data


def restore(path: Path, kind: type[V], if_missing: str) -> V:
    data = inputs.read_text(path, if_missing, MAX_STATE)
    try:
        refuse_newer_format(path, msgspec.json.decode(data, type=Versioned).format, FORMAT)
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(f"{path} is damaged: {error}", "Restore it from a backup") from None


def refuse_newer_format(path: Path | str, found: int, known: int) -> None:
    if found > known:
        raise UserError(
            f"{path} has format {found}, and this apnactl reads up to {known}", "Upgrade apnactl"
        )


@contextmanager
def exclusive(path: Path, if_taken: UserError) -> Iterator[None]:
    """Holds a file lock for the block. The kernel releases it if the process dies."""
    private_directory(path.parent)
    with open_private(path) as file:  # private, since anyone who can open it can lock it
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise if_taken from None
        yield
