"""A cache of state that peers create, bounded in both size and age."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class TtlCache(Generic[T]):
    """Holds at most `limit` entries, each for `timeout` seconds.

    When it is full, the owner with the most entries loses its oldest, so that a flood evicts only
    the flooder's own entries. `on_loss` gets each value that expires, is evicted or is replaced.
    """

    def __init__(
        self, limit: int, timeout: float, on_loss: Callable[[T], None] | None = None
    ) -> None:
        self._on_loss = on_loss
        self._limit = limit
        self._timeout = timeout
        self._entries: OrderedDict[Hashable, tuple[float, T, Hashable]] = OrderedDict()
        self._owned: dict[Hashable, OrderedDict[Hashable, None]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, monotonic: float) -> T | None:
        while self._entries and next(iter(self._entries.values()))[0] <= monotonic:
            self._lose(next(iter(self._entries)))
        entry = self._entries.get(key)
        return entry[1] if entry else None

    def add(self, key: Hashable, value: T, monotonic: float, owner: Hashable = None) -> T:
        self._lose(key)
        if len(self._entries) >= self._limit:
            largest_share = max(self._owned.values(), key=len)
            self._lose(next(iter(largest_share)))
        self._entries[key] = (monotonic + self._timeout, value, owner)
        self._owned.setdefault(owner, OrderedDict())[key] = None
        return value

    def clear(self) -> None:
        self._entries.clear()
        self._owned.clear()

    def discard(self, key: Hashable) -> None:
        if entry := self._entries.pop(key, None):
            *_, owner = entry
            del self._owned[owner][key]
            if not self._owned[owner]:
                del self._owned[owner]

    def _lose(self, key: Hashable) -> None:
        if self._on_loss and key in self._entries:
            self._on_loss(self._entries[key][1])
        self.discard(key)
