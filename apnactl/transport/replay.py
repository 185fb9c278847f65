"""Sliding windows of the packet numbers that were seen before."""

from apnactl._speedups import has_speedup
from apnactl.base.limits import REPLAY_WINDOW

_MASK = (1 << REPLAY_WINDOW) - 1


class ReplayWindow:
    def __init__(self) -> None:
        self.highest = -1
        self._seen = 0  # bit i stands for the number `highest - i`

    def is_fresh(self, n: int) -> bool:
        age = self.highest - n
        return n >= 0 and (age < 0 or (age < REPLAY_WINDOW and not self._seen >> age & 1))

    def record(self, n: int) -> None:
        """Records a fresh packet. It must be authentic, or a forger could move the window."""
        if n > self.highest:
            self._seen = self._seen << min(n - self.highest, REPLAY_WINDOW) & _MASK
            self.highest = n
        self._seen |= 1 << (self.highest - n)


@has_speedup
class CounterWindow:
    """A window over the header's 32-bit counter, which starts anywhere and wraps around."""

    def __init__(self) -> None:
        self._window = ReplayWindow()

    def accept_counter(self, counter: int, /) -> bool:
        """Records the counter of an authentic packet, or returns False if it is not fresh."""
        highest = self._window.highest
        if highest < 0:
            n = counter + (1 << 32)
        else:  # the number nearest to the highest that has these low bits
            n = highest + (counter - highest + (1 << 31)) % (1 << 32) - (1 << 31)
        if not self._window.is_fresh(n):
            return False
        self._window.record(n)
        return True
