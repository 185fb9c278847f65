"""How much of a host's or a service's work and tables each calling AS may have."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.rate_limit import RateLimiter
from apnactl.wire.packet import Address


class HostHints(NamedTuple):
    """What a daemon knows that packets do not tell."""

    stopwatch: Callable[[], float] = lambda: 0
    host_of: Callable[[Address], int | None] = lambda _: None  # an AS knows its own


NO_HINTS = HostHints()


class PerAsLimiter(RateLimiter):
    """Where hosts can be told apart, half of their AS's burst is kept for the modest ones."""

    def __init__(self, rate: float, burst: int, hints: HostHints) -> None:
        super().__init__(rate, burst)
        self._hints = hints
        self._modest = RateLimiter(rate * limits.MODEST_SHARE, int(burst * limits.MODEST_SHARE))

    def admits(self, caller: Address, monotonic: float) -> bool:
        host = self._hints.host_of(caller)
        is_greedy = host is not None and not self._modest.take(host, monotonic)
        if is_greedy and self.available(caller.aid, monotonic) < self._limit.burst / 2:
            self.refused += 1
            return False
        return self.take(caller.aid, monotonic)

    @contextmanager
    def charging_time(self, caller: Address, monotonic: float) -> Iterator[None]:
        """Slow work costs more, or on a slow machine the socket would overflow before the limit."""
        started = self._hints.stopwatch()
        try:
            yield
        finally:
            took = min(self._hints.stopwatch() - started, limits.LONGEST_CHARGED)
            cost = took * self._limit.rate / limits.TIME_SHARE
            self.charge(caller.aid, monotonic, max(cost - 1, 0))


class UsageCounter:
    """Who holds a table's entries. Each counts against several, such as an EphID and its AS."""

    def __init__(self) -> None:
        self._holders: dict[Hashable, tuple[Hashable, ...]] = {}
        self._counts: Counter[Hashable] = Counter()

    def __len__(self) -> int:
        return len(self._holders)

    def held_by(self, *holders: Hashable) -> int:
        return sum(self._counts[it] for it in holders)

    def has_full_share(self, size: float, *holders: Hashable) -> bool:
        """Whether they have their share of a table of this size, and the rest is for others."""
        return self.held_by(*holders) >= limits.AID_SHARE * (size - len(self))

    def add(self, entry: Hashable, *holders: Hashable) -> None:
        self._holders[entry] = holders
        self._counts.update(holders)

    def discard(self, entry: Hashable) -> None:
        for holder in self._holders.pop(entry, ()):
            self._counts[holder] -= 1
            if not self._counts[holder]:
                del self._counts[holder]
