"""Lasting blocks, which refuse a subscriber's new calls to a server that keeps shutting it off.

Only the source's provider can tell that two EphIDs are one sender, so it does the counting, and
nothing that it answers depends on the count. A block covers only INITs, and an open flow gets a
pass for those, so that the destination cannot watch the subscriber's other flows end together.

An AS cannot tell an access point's clients apart. So it passes each shutoff on for the access point
to count, and blocks the access point as a whole only after many more.
"""

import logging
from collections.abc import Callable, Sequence

from apnactl.base.clock import Now, wire_time
from apnactl.base.rate_limit import RateLimiter
from apnactl.control.aa import tallies
from apnactl.control.metrics import SANCTIONS
from apnactl.control.provider import Provider
from apnactl.runtime.clock import iso
from apnactl.store.records import Destination, Expiring, Host, Subscriber, Tally
from apnactl.wire.blocks import Blocked, encode_destination
from apnactl.wire.control import Notice, NoticeReason
from apnactl.wire.packet import Address, dotted
from apnactl.wire.shutoff import ANY_EPHID

log = logging.getLogger(__name__)

# Each is a rate per second and a burst.
REFUSALS_PER_HOST = (50, 200)  # that it is told of
# Of one subscriber in one AS. It is more than a server there can publish, so that an accomplice
# cannot use it up for the others.
NEW_TALLIES = (0.1, 256)

Notify = Callable[[int, Notice, Now], None]


class Blocks:
    def __init__(self, provider: Provider, notify: Notify) -> None:
        self._provider = provider
        self._store = provider.store
        self._notify = notify
        self._refusals = RateLimiter(*REFUSALS_PER_HOST)
        self._new_tallies = RateLimiter(*NEW_TALLIES)

    async def count(self, name: str, source: bytes, aid: int, ephids: Sequence[Expiring]) -> None:
        """Counts a destination's shutoff of a subscriber's EphID, which may start a block."""
        monotonic, unix = self._provider.now()
        is_known = any(tallies.of(self._store, name, Address(aid, it.ephid)) for it in ephids)
        if not (is_known or self._new_tallies.take((name, aid), monotonic)):
            return
        counted = await self._provider.writer.commit(tallies.count, name, source, aid, ephids, unix)
        if counted is None:
            return
        tally, destination, starts_block = counted
        self._provider.sync_maps(tally)
        if name in destination.access_points:
            self._tell_access_point(name, source, destination)
        if starts_block:
            SANCTIONS.labels("block").inc()
            until = iso(tally.until)
            log.warning("%r may not call a server in AS %s until %s", name, dotted(aid), until)
            if hid := self._hid_of(name):
                self._tell_of_block(hid, source, Address(aid, ephids[-1].ephid), tally)

    async def link(self, aid: int, ephids: Sequence[Expiring]) -> None:
        """Extends a destination, and every block on it, to further EphIDs of the same holder."""
        if not any(tallies.destination_of(self._store, Address(aid, it.ephid)) for it in ephids):
            return
        unix = self._provider.now().unix
        if destination := await self._provider.writer.commit(tallies.link, aid, ephids, unix):
            self._provider.sync_maps(destination)
            for name in destination.access_points:
                self._tell_access_point(name, ANY_EPHID, destination)

    def refuse(self, hid: int, source: bytes, called: Address) -> bool:
        """Returns whether a block stops this INIT, and if so tells its host."""
        host, now = self._store.get(Host, hid), self._provider.now()
        tally = (
            tallies.running_block(self._store, host.subscriber, called, now.unix) if host else None
        )
        if tally is None or source in dict(tally.passes):
            return False
        if self._refusals.take(hid, now.monotonic):
            self._tell_of_block(hid, source, called, tally)
        return True

    def announce_lift(self, name: str, aid: int, destination: str) -> None:
        """Tells a subscriber's host that the operator has lifted a block."""
        tally, hid = (
            self._store.get(Tally, name, aid, bytes.fromhex(destination)),
            self._hid_of(name),
        )
        if tally and hid:
            self._tell_of_block(hid, ANY_EPHID, Address(aid, tally.destination), tally)

    def _tell_of_block(self, hid: int, source: bytes, called: Address, tally: Tally) -> None:
        destination = self._store.get(Destination, tally.aid, tally.destination)
        ephids = [it.ephid for it in destination.ephids] if destination else []
        detail = Blocked(wire_time(tally.until), ephids).encode()
        notice = Notice(NoticeReason.BLOCKED, source, called, detail)
        self._notify(hid, notice, self._provider.now())

    def _tell_access_point(self, name: str, source: bytes, destination: Destination) -> None:
        detail = encode_destination((ephid, wire_time(end)) for ephid, end in destination.ephids)
        notice = Notice(
            NoticeReason.DESTINATION, source, Address(destination.aid, ANY_EPHID), detail
        )
        if hid := self._hid_of(name):
            self._notify(hid, notice, self._provider.now())

    def _hid_of(self, name: str) -> int | None:
        subscriber = self._store.get(Subscriber, name)
        return subscriber.hid if subscriber else None
