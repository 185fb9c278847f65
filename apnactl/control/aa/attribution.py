"""A supplier knows only that an EphID is ours. This passes the blame on to the client."""

import asyncio
import logging
from typing import Literal

from msgspec.structs import replace

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.client.upstream import Upstream
from apnactl.control.aa import sanctions
from apnactl.control.aa.agent import ONETIME_STRIKES, Notify
from apnactl.control.ap_provider import ApProvider
from apnactl.control.metrics import SHUTOFFS
from apnactl.crypto.ephid import Kind
from apnactl.runtime.daemon import Background
from apnactl.store.records import Binding, BlockedPair, EphidInfo, Revocation, Strike
from apnactl.store.store import Store
from apnactl.wire.control import Notice, NoticeReason
from apnactl.wire.packet import Address, dotted
from apnactl.wire.shutoff import ANY_EPHID

log = logging.getLogger(__name__)

MAX_WAITING_NOTICES = 1024


class ShutoffAttribution:
    def __init__(self, provider: ApProvider, notify: Notify) -> None:
        self._provider = provider
        self._store = provider.store
        self._notify = notify
        self._onetime_strikes = RateLimiter(*ONETIME_STRIKES)
        self._notices = Background()
        self._in_turn = asyncio.Lock()  # a notice and a strike can be about the same EphID

    def take_notice(self, supplier: Upstream, notice: Notice) -> None:
        listed = self._store.get(EphidInfo, notice.own_ephid)
        if listed is None or listed.via != supplier.via:
            return
        if notice.reason not in (NoticeReason.REVOKED, NoticeReason.PAIR_BLOCKED):
            self._notify(listed.hid, notice, self._provider.now())
        elif len(self._notices) < MAX_WAITING_NOTICES:
            self._notices.start(self._take_shutoff(notice))

    async def take_strike(self, supplier: Upstream, ephid: bytes, aid: int) -> None:
        """A notice can be lost, and not every strike has one. Yet each must be some client's."""
        async with self._in_turn:
            now, listed = self._provider.now(), self._store.get(EphidInfo, ephid)
            if listed is None or listed.struck or listed.aid != supplier.aid:
                return
            if listed.kind in (Kind.DATA, Kind.ONETIME) and now.unix < listed.expires:
                notice = Notice(NoticeReason.REVOKED, ephid, Address(aid, ANY_EPHID))
                await self._shut_off(listed, notice, now)
            else:
                name, by = self._client_of(listed), dotted(aid)
                log.warning("EphID %s of client %r was blamed by AS %s", ephid.hex(), name, by)
            await self._strike(listed, aid, now)
            self._provider.sync_maps(listed)

    async def _take_shutoff(self, notice: Notice) -> None:
        async with self._in_turn:
            now, listed = self._provider.now(), self._store.require(EphidInfo, notice.own_ephid)
            await self._shut_off(listed, notice, now)  # first, as a sanction may cut the client off
            aid = notice.peer.aid
            if aid and not listed.struck and self._earns_strike(listed, aid, now):
                await self._strike(listed, aid, now)
            self._provider.sync_maps(listed)

    async def _shut_off(self, listed: EphidInfo, notice: Notice, now: Now) -> None:
        ephid, peer, time = listed.ephid, notice.peer, int(now.unix)
        record: Revocation | BlockedPair
        if notice.reason == NoticeReason.REVOKED:
            cause: Literal["shutoff", "operator"] = "shutoff" if peer.aid else "operator"
            record = Revocation(ephid, listed.hid, listed.expires, time, cause, peer.aid or None)
        else:
            record = BlockedPair(ephid, *peer, listed.expires, time)
        known = self._store.get(type(record), *record.key_fields)
        if known and not (isinstance(known, Revocation) and known.cause == "host"):
            return  # notices are repeated
        await self._provider.writer.commit(Store.put, record)
        self._notify(listed.hid, notice, now)
        by = f"a peer in AS {dotted(peer.aid)}" if peer.aid else "the provider"
        log.warning(
            "EphID %s of client %r was shut off by %s", ephid.hex(), self._client_of(listed), by
        )
        SHUTOFFS.labels(NoticeReason(notice.reason).name.lower()).inc()

    def _earns_strike(self, listed: EphidInfo, aid: int, now: Now) -> bool:
        """Only the supplier has seen the evidence against a server, so that waits for its word."""
        if listed.kind is Kind.ONETIME:
            return self._onetime_strikes.take((self._client_of(listed), aid), now.monotonic)
        return listed.kind is Kind.DATA

    async def _strike(self, listed: EphidInfo, aid: int, now: Now) -> None:
        name = self._client_of(listed)

        def write(store: Store) -> None:
            store.put(replace(listed, struck=True))
            if name:
                sanctions.strike(store, name, Strike(listed.ephid, aid, int(now.unix)))

        await self._provider.writer.commit(write)

    def _client_of(self, listed: EphidInfo) -> str | None:
        binding = self._store.get(Binding, listed.hid)
        return binding.subscriber if binding else None
