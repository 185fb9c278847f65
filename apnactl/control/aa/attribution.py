"""An access point's accountability agent, which attributes each shutoff to one of its clients.

An upstream provider knows only that an EphID belongs to the access point. It checks the evidence
and reports the result as a notice, a strike or both, which are applied to the client here.
"""

import asyncio
import logging

from msgspec.structs import replace

from apnactl.base.clock import Now, unix_time
from apnactl.client.upstream import Upstream
from apnactl.control.aa import sanctions
from apnactl.control.aa.agent import ShutoffRules
from apnactl.control.aa.blocks import Blocks, Notify
from apnactl.control.ap_provider import ApProvider
from apnactl.crypto.ephid import Kind
from apnactl.runtime.daemon import Background
from apnactl.store.records import Binding, EphidInfo, Expiring, Strike
from apnactl.store.store import Store
from apnactl.wire.blocks import decode_destination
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
        self._rules = ShutoffRules(provider, notify)
        self._blocks = Blocks(provider, notify)
        self._notices = Background()
        self._lock = asyncio.Lock()  # a notice and a strike can be about the same EphID

    def notice_received(self, upstream: Upstream, notice: Notice) -> None:
        """Passes an upstream's notice on to the client, and applies it if it is a shutoff."""
        info = self._store.get(EphidInfo, notice.own_ephid)
        if notice.reason == NoticeReason.DESTINATION:
            ephids = decode_destination(notice.detail)
            if (
                ephids
                and (not info or info.via == upstream.via)
                and len(self._notices) < MAX_WAITING_NOTICES
            ):
                self._notices.start(self._count(info, notice.peer.aid, ephids))
            return
        if info is None or info.via != upstream.via:
            return
        if notice.reason not in (NoticeReason.REVOKED, NoticeReason.PAIR_BLOCKED):
            self._notify(info.hid, notice, self._provider.now())
        elif len(self._notices) < MAX_WAITING_NOTICES:
            self._notices.start(self._apply_notice(notice))

    async def strike_received(self, upstream: Upstream, ephid: bytes, aid: int) -> None:
        """Charges a client with a strike that the upstream has listed against the access point.

        It also revokes the EphID if that can still send, because the notice may have been lost.
        """
        async with self._lock:
            now, info = self._provider.now(), self._store.get(EphidInfo, ephid)
            if info is None or info.struck or info.aid != upstream.aid:
                return
            if info.kind in (Kind.DATA, Kind.ONETIME) and now.unix < info.expires:
                notice = Notice(NoticeReason.REVOKED, ephid, Address(aid, ANY_EPHID))
                await self._shut_off(info, notice, now)
            else:
                name, by = self._client_of(info), dotted(aid)
                log.warning("EphID %s of client %r was blamed by AS %s", ephid.hex(), name, by)
            await self._strike(info, aid, now)

    async def _count(
        self, info: EphidInfo | None, aid: int, named: list[tuple[bytes, int]]
    ) -> None:
        """Counts a destination's shutoff against a client, or only learns of its further EphIDs."""
        async with self._lock:
            unix = self._provider.now().unix
            ephids = [Expiring(ephid, unix_time(expires, unix)) for ephid, expires in named]
            if info and (name := self._client_of(info)):
                await self._blocks.count(name, info.ephid, aid, ephids)
            else:
                await self._blocks.link(aid, ephids)

    async def _apply_notice(self, notice: Notice) -> None:
        async with self._lock:
            now, info = self._provider.now(), self._store.require(EphidInfo, notice.own_ephid)
            await self._shut_off(info, notice, now)  # first, as a sanction may cut the client off
            aid, name = notice.peer.aid, self._client_of(info)
            if not aid or info.struck:
                return
            # Only the upstream has seen the evidence against a server, so its strike decides.
            if self._rules.earns_strike(info.kind, name, aid, now, is_unprovoked=False):
                await self._strike(info, aid, now)

    async def _shut_off(self, info: EphidInfo, notice: Notice, now: Now) -> None:
        aid = notice.peer.aid
        if await self._rules.apply(notice, info.hid, info.expires, aid, now):
            name = self._client_of(info)
            by = f"a peer in AS {dotted(aid)}" if aid else "the provider"
            log.warning("EphID %s of client %r was shut off by %s", info.ephid.hex(), name, by)

    async def _strike(self, info: EphidInfo, aid: int, now: Now) -> None:
        name = self._client_of(info)

        def write(store: Store) -> None:
            store.put(replace(info, struck=True))
            if name:
                sanctions.strike(store, name, Strike(info.ephid, aid, int(now.unix)))

        await self._provider.writer.commit(write)
        self._provider.sync_maps(info)  # a sanction may have suspended the client

    def _client_of(self, info: EphidInfo) -> str | None:
        binding = self._store.get(Binding, info.hid)
        return binding.subscriber if binding else None
