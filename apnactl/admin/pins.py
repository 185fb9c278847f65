"""Pinning every AS in a list of descriptors, in constant memory: first `check`, then `apply`."""

import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple

from apnactl.admin import peers
from apnactl.admin.context import AsAdminContext, Progress, Row
from apnactl.admin.descriptor_list import Line
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import trust
from apnactl.errors import UserError
from apnactl.runtime.spool import Spool
from apnactl.store.records import BlockedAs, Peer
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted

MAX_BAD_LINES = 100

_LONGEST_TURN = 0.05  # seconds with the store's lock, before the commit
_PAUSE = 0.005  # seconds between turns, in which the daemon can take the lock
_SYNC_EVERY = 2000  # peers, so that no wait for the daemon is long
_SCAN_FROM = 1000  # entries, from which one pass over all peers is quicker than a request for each
_PROGRESS_EVERY = 1000

COUNTS = "added", "updated", "unchanged", "outdated", "own", "blocked"


class _Entry(NamedTuple):
    place: str  # the key in the store; sorting by it groups the entries of one AS
    aid: int
    serial: int
    line: int
    encoded: bytes

    @property
    def descriptor(self) -> Descriptor:
        return Descriptor.decode(self.encoded, verify=False)


class Pinning(ExitStack):
    def __init__(self, context: AsAdminContext, source: str, progress: Progress) -> None:
        super().__init__()
        self.counts = dict.fromkeys(COUNTS, 0)
        self.only: Row = {}  # describes the AS, if the list has just one besides this AS
        self._context = context
        self._source = source
        self._progress = progress
        self._own = own_descriptor(context.store)
        self._problems: list[tuple[int, UserError]] = []
        self._changes = self.enter_context(self._spool())

    def check(self, lines: Iterable[Line]) -> Iterator[str]:
        """Works out the changes. If lines are bad, it yields a message for each and then raises."""
        with self._spool() as entries:
            self._read(lines, entries)
            if not (entries or self._problems):
                raise UserError(
                    f"{self._source} holds no descriptor",
                    "Give the output of the peer's `apnactl as descriptor`",
                )
            self._compare(entries)
        errors = [
            UserError(f"{self._source}, line {line}: {error.cause}", error.remedy)
            for line, error in sorted(self._problems, key=lambda it: it[0])
        ]
        if len(errors) == 1:
            raise errors[0].with_advice("Nothing was changed")
        if errors:
            yield from map(str, errors)
            count = f"at least {MAX_BAD_LINES}" if self._has_given_up else len(errors)
            raise UserError(
                f"{count} of the lines are bad, so nothing was changed",
                "Correct them, and try again",
            )
        self._check_room()

    def apply(self, reason: str) -> None:
        """Stores the changes in short transactions. Another run completes an interrupted one."""
        store, left = self._context.store, iter(self._changes)
        done = synced = 0
        while done < len(self._changes):
            with store.transaction():
                act, end = Act.of_the_user(reason), time.monotonic() + _LONGEST_TURN
                for entry in itertools.islice(left, store.max_batch):
                    self._pin(entry.descriptor, act)
                    done += 1
                    if time.monotonic() > end:
                        break
            self._progress("storing", done, len(self._changes))
            if done >= synced + _SYNC_EVERY:
                synced = done
                with suppress(UserError):  # the last one reports what is still wrong
                    self._context.sync_if_running()
            time.sleep(_PAUSE)
        self._context.sync_if_running()

    @property
    def _has_given_up(self) -> bool:
        return len(self._problems) >= MAX_BAD_LINES

    def _read(self, lines: Iterable[Line], entries: Spool[_Entry]) -> None:
        for count, (number, content) in enumerate(lines):
            if isinstance(content, UserError):
                self._problems.append((number, content))
            else:
                place = self._context.store.place_of(Peer, content.aid)
                entries.add(_Entry(place, content.aid, content.serial, number, content.encoded))
            if self._has_given_up:
                return
            if not count % _PROGRESS_EVERY:
                self._progress("reading", count, None)

    def _compare(self, entries: Spool[_Entry]) -> None:
        blocks = {it.key_fields for it in self._context.store.scan(BlockedAs)}
        others = deque[Descriptor](maxlen=2)
        for count, (alike, peer) in enumerate(self._with_peers(entries)):
            if self._has_given_up:
                return
            if not count % _PROGRESS_EVERY:
                self._progress("checking", count, len(entries))
            newest = self._newest(alike)
            try:
                verdict = trust.judge(
                    self._own, newest.descriptor, peer, time.time(), is_alone=len(entries) == 1
                )
            except UserError as error:
                self._problems.append((newest.line, error))
                continue
            outcome, descriptor = verdict
            self.counts[outcome] += 1
            if verdict.is_change:
                self._changes.add(newest._replace(encoded=descriptor.encoded))
            if outcome != "own":
                others.append(descriptor)
                self.counts["blocked"] += peers.is_among(blocks, descriptor)
        self.only = peers.describe(others[0]) if len(others) == 1 else {}

    def _with_peers(self, entries: Spool[_Entry]) -> Iterator[tuple[Iterator[_Entry], Peer | None]]:
        """Yields each AS's entries, with what the store has about it."""
        store, groups = self._context.store, itertools.groupby(entries, lambda it: it[:2])
        if len(entries) < _SCAN_FROM:
            yield from ((alike, store.get(Peer, aid)) for (_, aid), alike in groups)
            return
        stored = store.scan(Peer)
        peer = next(stored, None)
        for (place, aid), alike in groups:
            while peer and store.place_of(Peer, peer.aid) < place:
                peer = next(stored, None)
            yield alike, peer if peer and peer.aid == aid else None

    def _newest(self, alike: Iterator[_Entry]) -> _Entry:
        """Returns the newest of one AS's entries, which come first, and checks that they agree."""
        newest = next(alike)
        name = f"AS {dotted(newest.aid)}"
        for other in alike:
            if other.encoded == newest.encoded or newest.aid == self._own.aid:
                continue
            if other.descriptor.root_key != newest.descriptor.root_key:
                cause = f"{name} has another root key on line {newest.line}"
            elif other.serial == newest.serial:
                cause = f"{name} has another descriptor of this serial on line {newest.line}"
            else:
                continue
            remedy = "Keep the one that its operator confirms"
            self._problems.append((other.line, UserError(cause, remedy)))
            break
        return newest

    def _check_room(self) -> None:
        store, room = self._context.store, self._context.config.tables.peers
        added = self.counts["added"]
        if added > 1 and store.count(Peer) + added > room:
            pins = added + sum(it.is_pinned for it in store.scan(Peer))
            if pins > room:
                raise UserError(
                    f"{pins:,} ASes would be pinned, and `tables.peers` is {room:,}",
                    "Raise it and restart the daemon, or shorten the list. Nothing was changed",
                )

    def _pin(self, descriptor: Descriptor, act: Act) -> None:
        store = self._context.store
        # The daemon may have stored a newer descriptor since the check.
        verdict = trust.judge(self._own, descriptor, store.get(Peer, descriptor.aid), act.unix)
        if verdict.is_change:
            store.put(Peer(descriptor.aid, verdict.descriptor.encoded, int(act.unix)))
            audit.record(store, act, "trust", trust.describe(verdict.descriptor))

    def _spool(self) -> Spool[_Entry]:
        state_dir = self._context.config.state_dir
        return Spool(_Entry, lambda it: (it.place, -it.serial, it.line), state_dir)
