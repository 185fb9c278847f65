"""The `meters` map, which holds the rate of each host that has a limit."""

from array import array
from collections.abc import Mapping

from apnactl.policy import DEFAULT_CLASS
from apnactl.router import layout
from apnactl.router.program import bpf
from apnactl.store.records import Host

_RATE = layout.METER.slice_of("megabits")
_RATE_SIZE = _RATE.stop - _RATE.start


class Meters:
    """Rates are in megabits a second, and 0 is no limit.

    They are written through shared memory, which leaves alone what the program has counted.
    """

    def __init__(self, table: bpf.Map) -> None:
        self.limited = 0  # hosts
        self.slowed: dict[int, int] = {}  # the rates that replace their class's, by HID
        self._table = table
        self._quotas: Mapping[str, int] = {DEFAULT_CLASS: 0}
        self._numbers: dict[str | None, int] = {None: 0}  # of the classes; None has no limit
        self._quota_of = [0]  # by those numbers
        self._classes = array("H", bytes(2 * table.capacity))  # each slot's number
        self._rates: memoryview | None = None  # until some host has a limit

    def assign(self, slot: int, host: Host | None) -> bool:
        """Gives a slot to a host or to nobody, and returns whether it has a limit."""
        name = host.class_name if host and host.subscriber else None
        if (number := self._numbers.get(name)) is None:
            number = self._numbers[name] = len(self._quota_of)
            self._quota_of.append(self._quota(name))
        self._classes[slot] = number
        return self.refresh(slot, host.hid if host else 0)

    def refresh(self, slot: int, hid: int) -> bool:
        """Writes the rate of the host in a slot, and returns whether it has a limit."""
        rate = self.slowed.get(hid) or self._quota_of[self._classes[slot]]
        if rate or self.limited:
            rates = self._mapped()
            self.limited += bool(rate) - bool(rates[slot])
            rates[slot] = rate
        return rate > 0

    def set_quotas(self, quotas: Mapping[str, int], occupants: "array[int]") -> bytes | None:
        """Takes each class's rate. If that changes any, returns 1 or 0 for each slot's limit."""
        self._quotas, before = quotas, self._quota_of
        self._quota_of = [self._quota(name) for name in self._numbers]
        if self._quota_of == before:
            return None
        rates = array("I", map(self._quota_of.__getitem__, self._classes))
        for hid, rate in self.slowed.items():
            if occupants[hid % len(rates)] == hid:
                rates[hid % len(rates)] = rate
        self._mapped()[:] = memoryview(rates)
        has_limit = bytes(map(bool, rates))
        self.limited = has_limit.count(1)
        return has_limit

    def _quota(self, name: str | None) -> int:
        return self._quotas.get(name, self._quotas[DEFAULT_CLASS]) if name else 0

    def _mapped(self) -> memoryview:
        if self._rates is None:
            words = memoryview(self._table.mapped()).cast("I")
            self._rates = words[_RATE.start // _RATE_SIZE :: layout.METER.size // _RATE_SIZE]
        return self._rates
