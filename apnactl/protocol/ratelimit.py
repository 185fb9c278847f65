"""Token buckets, one for each key, in bounded memory."""

from collections import OrderedDict
from collections.abc import Hashable

from apnactl.protocol.limits import MAX_RATE_LIMITED_KEYS


class RateLimiter:
    def __init__(self, rate: float, burst: int, max_keys: int = MAX_RATE_LIMITED_KEYS) -> None:
        self._rate = rate
        self._burst = burst
        self._max_keys = max_keys
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def available(self, key: Hashable, monotonic: float) -> float:
        tokens, then = self._buckets.get(key, (self._burst, monotonic))
        return min(self._burst, tokens + (monotonic - then) * self._rate)

    def take(self, key: Hashable, monotonic: float, count: int = 1) -> bool:
        allowed = self.available(key, monotonic) >= count
        self.charge(key, monotonic, count if allowed else 0)
        return allowed

    def charge(self, key: Hashable, monotonic: float, cost: float) -> None:
        """For a cost that is known only afterwards. It can leave the key in debt."""
        self._buckets[key] = (self.available(key, monotonic) - cost, monotonic)
        self._buckets.move_to_end(key)
        if len(self._buckets) > self._max_keys:
            self._buckets.popitem(last=False)  # the key that has been quiet for longest
