"""Finding where the running kernel keeps the fields of its structures, from its BTF."""

import struct
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

VMLINUX = Path("/sys/kernel/btf/vmlinux")

_HEADER = struct.Struct("=4x5I")
_STEP = 4096  # words
_STRUCT, _UNION = 4, 5
# The words that follow the three of a type's head, by its kind: once, and for each of its items.
_ONCE = {1: 1, 3: 3, 14: 1, 17: 1}
_EACH = {_STRUCT: 3, _UNION: 3, 6: 2, 13: 2, 15: 3, 19: 3}


class Structure(NamedTuple):
    size: int
    offsets: dict[str, int]


class _Types:
    """The types, which are indexed only as far as they are needed, as there are very many."""

    def __init__(self, data: bytes) -> None:
        header, types, length, strings, _ = _HEADER.unpack_from(data)
        self._data, self._strings = data, header + strings
        self._words = memoryview(data)[header + types :][:length].cast("I")
        self._starts = [0, 0]  # type 0 is void, and the last is where the index has got to
        self._structures: dict[int, int] = {}  # by the places of their names

    def named(self, name: str) -> Structure | None:
        place = self._data.find(b"\0%s\0" % name.encode(), self._strings) + 1 - self._strings
        while place not in self._structures:
            if not self._index_more():
                return None
        return self._structure(self._structures[place])

    def _structure(self, number: int) -> Structure:
        while len(self._starts) <= number and self._index_more():
            pass
        start = self._starts[number]
        _, info, size = self._words[start : start + 3]
        offsets: dict[str, int] = {}
        for place in range(info & 0xFFFF if info >> 24 & 0x1F in (_STRUCT, _UNION) else 0):
            name, kind, bits = self._words[start + 3 * (place + 1) :][:3]
            # A member without a name is a structure or union whose fields count as this one's.
            inner = {self._string(name): 0} if name else self._structure(kind).offsets
            offsets |= {field: (bits & 0xFFFFFF) // 8 + at for field, at in inner.items()}
        return Structure(size, offsets)

    def _index_more(self) -> bool:
        words, starts, at = self._words, self._starts, self._starts[-1]
        first, end = at, min(at + _STEP, len(words))
        while at < end:
            info = words[at + 1]
            if (kind := info >> 24 & 0x1F) == _STRUCT:
                self._structures.setdefault(words[at], len(starts) - 1)
            at += 3 + _ONCE.get(kind, 0) + _EACH.get(kind, 0) * (info & 0xFFFF)
            starts.append(at)
        return at > first

    def _string(self, place: int) -> str:
        start = self._strings + place
        return self._data[start : self._data.index(0, start)].decode(errors="replace")


def structures(names: Collection[str]) -> dict[str, Structure]:
    """Returns those of the named structures that the kernel has. Raises OSError without BTF."""
    types = _Types(VMLINUX.read_bytes())
    return {name: found for name in names if (found := types.named(name))}
