"""The `umac_keys` map, which holds a key schedule for each host that uses UMAC.

It is an array of pages, each an array of keys. A page is added when its first slot is needed, so
the memory follows the largest number of hosts that there has been, and not the table's size.
"""

import secrets
import weakref
from collections import defaultdict, deque

from apnactl.router import layout
from apnactl.router.plan import TableSizes
from apnactl.router.program import bpf

# A freed slot waits behind so many others, as its last packets may be in flight.
_RESTING_SLOTS = 1024


class UmacTable:
    """Allocates the map's slots. They count from 1, so that 0 in a host's entry means none."""

    def __init__(self, table: bpf.Map, sizes: TableSizes) -> None:
        self.capacity = sizes.umac_capacity
        self.pages: list[bpf.Map] = []
        self._table = table
        self._page = bpf.MapKind(
            bpf.ARRAY, 4, layout.UMAC_KEY.size, sizes.umac_page, 0, "umac_page"
        )
        self._slots: dict[int, int] = {}  # by HID
        self._freed: deque[int] = deque()
        self._unwritten: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)  # by page

    def __len__(self) -> int:
        return len(self._slots)

    def slot_of(self, hid: int) -> int:
        return self._slots.get(hid, 0)

    def put(self, hid: int, subkeys: bytes) -> bool:
        """Sets the host's key for the next `flush`, or returns False if there is no room."""
        if not (slot := self.slot_of(hid) or self._allocate()):
            return False
        self._slots[hid] = slot
        self._write(slot, subkeys)
        return True

    def remove(self, hid: int) -> None:
        """Frees the host's slot, once no entry of `host_info` points to it.

        The slot is filled with random bytes, since zeros would be a key that everyone knows.
        """
        slot = self._slots.pop(hid)
        self._write(slot, secrets.token_bytes(layout.UMAC_KEY.size))
        self._freed.append(slot)

    def flush(self) -> None:
        for number, keys in self._unwritten.items():
            self.pages[number].put_many(keys)
        self._unwritten.clear()

    def _write(self, slot: int, subkeys: bytes) -> None:
        number, index = divmod(slot - 1, self._page.capacity)
        self._unwritten[number][layout.index(index)] = subkeys

    def _allocate(self) -> int:
        used = len(self._slots) + len(self._freed)
        wants_new = used < self.capacity and len(self._freed) < _RESTING_SLOTS
        if wants_new and (used < len(self.pages) * self._page.capacity or self._add_page()):
            return used + 1
        return self._freed.popleft() if self._freed else 0

    def _add_page(self) -> bool:
        try:
            page = bpf.Map.create(self._page)
        except OSError:  # a lack of memory counts as a full table
            return False
        weakref.finalize(self, page.close)
        self._table.put(layout.index(len(self.pages)), layout.index(page.fd))
        self.pages.append(page)
        return True
