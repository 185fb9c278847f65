"""Logging to standard error, with one line for each event and without blocking the daemon."""

import json
import logging
import os
import queue
import select
import threading
from contextlib import suppress
from datetime import UTC, datetime

MAX_UNWRITTEN_LINES = 10_000

_STDERR = 2
_FLUSH_TIMEOUT = 1.0


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), super().format(record)
        advice = getattr(record, "advice", "")
        if self._as_json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(event | ({"advice": advice} if advice else {}))
        if advice:
            message += f". {advice}"
        return f"{time} {level} " + "".join(
            c if c.isprintable() else ascii(c)[1:-1] for c in message
        )


class _Handler(logging.Handler):
    """Queues lines for a writer thread, and drops and counts new ones while the queue is full."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.SimpleQueue[str | threading.Event] = queue.SimpleQueue()
        self._lost = 0
        threading.Thread(target=self._write_all, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MAX_UNWRITTEN_LINES:
            self._lost += 1
            return
        if self._lost:
            message = f"{self._lost} lines of this log were lost, as standard error took none"
            loss = logging.LogRecord(__name__, logging.WARNING, "", 0, message, None, None)
            self._lines.put(self.format(loss))
            self._lost = 0
        self._lines.put(self.format(record))

    def flush(self) -> None:
        self._lines.put(is_written := threading.Event())
        is_written.wait(_FLUSH_TIMEOUT)

    def _write_all(self) -> None:
        while True:
            if isinstance(line := self._lines.get(), threading.Event):
                line.set()
                continue
            data = f"{line}\n".encode(errors="backslashreplace")
            with suppress(OSError):
                while data:
                    # Another process may have made the descriptor non-blocking.
                    select.select([], [_STDERR], [])
                    data = data[os.write(_STDERR, data) :]


def flush() -> None:
    """Waits for the queued lines. Call it before an exec or another write to standard error."""
    for handler in logging.getLogger().handlers:
        handler.flush()


def configure(log_format: str) -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter(as_json=log_format == "json"))
    logging.basicConfig(handlers=[handler])
    set_level("info")


def set_level(level: str) -> None:
    logging.getLogger("apnactl").setLevel(level.upper())
