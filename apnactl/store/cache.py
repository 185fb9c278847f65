"""The records that a daemon's event loop has read, with the keys on which each entry depends."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

MAX_CACHED = 32768  # entries that are added before all are dropped

T = TypeVar("T")


class Cache:
    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, list[str]]] = {}
        self._dependents: defaultdict[str, list[Hashable]] = defaultdict(list)
        self._keys_read: list[str] | None = None  # by the computation that is under way
        self._added = 0

    def get(self, entry: Hashable, compute: Callable[..., T], *arguments: object) -> T:
        value: T
        outer = self._keys_read
        if known := self._entries.get(entry):
            value, keys = known
        else:
            keys = self._keys_read = []
            try:
                value = compute(*arguments)
            finally:
                self._keys_read = outer
            self._add(entry, value, keys)
        if outer is not None:
            outer += keys
        return value

    def note_read(self, key: str) -> None:
        if self._keys_read is not None:
            self._keys_read.append(key)

    def invalidate(self, keys: Iterable[str]) -> None:
        for key in keys:
            for entry in self._dependents.pop(key, ()):
                self._entries.pop(entry, None)

    def clear(self) -> None:
        self._entries.clear()
        self._dependents.clear()
        self._added = 0

    def _add(self, entry: Hashable, value: object, keys: list[str]) -> None:
        if self._added >= MAX_CACHED:
            self.clear()
        self._added += 1
        self._entries[entry] = value, keys
        for key in keys:
            self._dependents[key].append(entry)
