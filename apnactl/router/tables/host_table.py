"""The `host_info` map. Writes are batched, since a cold start can make a million of them."""

import secrets
import socket
from array import array
from collections.abc import Mapping

from apnactl.base.clock import wire_time
from apnactl.crypto.mac import MacAlgorithm, host_secrets
from apnactl.crypto.umac import umac_subkeys
from apnactl.router import layout
from apnactl.router.plan import RouterPlan
from apnactl.router.program import bpf
from apnactl.router.tables.meters import Meters
from apnactl.router.tables.umac_table import UmacTable
from apnactl.store.records import Host, Place

_BATCH = 4096
_OWN_SOURCE = 1
_UMAC = int(MacAlgorithm.UMAC)
_LONG_AGO = 365 * 86400  # further than any clock is wrong
_EVERY_FLAGS = slice(layout.HOST.slice_of("flags").start, None, layout.HOST.size)
_WITHOUT_LIMIT = bytes(flags & ~layout.HAS_LIMIT for flags in range(256))
_pack_host = layout.HOST.native.pack


def suspended_lease_end(host: Host) -> int:
    """Returns a lease end in the past, by which the program refuses a suspended host."""
    return wire_time(host.created - _LONG_AGO)


class HostTable:
    def __init__(self, maps: dict[str, bpf.Map], umac_keys: UmacTable, plan: RouterPlan) -> None:
        self.entries = 0
        self.meters = Meters(maps["meters"])
        self._table = table = maps["host_info"]
        self._umac_keys = umac_keys
        self._own_address = int(plan.inside_address)
        self._nat_sources = maps["nat_sources"]
        own = 0, self._own_address, int(plan.inside_address6 or 0)
        self._source_numbers = dict.fromkeys(own, _OWN_SOURCE)
        self._own_services = Place(int(plan.service_link.address))
        # Linux overwrites an entry under the packet that is reading it, so a key that is not in
        # use must not be one that everyone knows.
        self._no_key = secrets.token_bytes(16)
        self._occupants = array("I", bytes(4 * table.capacity))  # each slot's HID
        self._revoked: dict[int, set[bytes]] = {}  # by HID
        self._flags: dict[int, int] = {}  # by HID, unless they are 0
        self._unwritten: dict[bytes, bytes] = {}

    def apply(self, host: Host, deleted: bool) -> bool:
        """Writes or clears a host's entry.

        Returns False if the UMAC table is full, or if the table has shrunk and another host has the
        slot.
        """
        slot = host.hid % len(self._occupants)
        occupant = self._occupants[slot]
        if occupant not in (0, host.hid):
            return deleted
        mac_key, down_key = host_secrets(host.k_ha, host.mac_algorithm)
        is_umac = host.mac_algorithm == _UMAC and not deleted
        if is_umac and not self._umac_keys.put(host.hid, umac_subkeys(mac_key)):
            return False
        if occupant:
            self.entries -= 1
        has_limit = self.meters.assign(slot, None if deleted else host)
        if deleted:
            self._occupants[slot] = 0
            self._unwritten[layout.index(slot)] = layout.HOST.pack(mac_key=self._no_key)
        else:
            self.entries += 1
            self._occupants[slot] = host.hid
            self._unwritten[layout.index(slot)] = self._entry(host, mac_key, down_key, has_limit)
        if not is_umac and self._umac_keys.slot_of(host.hid):
            self.flush()
            self._umac_keys.remove(host.hid)
        if len(self._unwritten) >= _BATCH:
            self.flush()
        return True

    def note_revocation(self, hid: int, ephid: bytes, deleted: bool) -> None:
        """Updates the host's `HAS_REVOCATIONS`, without which the program skips `revoked_ids`."""
        revoked = self._revoked.pop(hid, set())
        if deleted:
            revoked.discard(ephid)
        else:
            revoked.add(ephid)
        if revoked:
            self._revoked[hid] = revoked
        self.mark(hid, layout.HAS_REVOCATIONS, is_on=bool(revoked))

    def mark(self, hid: int, flag: int, *, is_on: bool) -> None:
        """Sets or clears a flag of an HID, whose entry may come later."""
        old = self._flags.pop(hid, 0)
        new = old | flag if is_on else old & ~flag
        if hid and new:
            self._flags[hid] = new
        if new != old and self._holds(hid):
            self._write_flag(hid, flag, is_on)

    def slow(self, hid: int, megabits: int) -> None:
        """Replaces the limit of an HID, whose entry may come later. With 0 it has its class's."""
        old = self.meters.slowed.pop(hid, 0)
        if hid and megabits:
            self.meters.slowed[hid] = megabits
        if megabits != old and self._holds(hid):
            has_limit = self.meters.refresh(hid % len(self._occupants), hid)
            self._write_flag(hid, layout.HAS_LIMIT, has_limit)

    def set_quotas(self, quotas: Mapping[str, int]) -> None:
        """Sets each class's limit. It writes all flags at once, as there can be millions."""
        self.flush()
        if (has_limit := self.meters.set_quotas(quotas, self._occupants)) is not None:
            with self._table.mapped() as entries:
                others = int.from_bytes(entries[_EVERY_FLAGS].translate(_WITHOUT_LIMIT))
                flags = others | int.from_bytes(has_limit) * layout.HAS_LIMIT
                entries[_EVERY_FLAGS] = flags.to_bytes(len(has_limit))

    def flush(self) -> None:
        self._umac_keys.flush()  # first, or an entry would point to a key of zeros
        self._table.put_many(self._unwritten)
        self._unwritten.clear()

    def _holds(self, hid: int) -> bool:
        return 0 < hid == self._occupants[hid % len(self._occupants)]

    def _write_flag(self, hid: int, flag: int, is_on: bool) -> None:
        self.flush()
        key = layout.index(hid % len(self._occupants))
        entry = layout.HOST.unpack(self._table.get(key) or b"")
        entry["flags"] = entry["flags"] & ~flag | is_on * flag
        self._table.put(key, layout.HOST.pack(**entry))

    def _entry(self, host: Host, mac_key: bytes, down_key: bytes, has_limit: bool) -> bytes:
        is_umac = host.mac_algorithm == _UMAC
        is_own = host.subscriber is None and host.address == self._own_address
        place = self._own_services if is_own else host
        return _pack_host(
            self._no_key if is_umac else mac_key,
            down_key,
            host.hid,
            suspended_lease_end(host) if host.suspended else wire_time(host.lease_end),
            layout.pack_address(place.address),
            socket.htons(place.udp_port),
            self._flags.get(host.hid, 0) | has_limit * layout.HAS_LIMIT,
            self._source_number(host.router) if host.is_behind_nat else 0,
            self._umac_keys.slot_of(host.hid) if is_umac else 0,
        )

    def _source_number(self, router: int) -> int:
        """Returns the place in `nat_sources` of the address from which a NAT expects packets."""
        if router not in self._source_numbers:
            number = max(self._source_numbers.values()) + 1
            if number == self._nat_sources.capacity:
                return _OWN_SOURCE
            self._nat_sources.put(layout.index(number), layout.pack_address(router))
            self._source_numbers[router] = number
        return self._source_numbers[router]
