"""The machine's clocks, and a timer that follows them across a suspend."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apnactl.base.clock import NEVER, Now


def monotonic() -> float:
    """Returns seconds since boot, including suspend, during which keys and EphIDs still age."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def system_now() -> Now:
    return Now(monotonic(), time.time())


def iso(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Alarm:
    """Calls `callback` at the earliest deadline set. The callback returns the next deadline."""

    def __init__(self, callback: Callable[[], float]) -> None:
        self._callback = callback
        self._deadline = NEVER
        self._timer: asyncio.TimerHandle | None = None

    def set(self, deadline: float) -> None:
        if deadline < self._deadline:
            if self._timer:
                self._timer.cancel()
            self._deadline = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - monotonic(), self._fire)

    def catch_up(self, now: float) -> None:
        """Fires if the deadline passed during a suspend, which stops the event loop's timers."""
        if now > self._deadline + 1 and self._timer:
            self._timer.cancel()
            self._fire()

    def _fire(self) -> None:
        self._deadline = NEVER
        self.set(self._callback())
