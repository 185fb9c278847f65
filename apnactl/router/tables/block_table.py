"""The `blocks` and `passes` maps, which hold the lasting blocks that are running now."""

import heapq
import itertools
import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from apnactl.base.clock import wire_time
from apnactl.router import layout
from apnactl.router.program import bpf
from apnactl.router.tables.host_table import HostTable
from apnactl.store.records import Destination, Expiring, Host, Subscriber, Tally
from apnactl.store.store import Store

log = logging.getLogger(__name__)

_Target = tuple[int, bytes]  # a destination's AID and id
_Entries = dict[bytes, bytes]


@dataclass
class _Block:
    id: int
    until: int
    passes: list[Expiring]
    ephids: list[Expiring]


@dataclass
class _Caller:
    """A subscriber with at least one running block."""

    hid: int  # 0 while it has none
    blocks: dict[_Target, _Block] = field(default_factory=dict)
    written: defaultdict[str, _Entries] = field(default_factory=lambda: defaultdict(dict))
    due: int = 0  # when time alone next changes its entries


class BlockTable:
    """A block that finds no room waits for some. Nobody is told, as that would show the block."""

    def __init__(self, store: Store, maps: dict[str, bpf.Map], host_table: HostTable) -> None:
        self.entries = {"passes": 0, "blocks": 0}  # a pass must be there before its block
        self.unplaced: set[str] = set()  # the subscribers of whom an entry found no room
        self.callers: dict[str | None, _Caller] = {}
        self._store = store
        self._maps = maps
        self._hosts = host_table
        self._blocked_from: dict[_Target, set[str]] = {}
        self._ids = itertools.count(1)
        self._changed: set[str] = set()
        self._timers: list[tuple[int, str]] = []
        self._has_made_room = False

    @property
    def running(self) -> int:
        return sum(map(len, self._blocked_from.values()))

    def note_tally(self, tally: Tally, deleted: bool, unix: float) -> None:
        name, target = tally.subscriber, (tally.aid, tally.destination)
        until, caller = 0 if deleted else tally.until, self.callers.get(name)
        if caller and (block := caller.blocks.get(target)):
            block.until, block.passes = until, tally.passes
        elif unix < until:
            caller = self.callers[name] = caller or _Caller(self._hid_of(name))
            destination = self._store.get(Destination, *target)
            ephids = destination.ephids if destination else []
            caller.blocks[target] = _Block(next(self._ids) % 2**32, until, tally.passes, ephids)
            self._blocked_from.setdefault(target, set()).add(name)
        else:
            return
        self._changed.add(name)

    def note_destination(self, destination: Destination, deleted: bool) -> None:
        target = destination.aid, destination.id
        for name in self._blocked_from.get(target, ()):
            self.callers[name].blocks[target].ephids = [] if deleted else destination.ephids
            self._changed.add(name)

    def note_host(self, host: Host, deleted: bool, unix: float) -> None:
        """Moves the blocks of one of the `callers` to its new HID, or off its retired one."""
        name = host.subscriber or ""
        caller = self.callers[name]
        if deleted == (host.hid == caller.hid):
            self._hosts.flush()  # a retired host must be gone before its blocks are
            self._hosts.mark(caller.hid, layout.HAS_BLOCKS, is_on=False)
            caller.hid = 0 if deleted else host.hid
            self._write(name, unix)

    def settle(self, unix: float) -> None:
        """Writes what has been noted, and takes out what has ended."""
        while self._timers and self._timers[0][0] <= unix:
            due, name = heapq.heappop(self._timers)
            if name in self.callers and self.callers[name].due == due:
                self._changed.add(name)
        for name in list(self._changed):
            self._write(name, unix)
        if self._has_made_room:
            for name in list(self.unplaced):
                self._write(name, unix)
                if name in self.unplaced and self._is_full("blocks"):
                    break
            self._has_made_room = False

    def _is_full(self, table: str) -> bool:
        return self.entries[table] >= self._maps[table].capacity

    def _hid_of(self, name: str) -> int:
        subscriber = self._store.get(Subscriber, name)
        host = self._store.get(Host, subscriber.hid) if subscriber and subscriber.hid else None
        return host.hid if host and host.subscriber == name else 0

    def _write(self, name: str, unix: float) -> None:
        caller = self.callers[name]
        self._changed.discard(name)
        for target in [it for it, block in caller.blocks.items() if block.until <= unix]:
            del caller.blocks[target]
            self._blocked_from[target].remove(name)
            if not self._blocked_from[target]:
                del self._blocked_from[target]
        wanted, due = _entries_of(caller, unix)
        for table in reversed(self.entries):
            self._delete(table, caller.written[table], wanted[table])
        fitted = [self._put(table, caller.written[table], wanted[table]) for table in self.entries]
        self._hosts.mark(caller.hid, layout.HAS_BLOCKS, is_on=bool(caller.blocks))
        if all(fitted):
            self.unplaced.discard(name)
        else:
            if not self.unplaced:
                log.error("no room for a lasting block or its passes: raise `tables.blocks`")
            self.unplaced.add(name)
        if not caller.blocks:
            del self.callers[name]
        elif due != caller.due:
            caller.due = due
            heapq.heappush(self._timers, (due, name))

    def _delete(self, table: str, written: _Entries, wanted: _Entries) -> None:
        for key in written.keys() - wanted.keys():
            self._maps[table].delete(key)
            del written[key]
            self.entries[table] -= 1
            self._has_made_room = True

    def _put(self, table: str, written: _Entries, wanted: _Entries) -> bool:
        for key, value in wanted.items() - written.items():
            with suppress(OSError):  # a lack of memory counts as a full table
                if self._maps[table].put(key, value):
                    self.entries[table] += key not in written
                    written[key] = value
        return written == wanted


def _entries_of(caller: _Caller, unix: float) -> tuple[dict[str, _Entries], int]:
    """Returns what each map should hold for a subscriber, and when the first of that ends."""
    wanted: dict[str, _Entries] = {"blocks": {}, "passes": {}}
    ends = [block.until for block in caller.blocks.values()]
    by_end = sorted(caller.blocks.items(), key=lambda it: it[1].until)  # so that the longest wins
    for (aid, _), block in by_end if caller.hid else ():
        value = layout.BLOCK.pack(until=wire_time(block.until), id=block.id)
        for ephid, expires in block.ephids:
            if unix < expires:
                call = layout.CALL.pack(destination=ephid, destination_aid=aid, hid=caller.hid)
                wanted["blocks"][call] = value
                ends.append(expires)
        for ephid, expires in block.passes:
            if unix < expires:
                wanted["passes"][layout.PASS.pack(source=ephid, block_id=block.id)] = b"\1"
                ends.append(expires)
    return wanted, min(ends, default=0)
