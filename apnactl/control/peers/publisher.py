"""Keeps this AS's descriptor and checklist in its reverse zone, by dynamic update.

Each machine of an AS may run a publisher, and the last update wins. So that an older descriptor
does not, a machine writes only while it is in touch with the store, and repeats each change once
every update that was sent before the change has arrived.
"""

import asyncio
import time
from typing import Literal, NamedTuple, NoReturn, Self

import dns.exception
from dns.name import Name

from apnactl.base.clock import Now
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.dns import as_records, records
from apnactl.dns.settings import Zone
from apnactl.dns.transport import Client, Server
from apnactl.errors import UserError
from apnactl.runtime.clock import iso, system_now
from apnactl.runtime.daemon import LastError
from apnactl.store.records import OwnChecklist
from apnactl.store.store import Store
from apnactl.wire.claim import Claim
from apnactl.wire.descriptor import Descriptor

# All in seconds.
_TICK = 0.5
_MAX_LAG = 10  # behind the store, of a machine that may write
_REPEAT_AFTER = 30  # longer than that lag and an update's timeout together
_REWRITE_EVERY = 3600
_FIRST_RETRY, _LONGEST_RETRY = 1, 60
_EXPIRY_WARNING = 14 * 86400

_RENEW = "Have the output of `apnactl as proof request` signed, and run `apnactl as proof install`"


class Publication(NamedTuple):
    """What this AS has to publish at one moment."""

    descriptor: Descriptor
    checklist: OwnChecklist | None
    unix: float

    @classmethod
    def of(cls, store: Store, unix: float) -> Self:
        return cls(own_descriptor(store), store.get(OwnChecklist), unix)

    def owner_in(self, zone: str) -> Name:
        try:
            return as_records.owner_in(zone, self.descriptor.aid)
        except dns.exception.DNSException:
            raise UserError(
                f"{zone!r} cannot be the name of a reverse zone",
                "Give one such as 113.0.203.in-addr.arpa",
            ) from None

    @property
    def checklist_state(self) -> Literal["none", "superseded", "expired", "current"]:
        if self.checklist is None:
            return "none"
        if self.checklist.claim != Claim.of(self.descriptor).text:
            return "superseded"
        return "current" if self.unix < self.checklist.expires else "expired"

    @property
    def texts(self) -> list[str]:
        """Returns the records' texts. Peers would refuse this AS for any other checklist."""
        current = self.checklist if self.checklist_state == "current" else None
        return as_records.texts_of(self.descriptor, current.checklist if current else b"")

    @property
    def warnings(self) -> list[str]:
        if self.checklist is None:
            return []
        state, end = self.checklist_state, iso(self.checklist.expires)
        if state == "superseded":
            what = "is about an earlier root key or AS number, so it is left out of the records"
        elif state == "expired":
            what = f"expired at {end}, so it is left out of the records"
        elif self.checklist.expires - self.unix < _EXPIRY_WARNING:
            what = f"expires at {end}"
        else:
            return []
        return [f"this AS's RPKI checklist {what}. {_RENEW}."]


class Publisher:
    def __init__(
        self, store: Store, settings: DiscoverySettings, default_server: Server | None
    ) -> None:
        self._store = store
        self._zone = settings.zone
        self._default_server = default_server
        self._warnings: list[str] = []
        self._read_error, self._write_error = LastError(), LastError()
        self._texts: list[str] = []  # of the latest attempt
        self._due = 0.0  # the monotonic time of the next attempt, if the texts stay the same
        self._retry_after = _FIRST_RETRY
        self._is_repeat = False

    @property
    def problems(self) -> list[str]:
        causes = self._read_error.cause, self._write_error.cause
        return [*filter(None, causes), *self._warnings]

    async def maintain(self) -> NoReturn:
        while True:
            await self.run_once(system_now())
            await asyncio.sleep(_TICK)

    async def run_once(self, now: Now) -> None:
        """Writes the records if they have changed, or if another attempt is due."""
        with self._read_error.recording():
            is_in_touch = time.monotonic() - self._store.in_touch_at < _MAX_LAG
            publication = Publication.of(self._store, now.unix)
            self._warnings = publication.warnings
            if self._zone and is_in_touch:
                await self._write_if_due(self._zone, publication, now.monotonic)

    async def _write_if_due(self, zone: Zone, publication: Publication, monotonic: float) -> None:
        if (texts := publication.texts) != self._texts:
            self._texts, self._retry_after, self._is_repeat = texts, _FIRST_RETRY, False
        elif monotonic < self._due:
            return
        with self._write_error.recording():
            await self._write(zone, publication.owner_in(zone.name), texts)
        if self._write_error.cause:
            self._due = monotonic + self._retry_after
            self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
        else:
            self._due = monotonic + (_REWRITE_EVERY if self._is_repeat else _REPEAT_AFTER)
            self._retry_after, self._is_repeat = _FIRST_RETRY, True

    async def _write(self, zone: Zone, owner: Name, texts: list[str]) -> None:
        server = zone.server.pair if zone.server else self._default_server
        if server is None:
            raise UserError(
                "no server is set for the updates of `discovery.zone`",
                "Give it a `server`, or set `dns.update_server`",
            )
        key = records.read_key(zone.key_file)
        try:
            with Client(server) as client:
                await records.replace(owner, texts, zone.name, key, client)
        except (UserError, OSError) as error:
            cause = error.cause if isinstance(error, UserError) else error.strerror
            raise UserError(
                f"this AS's records in DNS may be out of date, because {cause}",
                "Check `discovery.zone`, the clock, and that the zone's server accepts the key",
            ) from None
