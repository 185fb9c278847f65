"""What the daemon remembers of all peers, so that no timer or command has to read them all."""

import random
from collections import Counter
from itertools import islice
from typing import NamedTuple

from apnactl.base.clock import NEVER, Now
from apnactl.policy import Policy
from apnactl.store.records import Peer, Proof
from apnactl.store.store import Store
from apnactl.transport.timers import TimerHeap, between
from apnactl.wire.descriptor import Descriptor

FIRST_RETRY = 300  # seconds; each further one waits twice as long, up to the usual interval
RENEW_AHEAD = 60  # seconds; routers drop a peer's packets from the moment that its proof ends

_MOST_DOUBLINGS = 16
_EARLIEST = 0.75  # of the interval; peers that were added together must not stay in step
_SLICE = 256  # changes, after which other work gets its turn


class _Entry(NamedTuple):
    place: int  # in the list of AIDs
    proof: Proof
    checked: int
    expires: int  # its descriptor


def shortest_proof(policy: Policy) -> float:
    """Returns how long a proof must last to be renewed, or short ones would take all the turns."""
    return policy.keys.refresh_peers / 8


class PeerIndex:
    """Follows the store's peers, and knows their number and when each is due for a check."""

    def __init__(self, store: Store) -> None:
        self.revision = 0
        self.counts: Counter[Proof] = Counter()
        self._store = store
        self._entries: dict[int, _Entry] = {}
        self._aids: list[int] = []  # for drawing samples
        self._due: TimerHeap[int] = TimerHeap(lambda _: None)
        self._retries: TimerHeap[int] = TimerHeap(lambda _: None)
        self._failures: Counter[int] = Counter()
        self._first_expiry: int | None = None
        self._policy = store.policy
        self._unscheduled: list[int] = []  # since the policy has changed

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def first_expiry(self) -> int:
        """Returns when the first descriptor of a pinned peer expires, or 0 if none is pinned."""
        if self._first_expiry is None:
            pinned = (it.expires for it in self._entries.values() if it.proof == "pinned")
            self._first_expiry = min(pinned, default=0)
        return self._first_expiry

    def sample(self, count: int) -> list[int]:
        return random.sample(self._aids, min(count, len(self._aids)))

    def catch_up(self, now: Now) -> bool:
        """Takes in a bounded number of changes, and returns whether those were all."""
        self._follow_policy()
        changes = list(islice(self._store.changes(self.revision, [Peer]), _SLICE))
        for revision, peer, deleted in changes:
            if isinstance(peer, Peer) and deleted:
                self._remove(peer.aid)
            elif isinstance(peer, Peer):
                self._put(peer, now)
            self.revision = revision
        for _ in range(min(_SLICE, len(self._unscheduled))):
            if known := self._store.get(Peer, self._unscheduled.pop()):
                self._schedule(known, now)
        return len(changes) < _SLICE and not self._unscheduled

    def pop_due(self, now: Now, checks: int, retries: int) -> list[int]:
        """Returns peers to check. Those that failed last time have a share of their own."""
        due = self._due.pop_due(now.monotonic, checks)
        return due + self._retries.pop_due(now.monotonic, retries)

    def postpone(self, peer: Peer, now: Now) -> None:
        """Looks at a peer again after the usual interval, although it has not been checked."""
        self._failures.pop(peer.aid, None)
        self._set(self._due, peer, self._policy.keys.refresh_peers, now)

    def retry(self, peer: Peer, now: Now) -> None:
        """Sets the next check of a peer whose last one has failed."""
        if peer.aid in self._entries:
            pause = min(FIRST_RETRY << self._failures[peer.aid], self._policy.keys.refresh_peers)
            self._failures[peer.aid] = min(self._failures[peer.aid] + 1, _MOST_DOUBLINGS)
            self._set(self._retries, peer, pause, now)

    def put_back(self, aid: int, now: Now) -> None:
        """Keeps a peer that is due in the schedule, in case its record cannot be read."""
        if aid in self._entries:
            self._retries.add(aid, now.monotonic + FIRST_RETRY)

    def _schedule(self, peer: Peer, now: Now) -> None:
        interval = self._policy.keys.refresh_peers
        self._set(self._due, peer, interval, now, abs(now.unix - peer.checked))

    def _set(
        self, heap: TimerHeap[int], peer: Peer, interval: float, now: Now, elapsed: float = 0
    ) -> None:
        wait = min(between(_EARLIEST, 1) * interval - elapsed, self._longest_wait(peer, now))
        self._unschedule(peer.aid)
        heap.add(peer.aid, now.monotonic + max(wait, 0))

    def _longest_wait(self, peer: Peer, now: Now) -> float:
        if peer.is_pinned:
            return NEVER
        if peer.proof not in self._policy.peer_proofs:
            return 0
        left = peer.proven_until - now.unix
        is_worth_renewing = peer.proven_until - peer.checked > shortest_proof(self._policy)
        return left - RENEW_AHEAD if is_worth_renewing and left > RENEW_AHEAD else left

    def _follow_policy(self) -> None:
        old = self._policy
        new = self._policy = self._store.policy
        if (old.keys.refresh_peers, old.peer_proofs) != (new.keys.refresh_peers, new.peer_proofs):
            self._unscheduled = self._aids.copy()

    def _put(self, peer: Peer, now: Now) -> None:
        expires = Descriptor.decode(peer.descriptor, verify=False).not_after
        if old := self._entries.get(peer.aid):
            self.counts[old.proof] -= 1
        else:
            self._aids.append(peer.aid)
        place = old.place if old else len(self._aids) - 1
        new = self._entries[peer.aid] = _Entry(place, peer.proof, peer.checked, expires)
        self.counts[peer.proof] += 1
        if old is None or (old.proof, old.expires) != (new.proof, new.expires):
            self._note_expiries(old, new)
        if new != old:
            self._failures.pop(peer.aid, None)
            self._schedule(peer, now)

    def _remove(self, aid: int) -> None:
        if old := self._entries.pop(aid, None):
            if (last := self._aids.pop()) != aid:
                self._aids[old.place] = last
                self._entries[last] = self._entries[last]._replace(place=old.place)
            self.counts[old.proof] -= 1
            self._failures.pop(aid, None)
            self._unschedule(aid)
            self._note_expiries(old, None)

    def _note_expiries(self, old: _Entry | None, new: _Entry | None) -> None:
        if old and old.expires == self._first_expiry:
            self._first_expiry = None
        if new and new.proof == "pinned" and self._first_expiry is not None:
            self._first_expiry = min(self._first_expiry or new.expires, new.expires)

    def _unschedule(self, aid: int) -> None:
        self._due.remove(aid)
        self._retries.remove(aid)
