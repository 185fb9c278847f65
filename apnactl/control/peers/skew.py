"""Comparing this machine's clock with those of its peers.

Routers drop packets whose time is a few seconds off. So a peer's AA that answers us agrees with our
clock. A packet that is dropped for its time, with a peer's hop tag on it, shows that peer's clock,
unless it is a replay. We then call that peer, which tells the two apart and shows it our clock too.
"""

import asyncio
import random
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple

from apnactl.base.clock import NEVER, Now
from apnactl.control.trusted_time import TrustedClock
from apnactl.errors import UserError
from apnactl.runtime.clock import system_now
from apnactl.runtime.daemon import Background
from apnactl.wire.packet import dotted

_SMALLEST_SKEW = 2.0
_PEERS_AT_ONCE = 3
_PROBE_TIMEOUT = 1.5
_PROBE_EVERY = 3.0  # a peer that seems skewed
_LONGEST_PAUSE = 60.0  # between searches for a peer that agrees
_FORGOTTEN_AFTER = 30.0
_PEERS_NAMED = 3


class _Sighting(NamedTuple):
    lead: float  # of the peer's clock
    monotonic: float


class SkewWatch:
    def __init__(
        self,
        clock: TrustedClock,
        peers: Callable[[], Collection[int]],
        call: Callable[[int], Awaitable[object]],
    ) -> None:
        self._clock = clock
        self._peers = peers
        self._call = call
        self._sightings: dict[int, _Sighting] = {}
        self._silent: set[int] = set()  # at the last call
        self._called_at: dict[int, float] = {}
        self._calls = Background()
        self._search_at, self._pause = -NEVER, _PROBE_EVERY

    @property
    def problems(self) -> list[str]:
        return [
            f"clock skew: this machine's clock is {abs(lead):.0f} s "
            f"{'behind' if lead > 0 else 'ahead of'} that of AS {dotted(aid)}, "
            "so each drops the other's packets"
            for aid, (lead, _) in sorted(self._sightings.items())
            if aid in self._silent
        ][:_PEERS_NAMED]

    def note_stale(self, aid: int, lead: float, now: Now) -> None:
        if abs(lead) >= _SMALLEST_SKEW:  # or the router had not yet been told of a step
            self._sightings[aid] = _Sighting(lead, now.monotonic)

    def observe(self, now: Now) -> None:
        self._clock.observe(now, is_disputed=bool(self.problems))

    def every_second(self, now: Now) -> None:
        self.observe(now)
        self._sightings = {
            aid: it
            for aid, it in self._sightings.items()
            if now.monotonic - it.monotonic < _FORGOTTEN_AFTER
        }
        for aid in sorted(self._sightings, key=lambda it: self._called_at.get(it, -NEVER)):
            self._probe(aid, now)
        if self._clock.is_confirmed:
            self._search_at, self._pause = -NEVER, _PROBE_EVERY
        elif now.monotonic >= self._search_at and (peers := list(self._peers())):
            for aid in random.sample(peers, min(len(peers), _PEERS_AT_ONCE)):
                self._probe(aid, now)
            self._search_at = now.monotonic + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _probe(self, aid: int, now: Now) -> None:
        is_due = now.monotonic >= self._called_at.get(aid, -NEVER) + _PROBE_EVERY
        if is_due and len(self._calls) < 2 * _PEERS_AT_ONCE:
            self._called_at[aid] = now.monotonic
            self._calls.start(self._compare(aid, now))

    async def _compare(self, aid: int, asked: Now) -> None:
        try:
            async with asyncio.timeout(_PROBE_TIMEOUT):
                await self._call(aid)
        except (UserError, TimeoutError):
            self._silent.add(aid)
        else:
            self._silent.discard(aid)
            self._sightings.pop(aid, None)
            self._clock.confirm(asked, system_now())
