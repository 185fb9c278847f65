"""Compares this machine's clock with those of its peers.

Routers drop packets whose timestamps are a few seconds off, so a reply from a peer's AA proves that
the clocks agree. A packet that is dropped for its timestamp, but has a peer's valid hop tag, shows
that peer's clock unless it is a replay. The monitor then probes the peer, which tells the two cases
apart and shows the peer our clock too.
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
_PROBE_EVERY = 3.0  # seconds between probes of a peer that seems skewed
_LONGEST_PAUSE = 60.0  # seconds between searches for a peer that agrees
_FORGOTTEN_AFTER = 30.0
_PEERS_NAMED = 3


class _Sample(NamedTuple):
    lead: float  # seconds by which the peer's clock is ahead
    monotonic: float


class SkewMonitor:
    def __init__(
        self,
        clock: TrustedClock,
        peers: Callable[[], Collection[int]],
        call: Callable[[int], Awaitable[object]],
    ) -> None:
        self._clock = clock
        self._peers = peers
        self._call = call
        self._samples: dict[int, _Sample] = {}
        self._silent: set[int] = set()  # the peers that did not answer their last probe
        self._probed_at: dict[int, float] = {}
        self._probes = Background()
        self._search_at, self._pause = -NEVER, _PROBE_EVERY

    @property
    def problems(self) -> list[str]:
        return [
            f"clock skew: this machine's clock is {abs(lead):.0f} s "
            f"{'behind' if lead > 0 else 'ahead of'} that of AS {dotted(aid)}, "
            "so each drops the other's packets"
            for aid, (lead, _) in sorted(self._samples.items())
            if aid in self._silent
        ][:_PEERS_NAMED]

    def note_stale(self, aid: int, lead: float, now: Now) -> None:
        """Records that a peer's packet was dropped for a timestamp `lead` seconds ahead."""
        if abs(lead) >= _SMALLEST_SKEW:  # or the router had not yet been told of a step
            self._samples[aid] = _Sample(lead, now.monotonic)

    def observe(self, now: Now) -> None:
        self._clock.observe(now, is_disputed=bool(self.problems))

    def every_second(self, now: Now) -> None:
        """Probes the peers that seem skewed, and others until one has confirmed our clock."""
        self.observe(now)
        self._samples = {
            aid: it
            for aid, it in self._samples.items()
            if now.monotonic - it.monotonic < _FORGOTTEN_AFTER
        }
        for aid in sorted(self._samples, key=lambda it: self._probed_at.get(it, -NEVER)):
            self._probe(aid, now)
        if self._clock.is_confirmed:
            self._search_at, self._pause = -NEVER, _PROBE_EVERY
        elif now.monotonic >= self._search_at and (peers := list(self._peers())):
            for aid in random.sample(peers, min(len(peers), _PEERS_AT_ONCE)):
                self._probe(aid, now)
            self._search_at = now.monotonic + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _probe(self, aid: int, now: Now) -> None:
        is_due = now.monotonic >= self._probed_at.get(aid, -NEVER) + _PROBE_EVERY
        if is_due and len(self._probes) < 2 * _PEERS_AT_ONCE:
            self._probed_at[aid] = now.monotonic
            self._probes.start(self._compare(aid, now))

    async def _compare(self, aid: int, asked: Now) -> None:
        try:
            async with asyncio.timeout(_PROBE_TIMEOUT):
                await self._call(aid)
        except (UserError, TimeoutError):
            self._silent.add(aid)
        else:
            self._silent.discard(aid)
            self._samples.pop(aid, None)
            self._clock.confirm(asked, system_now())
