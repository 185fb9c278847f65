"""Reading the counters of verdicts, in which a lost frame does not count as forwarded."""

from apnactl.router import layout
from apnactl.router.program import bpf

Counts = dict[tuple[str, str], int]  # by direction and verdict

_MARKS = layout.COUNTERS - len(layout.DIRECTIONS)  # the first entry that the kernel leaves to us


class Counters:
    """A frame is counted as forwarded some microseconds before it turns out to be lost.

    A reading in between is too high, and the next would be lower, which Prometheus takes for a
    restart. So the highest reading stands until the truth overtakes it. It is kept in the map,
    which outlives the daemon, and here too, since another reader may overwrite it there.
    """

    def __init__(self) -> None:
        self._highest: dict[tuple[str, str], int] = {}

    def read(self, table: bpf.Map, field: str) -> Counts:
        entries = [per_cpu for _, per_cpu in table.items()]
        keys = ((way, verdict) for verdict in layout.verdicts() for way in layout.DIRECTIONS)
        counts = {key: _total(entry, field) for key, entry in zip(keys, entries, strict=False)}
        for place, direction in enumerate(layout.DIRECTIONS, _MARKS):
            marks = layout.COUNTER.unpack(entries[place])
            sent = counts[direction, "forwarded"] - counts[direction, "lost"]
            highest = max(sent, marks[field], self._highest.get((direction, field), 0))
            if highest > marks[field]:
                entry = layout.COUNTER.pack(**marks | {field: highest})
                table.put(layout.index(place), entry.ljust(len(entries[place]), b"\0"))
            counts[direction, "forwarded"] = self._highest[direction, field] = highest
        return counts


def passed(table: bpf.Map) -> int:
    """Returns how many packets have passed every check, whether or not they were then lost."""
    return sum(_total(b"".join(it), "packets") for it in passed_by_cpu(table))


def passed_by_cpu(table: bpf.Map) -> list[list[bytes]]:
    """Returns each CPU's counter of those packets, for each direction."""
    entries = (table.get(layout.index(place)) or b"" for place in range(len(layout.DIRECTIONS)))
    return [_by_cpu(entry) for entry in entries]


def _by_cpu(entry: bytes) -> list[bytes]:
    size = layout.COUNTER.size
    return [entry[at : at + size] for at in range(0, len(entry), size)]


def _total(entry: bytes, field: str) -> int:
    return sum(layout.COUNTER.unpack(it)[field] for it in _by_cpu(entry))
