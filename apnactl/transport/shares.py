"""Limits on how much of an endpoint's time and tables each calling AS may use."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.rate_limit import RateLimiter, RefusalCounter
from apnactl.wire.packet import Address


class HostHints(NamedTuple):
    """What a daemon can tell its endpoint beyond the packets: a timer for its own work, the HID
    behind an address of its own AS, and whether no other work is waiting.
    """

    stopwatch: Callable[[], float] = lambda: 0
    host_of: Callable[[Address], int | None] = lambda _: None  # an AS knows its own
    has_spare_time: Callable[[], bool] = lambda: False


NO_HINTS = HostHints()


class PerAsLimiter(RateLimiter):
    """Limits the requests of each AS.

    Where its hosts can be told apart, half of the AS's burst is reserved for hosts that send few
    requests. A request for which the daemon has spare time is neither limited nor charged.
    """

    def __init__(self, rate: float, burst: int, hints: HostHints) -> None:
        super().__init__(rate, burst)
        self._hints = hints
        self._per_host = RateLimiter(
            rate * limits.LIGHT_HOST_SHARE, int(burst * limits.LIGHT_HOST_SHARE)
        )

    def admits(self, caller: Address, monotonic: float) -> bool:
        if self._hints.has_spare_time():
            return True
        host = self._hints.host_of(caller)
        is_heavy = host is not None and not self._per_host.take(host, monotonic)
        if is_heavy and self.available(caller.aid, monotonic) < self._limit.burst / 2:
            self.refused += 1
            return False
        return self.take(caller.aid, monotonic)

    @contextmanager
    def charging_time(self, caller: Address, monotonic: float) -> Iterator[None]:
        """Charges the caller's AS for the time that the block takes.

        Otherwise the socket of a slow machine would overflow before the rate limit is reached.
        """
        if self._hints.has_spare_time():
            yield
            return
        started = self._hints.stopwatch()
        try:
            yield
        finally:
            took = min(self._hints.stopwatch() - started, limits.CHARGED_TIME_CAP)
            cost = took * self._limit.rate / limits.TIME_SHARE
            self.charge(caller.aid, monotonic, max(cost - 1, 0))


class UsageCounter(RefusalCounter):
    """Counts a table's entries by holder.

    An entry can have several, such as an EphID and its AS.
    """

    def __init__(self) -> None:
        self._holders: dict[Hashable, tuple[Hashable, ...]] = {}
        self._counts: dict[Hashable, int] = {}

    def __len__(self) -> int:
        return len(self._holders)

    def held_by(self, *holders: Hashable) -> int:
        return sum(self._counts.get(it, 0) for it in holders)

    def has_full_share(self, size: float, *holders: Hashable) -> bool:
        """Returns whether the holders must leave the rest of a table of this size to others."""
        return self.held_by(*holders) >= limits.AID_SHARE * (size - len(self))

    def add(self, entry: Hashable, *holders: Hashable) -> None:
        self._holders[entry] = holders
        for holder in holders:
            self._counts[holder] = self._counts.get(holder, 0) + 1

    def discard(self, entry: Hashable) -> None:
        for holder in self._holders.pop(entry, ()):
            self._counts[holder] -= 1
            if not self._counts[holder]:
                del self._counts[holder]
