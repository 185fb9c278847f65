"""Rate limiting with one token bucket for each key, in bounded memory."""

from collections import OrderedDict
from collections.abc import Hashable, Sized
from typing import NamedTuple

from apnactl.base.limits import MAX_RATE_LIMITED_KEYS


class Limit(NamedTuple):
    rate: float  # per second
    burst: float


class TokenBuckets:
    """Keeps a token bucket for each key.

    Every call passes the limit, which may differ between keys and change over time.
    """

    def __init__(self, max_keys: int = MAX_RATE_LIMITED_KEYS) -> None:
        self._max_keys = max_keys
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._buckets)

    def available(self, key: Hashable, limit: Limit, monotonic: float) -> float:
        tokens, then = self._buckets.get(key, (limit.burst, monotonic))
        return min(limit.burst, tokens + (monotonic - then) * limit.rate)

    def take(self, key: Hashable, limit: Limit, monotonic: float, count: int = 1) -> bool:
        """Takes `count` tokens, or returns False and takes none if there are too few."""
        tokens = self.available(key, limit, monotonic)
        self._store(key, tokens - count if tokens >= count else tokens, monotonic)
        return tokens >= count

    def charge(self, key: Hashable, limit: Limit, monotonic: float, cost: float) -> None:
        """Deducts a cost that is known only after the work, which can leave the key in debt."""
        self._store(key, self.available(key, limit, monotonic) - cost, monotonic)

    def forget_full(self, limit: Limit, monotonic: float) -> None:
        """Drops the least recently used buckets if they are full, as a new one starts full too.

        This is correct only for keys whose limit never changes.
        """
        for _ in range(min(len(self._buckets), 2)):  # two at most, so that every call is quick
            quietest = next(iter(self._buckets))
            if self.available(quietest, limit, monotonic) < limit.burst:
                return
            del self._buckets[quietest]

    def _store(self, key: Hashable, tokens: float, monotonic: float) -> None:
        self._buckets[key] = (tokens, monotonic)
        self._buckets.move_to_end(key)
        if len(self._buckets) > self._max_keys:
            self._buckets.popitem(last=False)  # the key that has been quiet for longest


class RefusalCounter:
    """Counts what a limit has turned away."""

    refused = 0


class RateLimiter(RefusalCounter):
    """Applies one fixed limit to each key, and counts the refusals."""

    def __init__(self, rate: float, burst: float, max_keys: int = MAX_RATE_LIMITED_KEYS) -> None:
        self._limit = Limit(rate, burst)
        self._buckets = TokenBuckets(max_keys)

    def available(self, key: Hashable, monotonic: float) -> float:
        return self._buckets.available(key, self._limit, monotonic)

    def take(self, key: Hashable, monotonic: float, count: int = 1) -> bool:
        self._buckets.forget_full(self._limit, monotonic)
        taken = self._buckets.take(key, self._limit, monotonic, count)
        if not taken:
            self.refused += 1
        return taken

    def charge(self, key: Hashable, monotonic: float, cost: float) -> None:
        self._buckets.forget_full(self._limit, monotonic)
        self._buckets.charge(key, self._limit, monotonic, cost)


# The rate limiters and bounded tables that a flood runs into, by their labels in the metrics.
Guards = dict[str, RefusalCounter | Sized]


def refusals_of(guards: Guards) -> dict[str, int]:
    return {name: it.refused for name, it in guards.items() if isinstance(it, RefusalCounter)}
