"""A bounded queue whose senders take turns, so that none can delay or crowd out the others."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """A sender needs `reserve` free places for each that it holds.

    So one alone can queue a long burst, and many greedy ones still leave room for a newcomer.
    """

    def __init__(self, limit: int, reserve: int) -> None:
        self._limit = limit
        self._reserve = reserve
        self._lanes: OrderedDict[Hashable, deque[T]] = OrderedDict()  # in the order of their turns
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def offer(self, sender: Hashable, item: T) -> bool:
        lane = self._lanes.get(sender) or deque()
        if len(lane) * self._reserve >= self._limit - self._length:
            return False
        lane.append(item)
        self._lanes[sender] = lane
        self._length += 1
        return True

    def pop(self) -> T:
        sender, lane = self._lanes.popitem(last=False)
        if len(lane) > 1:
            self._lanes[sender] = lane
        self._length -= 1
        return lane.popleft()
