"""The guards on early data, which comes with an INIT and so could be a replay."""

from apnactl.base import limits
from apnactl.base.clock import Now, seconds_until
from apnactl.base.ttl_cache import TtlCache


class EarlyDataGuard:
    def __init__(self, now: Now) -> None:
        # An earlier run may have taken an INIT whose time is still acceptable.
        self._remembers_from = now.monotonic + limits.EARLY_DATA_MEMORY
        self._seen: TtlCache[bool] = TtlCache(limits.MAX_EARLY_INITS, limits.EARLY_DATA_MEMORY)

    def has_judged(self, ephemeral_key: bytes, now: Now) -> bool:
        return bool(self._seen.get(ephemeral_key, now.monotonic))

    def admits(self, time: int, ephemeral_key: bytes, now: Now) -> bool:
        """What it declines comes again as DATA, so it must not admit a copy of that either."""
        if self.has_judged(ephemeral_key, now):
            return False
        if len(self._seen) >= limits.MAX_EARLY_INITS:  # forgetting one would admit its replay
            self._remembers_from = now.monotonic + limits.EARLY_DATA_MEMORY
            return False
        self._seen.add(ephemeral_key, True, now.monotonic)
        is_recent = abs(seconds_until(time, now.unix)) < limits.EARLY_DATA_WINDOW
        return is_recent and now.monotonic >= self._remembers_from
