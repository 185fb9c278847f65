"""Prepares both ASes for a host's call: ours learns the other's keys, and the other learns ours."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Hashable

from cachetools import TLRUCache

from apnactl.control.answers import TryLaterError
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import discovered, trust
from apnactl.control.peers.budgets import Trigger
from apnactl.control.peers.discovery import USE_NOTED_EVERY, Discovery
from apnactl.control.provider import Provider
from apnactl.router.tables.peering import address_of
from apnactl.runtime.clock import monotonic
from apnactl.runtime.daemon import Background
from apnactl.store.records import Peer
from apnactl.wire.control import RetryReason

INTRODUCED_FOR = 3600  # seconds
INTRODUCTION_RETRY = 60  # seconds

_MAX_INTRODUCED = 16384
_ROUTERS_TIMEOUT = 0.5  # seconds
_READY_WITHIN = 2.0  # seconds; after that the host goes ahead, and relies on its retransmissions


class Calls:
    def __init__(
        self,
        provider: Provider,
        discovery: Discovery,
        introduce: Callable[[int, int], Awaitable[bool]],
    ) -> None:
        """`introduce` takes this AS's AID and the other's address."""
        self._provider = provider
        self._store = provider.store
        self._discovery = discovery
        self._introduce = introduce
        self._preparing: dict[int, asyncio.Task[None]] = {}
        self._background = Background()
        self._noting: set[int] = set()
        # For how long each peer needs no introduction, by its AID and our descriptor's serial.
        self._introduced: TLRUCache[tuple[int, int], int] = TLRUCache(
            _MAX_INTRODUCED, lambda _, seconds, now: now + seconds, monotonic
        )

    def close(self) -> None:
        self._background.cancel()

    def prepare(self, aid: int, host: Hashable) -> asyncio.Task[None] | None:
        """Returns what a host that wants to call the AS must wait for, or None if it need not.

        Raises TryLaterError if the host has too many look-ups under way.
        """
        if preparing := self._preparing.get(aid):
            return preparing
        if trust.descriptor_of(self._store, aid):
            if (peer := self._store.get(Peer, aid)) and not peer.is_pinned:
                self._keep_current(peer)
            return None
        if (attempt := self._discovery.look_up(aid, Trigger.HOST, host)) is None:
            if self._discovery.may_look_up(aid):
                raise TryLaterError(RetryReason.DISCOVERY)
            return None
        preparing = self._preparing[aid] = self._background.start(self._meet(aid, attempt))
        preparing.add_done_callback(lambda _: self._preparing.pop(aid))
        return preparing

    async def accept(self, aid: int, network: Hashable) -> None:
        """Returns when every router is ready for an AS that has introduced itself."""
        if attempt := self._discovery.look_up(aid, Trigger.INTRODUCTION, network):
            await asyncio.shield(attempt)
            await self._until_routers_know(aid)

    def note_unknown_key(self, aid: int) -> None:
        """Acts on a packet whose source AID, which may be forged, has no such key in the router."""
        self.install(aid)
        self._discovery.look_up(aid, Trigger.PACKET)

    def install(self, aid: int) -> None:
        """Puts a known peer into the router now, though thousands may be waiting for their turn."""
        if peer := self._store.get(Peer, aid):
            self._provider.sync_maps(peer)

    def _keep_current(self, peer: Peer) -> None:
        """A host asks again when it meets a key that it lacks, so the peer may have new ones."""
        if attempt := self._discovery.look_up(peer.aid, Trigger.RECHECK):
            self._background.start(self._introduce_after(peer.aid, attempt))
        if self._provider.now().unix > peer.used + USE_NOTED_EVERY and peer.aid not in self._noting:
            self._noting.add(peer.aid)
            self._background.start(self._note_use(peer.aid))

    async def _note_use(self, aid: int) -> None:
        try:
            await self._provider.writer.commit(discovered.note_use, aid, self._provider.now().unix)
        finally:
            self._noting.discard(aid)

    async def _meet(self, aid: int, attempt: Awaitable[object]) -> None:
        deadline = monotonic() + _READY_WITHIN
        await asyncio.shield(attempt)
        if trust.descriptor_of(self._store, aid):
            self._introduced.pop((aid, own_descriptor(self._store).serial), None)
            steps = self._introduce_to(aid), self._until_routers_know(aid), self._note_use(aid)
            await asyncio.wait(
                list(map(self._background.start, steps)), timeout=max(deadline - monotonic(), 0)
            )

    async def _until_routers_know(self, aid: int) -> None:
        if trust.descriptor_of(self._store, aid):
            with contextlib.suppress(TryLaterError):
                await self._provider.wait_for_routers(_ROUTERS_TIMEOUT)

    async def _introduce_after(self, aid: int, attempt: Awaitable[object]) -> None:
        await asyncio.shield(attempt)
        await self._introduce_to(aid)

    async def _introduce_to(self, aid: int) -> None:
        own, peer = own_descriptor(self._store), trust.descriptor_of(self._store, aid)
        if peer and (aid, own.serial) not in self._introduced:
            self._introduced[aid, own.serial] = INTRODUCTION_RETRY
            if await self._introduce(own.aid, address_of(own, peer)):
                self._introduced[aid, own.serial] = INTRODUCED_FOR
