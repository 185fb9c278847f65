"""Replay protection for early data, which arrives in an INIT before the peer has proved live."""

from apnactl.base import limits
from apnactl.base.clock import Now, seconds_until
from apnactl.base.ttl_cache import TtlCache


class EarlyDataGuard:
    """Accepts early data only from a recent INIT whose ephemeral key it has not seen before."""

    def __init__(self, now: Now) -> None:
        # Before a restart, we may have accepted an INIT whose time is still within the window.
        self._accepts_from = now.monotonic + limits.EARLY_DATA_MEMORY
        self._seen: TtlCache[bool] = TtlCache(limits.MAX_EARLY_INITS, limits.EARLY_DATA_MEMORY)

    def has_seen(self, ephemeral_key: bytes, now: Now) -> bool:
        return bool(self._seen.get(ephemeral_key, now.monotonic))

    def admits(self, time: int, ephemeral_key: bytes, now: Now) -> bool:
        """Records the INIT, and returns whether its early data may be delivered.

        Declined data is sent again as DATA, so a later copy of a declined INIT is declined too.
        """
        if self.has_seen(ephemeral_key, now):
            return False
        if len(self._seen) >= limits.MAX_EARLY_INITS:  # forgetting one would admit its replay
            self._accepts_from = now.monotonic + limits.EARLY_DATA_MEMORY
            return False
        self._seen.add(ephemeral_key, True, now.monotonic)
        is_recent = abs(seconds_until(time, now.unix)) < limits.EARLY_DATA_WINDOW
        return is_recent and now.monotonic >= self._accepts_from
