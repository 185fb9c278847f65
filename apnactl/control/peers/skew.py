"""Compares this machine's clock with those of its peers.

Routers drop packets whose timestamps are a few seconds off, so a reply from a peer's AA proves that
the clocks agree. A packet that is dropped for its timestamp, but has a peer's valid hop tag, shows
that peer's clock unless it is a replay. The monitor then probes the peer, which tells the two cases
apart and shows the peer our clock too. Among many peers some always have a wrong clock, so a skew
counts against this machine only while no other peer agrees with it.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from cachetools import FIFOCache, TTLCache

from apnactl.base.clock import NEVER, Now
from apnactl.control.trusted_time import TrustedClock
from apnactl.errors import UserError
from apnactl.runtime.clock import system_now
from apnactl.runtime.daemon import Background
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

_SMALLEST_SKEW = 2.0
_PEERS_AT_ONCE = 3
_MAX_PROBES = 16
_PROBE_TIMEOUT = 1.5
_PROBE_EVERY = 3.0  # seconds between probes of a peer that seems skewed
_LONGEST_PAUSE = 60.0  # seconds between searches for a peer that agrees
_FORGOTTEN_AFTER = 30.0
_PEERS_NAMED = 3
_MAX_WARNED, _WARN_EVERY = 64, 3600


class _Sample(NamedTuple):
    lead: float  # seconds by which the peer's clock is ahead
    monotonic: float


class SkewMonitor:
    def __init__(
        self,
        clock: TrustedClock,
        sample_peers: Callable[[int], list[int]],
        call: Callable[[int], Awaitable[object]],
    ) -> None:
        self._clock = clock
        self._sample_peers = sample_peers
        self._call = call
        self._samples: dict[int, _Sample] = {}
        self._silent: set[int] = set()  # the peers that did not answer their last probe
        self._probed_at: dict[int, float] = {}
        self._agreed_at: FIFOCache[int, float] = FIFOCache(_PEERS_AT_ONCE)
        self._warned: TTLCache[int, bool] = TTLCache(_MAX_WARNED, _WARN_EVERY)
        self._probes = Background()
        self._search_at, self._pause = -NEVER, _PROBE_EVERY
        self._needs_witness_since = -NEVER

    @property
    def problems(self) -> list[str]:
        if self._has_witness:
            return []
        return [
            f"clock skew: this machine's clock is {abs(lead):.0f} s "
            f"{'behind' if lead > 0 else 'ahead of'} that of AS {dotted(aid)}, "
            "so each drops the other's packets"
            for aid, (lead, _) in sorted(self._samples.items())
            if aid in self._silent
        ][:_PEERS_NAMED]

    @property
    def _has_witness(self) -> bool:
        """Says whether a peer that is not in dispute has agreed since the dispute began."""
        return any(
            aid not in self._samples and agreed_at >= self._needs_witness_since
            for aid, agreed_at in self._agreed_at.items()
        )

    def note_stale(self, aid: int, lead: float, now: Now) -> None:
        """Records that a peer's packet was dropped for a timestamp `lead` seconds ahead."""
        if abs(lead) >= _SMALLEST_SKEW:  # or the router had not yet been told of a step
            if not self._samples:
                self._needs_witness_since = now.monotonic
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
        self._silent &= self._samples.keys()
        self._probed_at = {
            aid: at for aid, at in self._probed_at.items() if now.monotonic - at < _LONGEST_PAUSE
        }
        self._needs_witness_since = max(self._needs_witness_since, now.monotonic - _LONGEST_PAUSE)
        for aid, agreed_at in list(self._agreed_at.items()) if self._samples else ():
            if not self._has_witness or now.monotonic - agreed_at > _FORGOTTEN_AFTER:
                self._probe(aid, now)
        suspects = sorted(self._samples, key=lambda it: self._probed_at.get(it, -NEVER))
        for aid in suspects[:_PEERS_AT_ONCE]:
            self._probe(aid, now)
        if self._clock.is_confirmed and (self._has_witness or not self._samples):
            self._search_at, self._pause = -NEVER, _PROBE_EVERY
        elif now.monotonic >= self._search_at and (peers := self._sample_peers(_PEERS_AT_ONCE)):
            for aid in peers:
                self._probe(aid, now)
            self._search_at = now.monotonic + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _probe(self, aid: int, now: Now) -> None:
        is_due = now.monotonic >= self._probed_at.get(aid, -NEVER) + _PROBE_EVERY
        if is_due and len(self._probes) < _MAX_PROBES:
            self._probed_at[aid] = now.monotonic
            self._probes.start(self._compare(aid, now))

    async def _compare(self, aid: int, asked: Now) -> None:
        try:
            async with asyncio.timeout(_PROBE_TIMEOUT):
                await self._call(aid)
        except (UserError, TimeoutError):
            self._silent.add(aid)
            is_news = aid not in self._warned and len(self._warned) < _MAX_WARNED
            if (sample := self._samples.get(aid)) and self._has_witness and is_news:
                self._warned[aid] = True
                log.warning("the clock of AS %s is %+.0f s off ours", dotted(aid), sample.lead)
        else:
            self._silent.discard(aid)
            self._samples.pop(aid, None)
            self._agreed_at[aid] = asked.monotonic
            self._clock.confirm(asked, system_now())
