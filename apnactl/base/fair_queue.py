"""A bounded round-robin queue, in which no sender can delay or crowd out the others."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """Holds at most `limit` items, and serves their senders in turn.

    A sender may add an item only while more than `reserve` slots are free for each item that it has
    queued. One sender alone can so queue a long burst, and many heavy senders still leave room for
    a new one.
    """

    def __init__(self, limit: int, reserve: int) -> None:
        self._limit = limit
        self._reserve = reserve
        self._queues: OrderedDict[Hashable, deque[T]] = OrderedDict()  # in the order of their turns
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def offer(self, sender: Hashable, item: T) -> bool:
        """Queues the item, or returns False if its sender has used up its share."""
        queue = self._queues.get(sender) or deque()
        if len(queue) * self._reserve >= self._limit - self._length:
            return False
        queue.append(item)
        self._queues[sender] = queue
        self._length += 1
        return True

    def pop(self) -> T:
        """Returns the oldest item of the sender whose turn it is."""
        sender, queue = self._queues.popitem(last=False)
        if len(queue) > 1:
            self._queues[sender] = queue
        self._length -= 1
        return queue.popleft()
