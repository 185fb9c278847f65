"""Path MTU discovery with padded PINGs, as RFC 8899 describes.

`size` is known to pass and `limit` is the most that might. The first probe tries `limit` itself.
After three losses the limit drops below the probe, and a binary search closes the gap. The size
that is found is probed again every few seconds, to detect a black hole, and after ten minutes the
limit returns to the ceiling.

Each connection probes for itself. A shared value would let a peer mark this host, and recognise its
other flows.
"""

import secrets
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.clock import NEVER
from apnactl.base.limits import MIN_PATH_PACKET
from apnactl.wire.frames import ID_SIZE

_CLOSE_ENOUGH = 16  # bytes


class Probe(NamedTuple):
    id: bytes
    size: int


class PathMtu:
    def __init__(self, ceiling: int) -> None:
        self.size = MIN_PATH_PACKET
        self.limit = ceiling
        self._ceiling = ceiling
        self._limit_is_likely = True  # so it is probed itself, with no binary search
        self._probe: Probe | None = None
        self._losses = 0
        self._probe_at = 0.0
        self._raise_at = NEVER

    def probe(self, monotonic: float) -> Probe | None:
        """Returns the probe to send now, if any. It is called only while there are large frames."""
        if monotonic < self._probe_at:
            return None
        if self._probe:
            self._losses += 1
            if self._losses == limits.PROBE_ATTEMPTS:
                self._lower(self._probe.size - 1, monotonic, is_likely=False)
        elif monotonic >= self._raise_at:
            self.limit, self._limit_is_likely, self._raise_at = self._ceiling, True, NEVER
        if self._probe is None and (size := self._next_size()) > MIN_PATH_PACKET:
            self._probe, self._losses = Probe(secrets.token_bytes(ID_SIZE), size), 0
        self._probe_at = monotonic + limits.PROBE_INTERVAL
        return self._probe

    def answered(self, probe_id: bytes, monotonic: float) -> None:
        if self._probe and self._probe.id == probe_id:
            self.size, self._probe = self._probe.size, None
            is_settled = self._next_size() == self.size
            self._probe_at = monotonic + (limits.CONFIRM_PATH_AFTER if is_settled else 0)

    def too_big(self, largest: int, monotonic: float) -> None:
        """Handles a router's TOO_BIG. It can only lower the limit, which is probed before use."""
        if largest < self.limit:
            self._lower(largest, monotonic, is_likely=True)
            self._probe_at = monotonic

    def _next_size(self) -> int:
        if self._limit_is_likely:
            return self.limit
        gap = self.limit - self.size
        return self.size + (gap // 2 if gap >= _CLOSE_ENOUGH else 0)

    def _lower(self, limit: int, monotonic: float, *, is_likely: bool) -> None:
        self.limit, self._limit_is_likely = max(limit, MIN_PATH_PACKET), is_likely
        if self.size > self.limit:
            self.size = MIN_PATH_PACKET
        self._probe = None
        self._raise_at = monotonic + limits.RAISE_PATH_AFTER
