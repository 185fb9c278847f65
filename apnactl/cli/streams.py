"""Standard output and standard error that cope with closed pipes and full disks."""

import errno
import io
import os
import select
import sys
from contextlib import suppress
from typing import Any, TextIO

from apnactl.errors import UserError


class OutputError(UserError):
    """Standard output cannot be written."""


class PipeClosedError(OutputError):
    """The reader closed the pipe, as `head` does, so the command ends without a message."""


class _Output(io.FileIO):
    """Discards all output after a failure, so that Python's flush at exit raises nothing."""

    _has_failed = False

    def write(self, data: Any) -> int:
        try:
            while not self._has_failed:
                if (written := super().write(data)) is not None:
                    return written
                select.select([], [self], [])  # another process has made it non-blocking
        except OSError as error:
            self._has_failed = True
            if self.fileno() == 1:
                raise _explained(error) from None
        return len(data)


def prepare() -> None:
    """Reopens the streams. Closed descriptors get /dev/null, or a new file would get the output."""
    for fd in range(3):
        try:
            os.fstat(fd)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)
    sys.stdout, sys.stderr = _reopened(1, sys.stdout), _reopened(2, sys.stderr)


def flush_quietly() -> None:
    with suppress(OutputError):
        sys.stdout.flush()


def _reopened(fd: int, stream: TextIO | None) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(_Output(fd, "w", closefd=False)),
        stream.encoding if stream else None,
        errors="backslashreplace",
        line_buffering=fd == 2 or os.isatty(fd),
    )


def _explained(error: OSError) -> OutputError:
    kind = PipeClosedError if isinstance(error, BrokenPipeError) else OutputError
    why = "it is closed" if error.errno == errno.EBADF else error.strerror
    return kind(
        f"cannot write to standard output: {why}", "Send it to a file or a program that takes it"
    )
