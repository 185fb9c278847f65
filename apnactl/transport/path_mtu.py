"""Path MTU discovery with padded PINGs, as RFC 8899 describes.

`size` is known to pass and `limit` is the most that might. A probe tries `limit`, and after three
losses the limit drops to the next size. The size that is found is probed again every few seconds,
to detect a black hole, and after ten minutes the limit returns to the ceiling.

The MTU of a host's link would tell its flows from those of other hosts. So only a long connection
probes at all, and it tries only a few fixed sizes. Each connection probes for itself, because a
shared value would let a peer mark this host and recognise its other flows.
"""

import secrets
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.clock import NEVER
from apnactl.base.limits import MIN_PATH_PACKET
from apnactl.wire.frames import ID_SIZE


class Probe(NamedTuple):
    id: bytes
    size: int


class PathMtu:
    def __init__(self, ceiling: int) -> None:
        self._ceiling = _listed_size(ceiling)
        self.restart()

    def restart(self) -> None:
        """Forgets what is known of the path."""
        self.size = MIN_PATH_PACKET
        self.limit = self._ceiling
        self.probe_at = 0.0
        self.packets_before_probe = limits.PROBE_AFTER_PACKETS  # full ones, and at least one
        self._probe: Probe | None = None
        self._losses = 0
        self._raise_at = NEVER

    def probe(self, full_packets: int, monotonic: float) -> Probe | None:
        """Counts the full packets since the last call, and returns the probe to send, if any."""
        is_due = full_packets >= self.packets_before_probe and monotonic >= self.probe_at
        self.packets_before_probe = max(self.packets_before_probe - full_packets, 1)
        if not is_due:
            return None
        if self._probe:
            self._losses += 1
            if self._losses == limits.PROBE_ATTEMPTS:
                self._lower(self._probe.size - 1, monotonic)
        elif monotonic >= self._raise_at:
            self.limit, self._raise_at = self._ceiling, NEVER
        if self._probe is None and self.limit > MIN_PATH_PACKET:
            self._probe, self._losses = Probe(secrets.token_bytes(ID_SIZE), self.limit), 0
        self.probe_at = monotonic + limits.PROBE_INTERVAL
        return self._probe

    def answered(self, probe_id: bytes, monotonic: float) -> None:
        if self._probe and self._probe.id == probe_id:
            self.size, self._probe = self._probe.size, None
            self.probe_at = monotonic + limits.CONFIRM_PATH_AFTER

    def too_big(self, largest: int, monotonic: float) -> None:
        """Handles a router's TOO_BIG. It can only lower the limit, which is probed before use."""
        if largest < self.limit:
            self._lower(largest, monotonic)
            self.probe_at = monotonic

    def _lower(self, limit: int, monotonic: float) -> None:
        self.limit = _listed_size(limit)
        if self.size > self.limit:
            self.size = MIN_PATH_PACKET
        self._probe = None
        self._raise_at = monotonic + limits.RAISE_PATH_AFTER


def _listed_size(largest: int) -> int:
    return max((size for size in limits.PATH_SIZES if size <= largest), default=MIN_PATH_PACKET)
