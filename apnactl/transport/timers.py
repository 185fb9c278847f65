"""A heap of deadlines, which tells which of many items is due next."""

import heapq
import itertools
import secrets
from collections.abc import Callable
from typing import Generic, TypeVar

from apnactl.base.clock import NEVER

T = TypeVar("T")
Wake = Callable[[float], None]

_random = secrets.SystemRandom()


def between(shortest: float, longest: float) -> float:
    """Returns a random delay. A fixed one would tie the packet that follows it to its cause."""
    return _random.uniform(shortest, longest)


class TimerHeap(Generic[T]):
    """Keeps the earliest deadline of each item.

    A deadline that moves later is left in place, which costs nothing. An item may therefore come
    due early, and must then be added again. `wake` is called with each deadline that is added.
    """

    def __init__(self, wake: Wake) -> None:
        self._wake = wake
        self._due: dict[T, float] = {}
        self._heap: list[tuple[float, int, T]] = []
        self._tie_breaker = itertools.count()

    @property
    def next_deadline(self) -> float:
        return self._heap[0][0] if self._heap else NEVER

    def add(self, item: T, deadline: float) -> None:
        if deadline < self._due.get(item, NEVER):
            self._due[item] = deadline
            heapq.heappush(self._heap, (deadline, next(self._tie_breaker), item))
            self._wake(deadline)

    def remove(self, item: T) -> None:
        self._due.pop(item, None)
        if len(self._heap) > 2 * len(self._due) + 64:  # or dead items would pile up
            self._heap = [entry for entry in self._heap if self._due.get(entry[2]) == entry[0]]
            heapq.heapify(self._heap)

    def pop_due(self, monotonic: float, limit: float = NEVER) -> list[T]:
        due: list[T] = []
        while self.next_deadline <= monotonic and len(due) < limit:
            deadline, _, item = heapq.heappop(self._heap)
            if self._due.get(item) == deadline:
                del self._due[item]
                due.append(item)
        return due
