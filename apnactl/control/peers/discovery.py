"""Finds the keys of an AS when they are needed, and keeps what it finds in the store."""

import asyncio
import logging
from collections.abc import Callable, Hashable

from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.base.ttl_cache import TtlCache
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.metrics import DISCOVERIES
from apnactl.control.peers import discovered
from apnactl.control.peers.budgets import ALLOWANCES, Budget, Trigger
from apnactl.control.peers.discovered import NotAdmittedError
from apnactl.control.peers.examiner import Examiner
from apnactl.control.peers.index import PeerIndex
from apnactl.control.peers.proofs import Proven, Refuted
from apnactl.control.provider import Provider
from apnactl.errors import UserError
from apnactl.store.records import BlockedAs, Peer
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

PAUSE = 5.0  # seconds between two look-ups of one AID
USE_NOTED_EVERY = 3600  # seconds, which is also how often a host asks about a peer that it uses
# Each is a rate per second and a burst. Strangers must not be able to flood the audit log.
REFUSALS_PER_BLOCK = (1 / 3600, 16)
REFUSALS = (1 / 60, 100)
CHANGES_PER_BLOCK = (1 / 600, 64)

_UNICAST_OCTETS = set(range(1, 224)) - {127}
_ROUTER_MARK_LAG = 64  # seconds
_MAX_PAUSED = 16384
_IDLE_AFTER = 3 * USE_NOTED_EVERY
_UNUSED_AFTER = 60  # seconds, for a peer that has never been used
_EVICTION_SAMPLE = 64


class Discovery:
    def __init__(
        self,
        provider: Provider,
        index: PeerIndex,
        examiner: Examiner,
        capacity: int,
        last_sent_to: Callable[[int], int],
    ) -> None:
        self._provider = provider
        self._store = provider.store
        self._index = index
        self._examiner = examiner
        self._capacity = capacity
        self._last_sent_to = last_sent_to
        self._budgets = {trigger: Budget(it) for trigger, it in ALLOWANCES.items()}
        self._attempts: dict[int, asyncio.Task[None]] = {}
        self._paused: TtlCache[bool] = TtlCache(_MAX_PAUSED, PAUSE)
        self._refusals_per_block = RateLimiter(*REFUSALS_PER_BLOCK)
        self._refusals = RateLimiter(*REFUSALS)
        self._changes = RateLimiter(*CHANGES_PER_BLOCK)
        self.guards: Guards = {f"discovery_{name}": it for name, it in self._budgets.items()}

    def close(self) -> None:
        for attempt in self._attempts.values():
            attempt.cancel()

    def look_up(
        self, aid: int, trigger: Trigger, requester: Hashable = None
    ) -> asyncio.Task[None] | None:
        """Starts a look-up, or joins the one that is under way.

        Returns None if no look-up could change anything, or if there is no budget for it.
        """
        if attempt := self._attempts.get(aid):
            return attempt
        if trigger is not Trigger.REFRESH and not self.may_look_up(aid):
            return None
        if trigger is Trigger.PACKET and self._is_full and not self._store.get(Peer, aid):
            return None  # it would be refused, and the pause after that would hold up the hosts
        if not self._budgets[trigger].take(requester, self._provider.now().monotonic):
            return None

        def finish(_: object) -> None:
            del self._attempts[aid]
            self._budgets[trigger].release(requester)
            self._paused.add(aid, True, self._provider.now().monotonic, trigger)

        attempt = self._attempts[aid] = asyncio.create_task(self._attempt(aid, trigger))
        attempt.add_done_callback(finish)
        return attempt

    async def check(self, aid: int) -> None:
        """Checks a peer's proof, which a look-up that is under way may not do."""
        if under_way := self._attempts.get(aid):
            await asyncio.wait([under_way])
        if attempt := self.look_up(aid, Trigger.REFRESH):
            await asyncio.shield(attempt)

    def may_look_up(self, aid: int) -> bool:
        """Says whether a look-up could change anything now."""
        if self._paused.get(aid, self._provider.now().monotonic):
            return False
        peer = self._store.get(Peer, aid)
        return bool(
            self._store.policy.peer_proofs
            and aid >> 24 in _UNICAST_OCTETS
            and aid != own_descriptor(self._store).aid
            and not (peer and peer.is_pinned)
            and not self._store.get(BlockedAs, "aid", aid)
        )

    def last_use(self, peer: Peer) -> int:
        """Returns when this router last sent to a peer, or a host of any machine asked about it."""
        sent, unix = self._last_sent_to(peer.aid), int(self._provider.now().unix)
        return max(peer.used, min(sent + _ROUTER_MARK_LAG, unix) if sent else 0)

    async def drop(self, peer: Peer, why: str) -> None:
        if await self._provider.writer.commit(
            discovered.drop, peer, why, self._provider.now().unix
        ):
            self._provider.sync_maps(peer)
            log.info("AS %s is no longer trusted: %s", dotted(peer.aid), why)

    @property
    def _is_full(self) -> bool:
        return len(self._index) >= self._capacity

    async def _attempt(self, aid: int, trigger: Trigger) -> None:
        try:
            outcome = await self._decide(aid, trigger)
        except UserError as error:
            outcome = "undecided"
            self._note_doubt(aid, error.cause)
        DISCOVERIES.labels(outcome).inc()

    async def _decide(self, aid: int, trigger: Trigger) -> str:
        before, accepted = self._store.get(Peer, aid), self._store.policy.peer_proofs
        if before and before.is_pinned:
            return "unchanged"
        unix = self._provider.now().unix
        known = before if before and before.is_proven(accepted, unix) else None
        records, finding = await self._examiner.examine(
            aid,
            known,
            accepted,
            unix,
            self._budgets[trigger].validations,
            only_if_changed=trigger is not Trigger.REFRESH,
        )
        if isinstance(finding, Proven):
            try:
                await self._admit(finding, before, trigger)
            except NotAdmittedError as error:
                await self._refuse(aid, error.cause)
                return "refused"
            return "proven"
        if finding is None:
            return "unchanged" if known else "absent"
        if known and isinstance(finding, Refuted):
            await self.drop(known, finding.cause)
        elif known:
            self._note_doubt(aid, finding.cause)
            return "in_grace"
        elif records.descriptor:
            await self._refuse(aid, finding.cause)
        elif trigger is Trigger.HOST:  # the others' AIDs may be made up
            self._note_doubt(aid, finding.cause)
        return "refused" if isinstance(finding, Refuted) else "undecided"

    async def _admit(self, proven: Proven, before: Peer | None, trigger: Trigger) -> None:
        aid, now = proven.descriptor.aid, self._provider.now()
        is_news = not before or before.descriptor != proven.descriptor.encoded
        is_limited = is_news and trigger is not Trigger.REFRESH
        if is_limited and self._changes.available(aid >> 8, now.monotonic) < 1:
            raise NotAdmittedError("the ASes of its /24 change too often", "Wait")
        if before is None and self._is_full:
            discovered.require_admissible(self._store, aid, proven.descriptor.asn)
            await self._make_room(trigger)
        peer = await self._provider.writer.commit(discovered.admit, proven, before, now.unix)
        if peer:
            if is_limited:  # only now, since anyone can have a refused AS looked up again
                self._changes.charge(aid >> 8, now.monotonic, 1)
            self._provider.sync_maps(peer)
            self._index.catch_up(self._provider.now())
            if is_news:
                serial, proof = proven.descriptor.serial, proven.proof.upper()
                log.info("%s proves the key of AS %s, with serial %d", proof, dotted(aid), serial)

    async def _make_room(self, trigger: Trigger) -> None:
        """Evicts an idle peer from a full table, but never for a packet that may be forged."""
        unix = self._provider.now().unix
        for aid in self._index.sample(0 if trigger is Trigger.PACKET else _EVICTION_SAMPLE):
            if (peer := self._store.get(Peer, aid)) and not peer.is_pinned:
                used = self.last_use(peer)
                if unix > (used + _IDLE_AFTER if used else peer.found + _UNUSED_AFTER):
                    await self.drop(peer, "it is idle, and the table of peers is full")
                    return
        raise NotAdmittedError("the table of peers is full", "Raise `tables.peers`")

    async def _refuse(self, aid: int, why: str) -> None:
        now = self._provider.now()
        if self._refusals_per_block.take(aid >> 8, now.monotonic) and self._refusals.take(
            "audited", now.monotonic
        ):
            log.warning("AS %s is refused: %s", dotted(aid), why)
            await self._provider.writer.commit(discovered.refuse, aid, why, now.unix)

    def _note_doubt(self, aid: int, why: str) -> None:
        if self._refusals.take("logged", self._provider.now().monotonic):
            log.warning("cannot check the proof of AS %s: %s", dotted(aid), why)
