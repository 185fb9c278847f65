"""A table of things half done, which a peer can grow but not without bound."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Pending(Generic[T]):
    """Entries are forgotten after `timeout`, or oldest first when there are `limit` of them."""

    def __init__(self, limit: int, timeout: float) -> None:
        self._limit = limit
        self._timeout = timeout
        self._entries: OrderedDict[Hashable, tuple[float, T]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, monotonic: float) -> T | None:
        while self._entries and next(iter(self._entries.values()))[0] <= monotonic:
            self._entries.popitem(last=False)
        entry = self._entries.get(key)
        return entry[1] if entry else None

    def add(self, key: Hashable, value: T, monotonic: float) -> T:
        self.discard(key)
        if len(self._entries) >= self._limit:
            self._entries.popitem(last=False)
        self._entries[key] = (monotonic + self._timeout, value)
        return value

    def discard(self, key: Hashable) -> None:
        self._entries.pop(key, None)
