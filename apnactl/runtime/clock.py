"""The machine's clocks, and a timer on them."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apnactl.base.clock import NEVER, Now


def monotonic() -> float:
    """Counts time spent in suspend too, during which keys and EphIDs go on ageing."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def system_now() -> Now:
    return Now(monotonic(), time.time())


def iso(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Alarm:
    """Calls `ring` at the earliest time that it was set for. `ring` returns the next one."""

    def __init__(self, ring: Callable[[], float]) -> None:
        self._ring = ring
        self._deadline = NEVER
        self._timer: asyncio.TimerHandle | None = None

    def set(self, deadline: float) -> None:
        if deadline < self._deadline:
            if self._timer:
                self._timer.cancel()
            self._deadline = deadline
            self._timer = asyncio.get_running_loop().call_later(deadline - monotonic(), self._fire)

    def catch_up(self, now: float) -> None:
        """The event loop's own timers stand still during a suspend."""
        if now > self._deadline + 1 and self._timer:
            self._timer.cancel()
            self._fire()

    def _fire(self) -> None:
        self._deadline = NEVER
        self.set(self._ring())
