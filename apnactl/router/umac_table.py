"""The `umac_keys` map, which holds a key schedule for each host that uses UMAC."""

import secrets
from collections import deque

from apnactl.crypto.umac import Umac
from apnactl.router import bpf, layout


class UmacTable:
    """Allocates the map's slots. They count from 1, so that 0 in a host's entry means none."""

    def __init__(self, table: bpf.Map) -> None:
        self._table = table
        self._slots: dict[int, int] = {}  # by HID
        self._freed: deque[int] = deque()

    def __len__(self) -> int:
        return len(self._slots)

    def slot_of(self, hid: int) -> int:
        return self._slots.get(hid, 0)

    def put(self, hid: int, key: Umac) -> bool:
        """Writes the host's key, or returns False if the table is full."""
        if hid not in self._slots:
            # A freed slot is reused as late as possible, as its last packets may be in flight.
            if (used := len(self._slots) + len(self._freed)) < self._table.capacity:
                self._slots[hid] = used + 1
            elif self._freed:
                self._slots[hid] = self._freed.popleft()
            else:
                return False
        return self._table.put(layout.index(self._slots[hid] - 1), key)

    def remove(self, hid: int) -> None:
        """Frees the host's slot, once no entry of `host_info` points to it.

        The slot is filled with random bytes, since zeros would be a key that everyone knows.
        """
        slot = self._slots.pop(hid)
        self._table.put(layout.index(slot - 1), secrets.token_bytes(layout.UMAC_KEY.size))
        self._freed.append(slot)
