"""EphIDs fetched ahead, so that a new flow need not wait for the MS."""

import asyncio
import contextlib
import secrets
from typing import NamedTuple, NoReturn

from apnactl.errors import UserError
from apnactl.host.membership import Membership
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.control import MAX_ISSUE_COUNT, Lifetime
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Identity
from apnactl.protocol.limits import CONNECT_TIMEOUT

SIZE = 36
_USABLE_PART = 2 / 3  # of its life, after which an unused EphID is discarded
_PAUSE_AFTER_FAILURE = 0.25


class _Spare(NamedTuple):
    identity: Identity
    stale_at: float


class EphidPool:
    def __init__(self, membership: Membership) -> None:
        self.problem: str | None = None
        self._membership = membership
        self._spares: list[_Spare] = []
        self._taken = asyncio.Event()
        self._stocked = asyncio.Condition()

    def __len__(self) -> int:
        return len(self._spares)

    def take(self) -> Identity | None:
        """At random, so that the order of use does not show the order of issue."""
        self._discard_stale()
        self._taken.set()
        if not self._spares:
            return None
        return self._spares.pop(secrets.randbelow(len(self._spares))).identity

    async def acquire(self) -> Identity:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT), self._stocked:
                while (identity := self.take()) is None:
                    await self._stocked.wait()
                return identity
        except TimeoutError:
            raise UserError("no EphID is to be had", "See `apnactl host status`") from None

    def discard(self, ephid: bytes | None = None) -> None:
        """One EphID, or all."""
        self._spares = [s for s in self._spares if ephid not in (None, s.identity.address.ephid)]
        self._taken.set()

    async def refill(self) -> None:
        self._discard_stale()
        while len(self._spares) + MAX_ISSUE_COUNT <= SIZE:
            issued = await self._membership.issue(Kind.DATA, Lifetime.SHORT, MAX_ISSUE_COUNT)
            now = self._membership.now()
            for credential in issued:
                life = seconds_until(credential.certificate.expires, now.unix)
                stale_at = now.monotonic + life * _USABLE_PART
                self._spares.append(_Spare(self._membership.identity(credential), stale_at))
            self.problem = None
            async with self._stocked:
                self._stocked.notify(len(issued))

    async def maintain(self) -> NoReturn:
        while True:
            try:
                await self.refill()
            except UserError as error:
                self.problem = str(error)
                await asyncio.sleep(_PAUSE_AFTER_FAILURE)
                continue
            self._taken.clear()
            first_stale = min(spare.stale_at for spare in self._spares)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(first_stale - self._membership.now().monotonic):
                    await self._taken.wait()

    def _discard_stale(self) -> None:
        now = self._membership.now().monotonic
        self._spares = [spare for spare in self._spares if now < spare.stale_at]
