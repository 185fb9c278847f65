"""The machine's clocks, and a timer on them."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apnactl.protocol.clock import NEVER, Now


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


class ClockWatch:
    """Notices when the system's clock jumps, and does not at once believe a jump ahead."""

    _SMALLEST_STEP = 2.0
    _REPORTED_FOR = 600.0
    _BELIEVED_AFTER = 86400.0

    def __init__(self, now: Now) -> None:
        self._now = now
        self._believed = self._offset = now.unix - now.monotonic
        self._stepped_at = -NEVER

    def observe(self, now: Now) -> None:
        offset = now.unix - now.monotonic
        if abs(offset - self._offset) >= self._SMALLEST_STEP:
            self._stepped_at = now.monotonic
        self._now, self._offset = now, offset
        if now.monotonic - self._stepped_at >= self._BELIEVED_AFTER:
            self._believed = offset

    @property
    def recent_step(self) -> float:
        """In seconds. It is 0 again once the step is undone."""
        step = self._offset - self._believed
        is_recent = self._now.monotonic - self._stepped_at < self._REPORTED_FOR
        return step if is_recent and abs(step) >= self._SMALLEST_STEP else 0

    @property
    def certainly_past(self) -> float:
        """What expired by this time stays expired if the clock is set back again."""
        return self._now.monotonic + min(self._offset, self._believed)
