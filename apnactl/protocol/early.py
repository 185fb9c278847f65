"""The guards on early data, which comes with an INIT and so could be a replay."""

from apnactl.protocol import limits
from apnactl.protocol.clock import Now, seconds_until
from apnactl.protocol.pending import Pending


class EarlyDataGuard:
    def __init__(self, now: Now) -> None:
        # An earlier run may have taken an INIT whose time is still acceptable.
        self._remembers_from = now.monotonic + limits.EARLY_DATA_MEMORY
        self._seen: Pending[bool] = Pending(limits.MAX_EARLY_INITS, limits.EARLY_DATA_MEMORY)

    def admits(self, time: int, ephemeral_key: bytes, now: Now) -> bool:
        if (
            now.monotonic < self._remembers_from
            or abs(seconds_until(time, now.unix)) >= limits.EARLY_DATA_WINDOW
            or self._seen.get(ephemeral_key, now.monotonic)
            or len(self._seen) >= limits.MAX_EARLY_INITS  # forgetting one would admit its replay
        ):
            return False
        return self._seen.add(ephemeral_key, True, now.monotonic)
