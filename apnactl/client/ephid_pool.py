"""Pools of EphIDs that are fetched ahead, so that a new flow seldom waits for the MS."""

import asyncio
import contextlib
import math
import secrets
from collections.abc import Awaitable, Callable
from typing import Generic, NamedTuple, NoReturn, TypeVar

from apnactl.base.clock import NEVER, Now, seconds_until
from apnactl.base.limits import CONNECT_TIMEOUT, EXPIRY_STEP
from apnactl.client.control_client import ControlClient, OverQuotaError
from apnactl.crypto.ephid import Kind
from apnactl.errors import UserError
from apnactl.runtime.backoff import Backoff
from apnactl.transport.identity import Identity
from apnactl.transport.onetime import OneTimeEphid
from apnactl.wire.control import MAX_BARE_COUNT, MAX_ISSUE_COUNT, Lifetime

_USABLE_FRACTION = 2 / 3  # of its life, after which an unused EphID is discarded
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_CURRENT_FOR_AT_LEAST = 0.1  # seconds, so that the flows which waited for a batch get it

T = TypeVar("T", Identity, OneTimeEphid)


class EphidPool(Generic[T]):
    """Keeps more than `refill_at` spare EphIDs, and calls `on_refill` after each fetch."""

    def __init__(
        self,
        now: Callable[[], Now],
        fetch: Callable[[], Awaitable[list[T]]],
        refill_at: int,
        on_refill: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem: str | None = None
        self._on_refill = on_refill
        self._cause = ""
        self._now = now
        self._fetch: Callable[[], Awaitable[list[T]]] = fetch
        self._refill_at = refill_at
        self._spares: list[tuple[T, float]] = []  # with when each goes stale
        self._first_stale = NEVER
        self._running_low = asyncio.Event()
        self._refilled = asyncio.Condition()
        self._backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)

    def __len__(self) -> int:
        return len(self._spares)

    def take(self) -> T | None:
        """Removes a random spare, so that the order of use does not reveal the order of issue."""
        self._discard_stale()
        if len(self._spares) - 1 <= self._refill_at:
            self._running_low.set()
        if not self._spares:
            return None
        spare, _ = self._spares.pop(secrets.randbelow(len(self._spares)))
        return spare

    async def acquire(self) -> T:
        """Takes a spare, and waits for one if the pool is empty."""
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT), self._refilled:
                while (spare := self.take()) is None:
                    await self._refilled.wait()
                return spare
        except TimeoutError:
            cause = f"no EphID became available within {CONNECT_TIMEOUT:.0f} s"
            raise UserError(
                f"{cause}: {self._cause}" if self.problem else cause, "See `apnactl host status`"
            ) from None

    def discard(self, ephid: bytes | None = None) -> None:
        """Drops one EphID from the pool, or with None all of them."""
        self._spares = [
            it for it in self._spares if ephid not in (None, it[0].sender.address.ephid)
        ]
        self._running_low.set()

    async def refill(self) -> None:
        self._discard_stale()
        while self._needs_fetch():
            asked = self._now()
            issued = await self._fetch()
            self._add(issued, asked)
            self.problem = None
            self._backoff.reset()
            self._on_refill()
            async with self._refilled:
                self._refilled.notify(len(self._spares))

    async def maintain(self) -> NoReturn:
        """Refills the pool whenever it runs low or its spares go stale, and backs off on errors."""
        while True:
            try:
                await self.refill()
            except UserError as error:
                await self._note_failure(error)
                await self._backoff.wait()
                continue
            self._running_low.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._first_stale - self._now().monotonic):
                    await self._running_low.wait()

    def _needs_fetch(self) -> bool:
        return len(self._spares) <= self._refill_at

    def _add(self, issued: list[T], asked: Now) -> None:
        now = self._now()
        stale_at = now.monotonic + seconds_until(issued[0].expires, now.unix) * _USABLE_FRACTION
        self._spares += [(spare, stale_at) for spare in issued]
        self._first_stale = min(self._first_stale, stale_at)

    async def _note_failure(self, error: UserError) -> None:
        self.problem, self._cause = str(error), error.cause

    def _discard_stale(self) -> None:
        now = self._now().monotonic
        if now >= self._first_stale:
            self._spares = [spare for spare in self._spares if now < spare[1]]
            self._first_stale = min((stale_at for _, stale_at in self._spares), default=NEVER)


class CertifiedPool(EphidPool[Identity]):
    """Gives out only certificates with the expiry and the key set that the MS would give now.

    A peer reads both, so an older spare would tell it when this host last fetched. A host does not
    know its AS's policy, only that the rounded expiry changes on a whole minute, or on a fraction
    of one that shows in the expiries. So the first flow after such a moment waits for one batch,
    which confirms the spares or replaces them. A host that opens no flow asks nothing for this.

    While the MS is out of service, the spares are used as they are.
    """

    def __init__(
        self, now: Callable[[], Now], fetch: Callable[[], Awaitable[list[Identity]]], refill_at: int
    ) -> None:
        super().__init__(now, fetch, refill_at)
        self._step = EXPIRY_STEP
        self._current_until = -NEVER
        self._is_awaited = False
        self._fetches = 0  # since the last demand

    async def refill(self) -> None:
        self._fetches = 0
        await super().refill()

    def take(self) -> Identity | None:
        self._fetches = 0
        if self._now().monotonic < self._current_until:
            return super().take()
        self._is_awaited = True
        self._running_low.set()
        return None

    def _needs_fetch(self) -> bool:
        """On a slow path the expiry can change before the pool is full, again and again."""
        has_tried_enough = self._fetches * MAX_ISSUE_COUNT > self._refill_at
        return self._is_awaited or (super()._needs_fetch() and not has_tried_enough)

    def _add(self, issued: list[Identity], asked: Now) -> None:
        shown = _shown_by(issued[0])
        self._fetches += 1
        self._spares = [it for it in self._spares if _shown_by(it[0]) == shown]
        super()._add(issued, asked)
        self._step = math.gcd(self._step, issued[0].expires)
        next_step = asked.monotonic + -asked.unix % self._step
        self._current_until = max(next_step, self._now().monotonic + _CURRENT_FOR_AT_LEAST)
        self._is_awaited = False

    async def _note_failure(self, error: UserError) -> None:
        await super()._note_failure(error)
        if not isinstance(error, OverQuotaError):  # which would single this host out
            self._current_until, self._is_awaited = NEVER, True  # until the MS is back
            async with self._refilled:
                self._refilled.notify(len(self._spares))


def _shown_by(identity: Identity) -> tuple[int, int]:
    return identity.expires, identity.certificate.key_id


class EphidPools(NamedTuple):
    data: EphidPool[Identity]
    onetime: EphidPool[OneTimeEphid] | None

    @property
    def all(self) -> list[EphidPool[Identity] | EphidPool[OneTimeEphid]]:
        return [pool for pool in (self.data, self.onetime) if pool is not None]


def pools_for(
    control_client: ControlClient,
    lifetime: Lifetime,
    *,
    per_packet: bool,
    on_onetime_refill: Callable[[], None],
) -> EphidPools:
    async def fetch() -> list[Identity]:
        issued = await control_client.issue(Kind.DATA, lifetime, MAX_ISSUE_COUNT)
        return list(map(control_client.identity, issued))

    data = CertifiedPool(control_client.now, fetch, refill_at=5 * MAX_ISSUE_COUNT)
    if not per_packet:
        return EphidPools(data, None)
    onetime = EphidPool(
        control_client.now, control_client.issue_bare, 15 * MAX_BARE_COUNT, on_onetime_refill
    )
    return EphidPools(data, onetime)
