"""The sliding window by which a session rejects replayed packets."""

from apnactl.base.limits import REPLAY_WINDOW

_MASK = (1 << REPLAY_WINDOW) - 1


class ReplayWindow:
    def __init__(self) -> None:
        self.highest = -1
        self._seen = 0  # bit i stands for the number `highest - i`

    def is_fresh(self, n: int, count: int = 1) -> bool:
        """Returns whether packet `n` is new.

        A batch of `count` packets from `n` on counts as new only if it lies wholly above the
        highest number seen.
        """
        age = self.highest - n
        return age < 0 or (count == 1 and age < REPLAY_WINDOW and not (self._seen >> age) & 1)

    def unwrapped(self, counter: int) -> int:
        """Expands a 32-bit counter to the number nearest to the highest one seen."""
        if self.highest < 0:
            return counter + (1 << 32)
        return self.highest + (counter - self.highest + (1 << 31)) % (1 << 32) - (1 << 31)

    def record(self, first: int, count: int = 1) -> None:
        """Marks packets as seen.

        They must be fresh and authentic, or a forger could move the window.
        """
        n = first + count - 1
        if n > self.highest:
            self._seen = (self._seen << min(n - self.highest, REPLAY_WINDOW)) & _MASK
            self.highest = n
        self._seen |= ((1 << min(count, REPLAY_WINDOW)) - 1) << (self.highest - n)
