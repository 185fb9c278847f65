"""Decides which peers are in the maps, and in which order their entries are written.

Whatever takes trust away is applied at once. Deriving keys takes a tenth of a millisecond for each
peer, so after a change to many they wait in a queue, with their earlier entries still in force.
"""

import heapq
import logging
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress

import msgspec

from apnactl.base.clock import NEVER, wire_time
from apnactl.errors import ProtocolError
from apnactl.router.program.datapath import Datapath
from apnactl.router.tables.peer_maps import PeerMaps
from apnactl.router.tables.peering import OwnKeys, next_change
from apnactl.store.records import Authority, BlockedAs, Peer, Proof
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

WRITTEN_AT_ONCE = 64  # peers, when the store has changed; any others are queued
WRITTEN_AT_START = 1024  # before the program is attached

_REMEMBERED_WRITES = 8
_FURTHEST = 1 << 30  # seconds ahead that a 32-bit time can safely name


class _Known(msgspec.Struct, gc=False):
    """What is kept of a peer. Its descriptor is read from the store when it is needed."""

    digest: int  # of the descriptor
    asn: int
    fingerprints: tuple[int, ...]
    proof: Proof = "pinned"
    proven_until: int = 0
    used: int = 0
    due: float = NEVER  # when time alone changes its entries


class PeerTable:
    def __init__(self, store: Store, datapath: Datapath) -> None:
        self.pins: set[int] = set()  # those in force that have a place in the maps
        self.discovered: set[int] = set()
        self.unplaced_pins: set[int] = set()
        self.just_written: deque[int] = deque(maxlen=_REMEMBERED_WRITES)
        self._unplaced_discovered: set[int] = set()
        self._store = store
        self._datapath = datapath
        self._maps = PeerMaps(datapath, OwnKeys(store.require(Authority)))
        self._known: dict[int, _Known] = {}
        self._blocked: dict[str, set[int]] = {"aid": set(), "asn": set()}
        self._proofs: Collection[str] = ()
        self._changed: set[int] = set()  # since the last `settle`
        self._changed_numbers: set[int] = set()  # of ASes that were blocked or unblocked
        self._pending: set[int] = set()
        self._queue: deque[int] = deque()  # their order, with some that were written out of turn
        self._timers: list[int] = []  # a heap of each `due` above its AID, with outdated ones
        self._own_due = -NEVER  # when every peer's entries change
        self._settled_at = 0

    @property
    def entries(self) -> int:
        return self._maps.entries

    @property
    def pending(self) -> int:
        """Returns how many peers wait for their entries to be written or rewritten."""
        return len(self._pending)

    def note(self, record: Peer | BlockedAs, deleted: bool) -> None:
        if isinstance(record, Peer):
            self._note_peer(record, deleted)
        else:
            self._note_block(record, deleted)

    def note_proofs(self, accepted: Collection[str]) -> None:
        if differing := set(accepted) ^ set(self._proofs):
            self._changed.update(aid for aid, it in self._known.items() if it.proof in differing)
        self._proofs = accepted

    def note_authority(self, authority: Authority) -> None:
        if authority.descriptor != self._maps.own.descriptor.encoded:
            self._maps.change_own(OwnKeys(authority))
            self._own_due = -NEVER

    def settle(self, unix: float) -> None:
        """Applies what has been noted, and whatever time alone has changed."""
        if int(unix) < self._settled_at:  # clocks also step back
            self._changed.update(self._known)
            self._own_due = -NEVER
        self._settled_at = int(unix)
        if numbers := self._changed_numbers:
            self._changed.update(aid for aid, it in self._known.items() if it.asn in numbers)
            numbers.clear()
        while self._timers and (due := self._timers[0] >> 32) <= unix:
            aid = heapq.heappop(self._timers) & 0xFFFFFFFF
            if (known := self._known.get(aid)) and known.due == due:
                known.due = NEVER
                self._changed.add(aid)
        fresh = self._place(unix) if self._changed else []
        if unix >= self._own_due:
            self._own_due = next_change(self._maps.own.descriptor, unix)
            self._pending, self._queue = set(), deque()
            fresh = self._by_urgency()
        self._queue += (aid for aid in fresh if aid not in self._pending)
        self._pending.update(fresh)
        for aid in fresh[:WRITTEN_AT_ONCE]:
            self.hasten(aid, unix)

    def hasten(self, aid: int, unix: float) -> bool:
        """Writes a peer's entries if they are queued, and returns whether it is in the maps."""
        with suppress(OSError):  # the kernel is short of memory, which `work` will report
            self._write(aid, unix)
        return aid in self._maps and aid not in self._pending

    def work(self, unix: float, seconds: float) -> None:
        """Writes the entries of queued peers for a while."""
        deadline = time.monotonic() + seconds
        while self._pending and time.monotonic() < deadline:
            self._write_next(unix)

    def take_over(self, previous: Datapath | None, unix: float) -> None:
        """Fills the maps so far that a peer which the earlier program served loses no packet."""
        if previous and self._maps.can_copy(previous):
            self._maps.copy(
                previous, lambda aid: self._known[aid].fingerprints if aid in self._pending else ()
            )
        elif previous and "peers" in previous.maps:  # which is of another version
            for key, _ in previous.maps["peers"].items():
                self._write(int.from_bytes(key), unix)
        for aid in self._marks().keys() - self._known.keys():
            self._datapath.maps["last_sent"].delete(aid.to_bytes(4))
        self._queue = deque(sorted(self._queue, key=self._maps.__contains__))  # the missing first
        for _ in range(WRITTEN_AT_START):
            if self._pending:
                self._write_next(unix)

    def _note_peer(self, peer: Peer, deleted: bool) -> None:
        aid = peer.aid
        old = known = self._known.get(aid)
        if deleted or not old or old.digest != hash(peer.descriptor):
            known = None if deleted else self._outline(peer)
            self._changed.add(aid)
        if known is None:
            self._known.pop(aid, None)
            self._datapath.maps["last_sent"].delete(aid.to_bytes(4))
            return
        if old and known is not old:
            self._maps.withdraw_theirs(aid, set(old.fingerprints) - set(known.fingerprints))
        if (known.proof, known.proven_until) != (peer.proof, peer.proven_until):
            self._changed.add(aid)
        known.proof, known.proven_until, known.used = peer.proof, peer.proven_until, peer.used
        self._known[aid] = known

    def _note_block(self, block: BlockedAs, deleted: bool) -> None:
        numbers = self._blocked[block.by]
        (numbers.discard if deleted else numbers.add)(block.number)
        if block.by == "aid":
            self._changed.add(block.number)
        else:
            self._changed_numbers.add(block.number)

    def _outline(self, peer: Peer) -> _Known | None:
        try:
            descriptor = Descriptor.decode(peer.descriptor, verify=False)
        except ProtocolError as error:
            log.error("the descriptor of AS %s is unusable: %s", dotted(peer.aid), error)
            return None
        fingerprints = self._maps.own.fingerprints_of(descriptor)
        return _Known(hash(peer.descriptor), descriptor.asn, fingerprints)

    def _is_in_force(self, aid: int, known: _Known, unix: float) -> bool:
        if aid in self._blocked["aid"] or known.asn in self._blocked["asn"]:
            return False
        is_proven = known.proof in self._proofs and unix < known.proven_until
        return is_proven or known.proof == "pinned"

    def _place(self, unix: float) -> list[int]:
        """Gives the changed peers a place or takes it away, and returns those to be written."""
        fresh, gone = set(), []
        groups = self.pins, self.discovered, self.unplaced_pins, self._unplaced_discovered
        for aid in self._changed:
            had_place = aid in self.pins or aid in self.discovered
            for group in groups:
                group.discard(aid)
            if not (known := self._known.get(aid)) or not self._is_in_force(aid, known, unix):
                gone.append(aid)
            elif had_place:
                (self.pins if known.proof == "pinned" else self.discovered).add(aid)
                fresh.add(aid)
            elif known.proof == "pinned":
                self.unplaced_pins.add(aid)
            else:
                self._unplaced_discovered.add(aid)
        self._changed = set()

        # Strangers must not keep out a peer that the operator has chosen.
        capacity = self._datapath.maps["peers"].capacity
        while self.unplaced_pins and len(self.pins) < capacity:
            if len(self.pins) + len(self.discovered) == capacity:
                gone.append(self.discovered.pop())
                self._unplaced_discovered.add(gone[-1])
            self.pins.add(aid := self.unplaced_pins.pop())
            fresh.add(aid)
        while self._unplaced_discovered and len(self.pins) + len(self.discovered) < capacity:
            self.discovered.add(aid := self._unplaced_discovered.pop())
            fresh.add(aid)
        for empty in filter(lambda it: not it, groups):
            empty.clear()  # which alone gives a set's memory back

        self._maps.remove(gone)
        self._pending.difference_update(gone)
        return list(fresh.difference(gone))

    def _by_urgency(self) -> list[int]:
        """Returns all peers that have a place: first those last sent to, and then the pins."""
        marks, known = self._marks(), self._known
        placed = *self.pins, *self.discovered
        return sorted(placed, key=lambda aid: marks.get(aid) or known[aid].used, reverse=True)

    def _marks(self) -> dict[int, int]:
        marks = self._datapath.maps["last_sent"].items()
        return {int.from_bytes(aid): int.from_bytes(mark, "little") for aid, mark in marks}

    def _write_next(self, unix: float) -> None:
        self._write(self._queue[0], unix)
        if self._queue:
            self._queue.popleft()

    def _write(self, aid: int, unix: float) -> None:
        if aid not in self._pending:
            return
        peer, known = self._store.get(Peer, aid), self._known.get(aid)
        if known and peer and hash(peer.descriptor) == known.digest:
            self._write_known(Descriptor.decode(peer.descriptor, verify=False), known, unix)
        elif known:  # the store is ahead of us, and that change must count whatever it is
            known.digest = 0
        self._pending.remove(aid)
        if not self._pending:
            self._pending, self._queue = set(), deque()

    def _write_known(self, peer: Descriptor, known: _Known, unix: float) -> None:
        ends = NEVER if known.proof == "pinned" else known.proven_until
        try:
            self._maps.write(peer, wire_time(ends) if ends < unix + _FURTHEST else None, unix)
            self.just_written.append(peer.aid)
        except ProtocolError as error:
            log.error("the descriptor of AS %s is unusable: %s", dotted(peer.aid), error)
            self._maps.remove([peer.aid])
        self._set_timer(peer.aid, known, min(ends, next_change(peer, unix)))

    def _set_timer(self, aid: int, known: _Known, due: float) -> None:
        if due not in (known.due, NEVER):
            heapq.heappush(self._timers, int(due) << 32 | aid)
        known.due = due
        if len(self._timers) > 2 * len(self._known):
            timed = ((it.due, aid) for aid, it in self._known.items() if it.due != NEVER)
            self._timers = sorted(int(due) << 32 | aid for due, aid in timed)
