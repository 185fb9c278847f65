"""Counts the packets that a host drops, by direction and reason, and logs them for debugging."""

import logging
from collections import Counter

from apnactl.base.rate_limit import RateLimiter
from apnactl.errors import Drop
from apnactl.runtime.clock import monotonic

log = logging.getLogger(__name__)

LOGGED_DROPS = (10, 50)  # lines per second, and the burst, for each direction and reason


class Drops:
    """The drops of one direction."""

    def __init__(self, direction: str) -> None:
        self.direction = direction
        self.counts = dict.fromkeys(Drop, 0)
        self._lines = RateLimiter(*LOGGED_DROPS)
        self._unlogged: Counter[Drop] = Counter()

    def note(self, reason: Drop, why: str, count: int = 1) -> None:
        """Counts packets. `why` goes into the log, so it must hold no text from a packet."""
        self.counts[reason] += count
        if not (count and log.isEnabledFor(logging.DEBUG)):
            return
        if self._lines.take(reason, monotonic()):
            earlier = self._unlogged.pop(reason, 0)
            suffix = f" ({earlier} earlier ones were not logged)" if earlier else ""
            log.debug("dropped %d at %s as %s: %s%s", count, self.direction, reason, why, suffix)
        else:
            self._unlogged[reason] += count


EGRESS = Drops("egress")  # what programs send
INGRESS = Drops("ingress")  # what comes from the router


def totals() -> dict[tuple[str, str], int]:
    """Returns every count by direction and reason, for the metrics."""
    return {
        (it.direction, reason.value): count
        for it in (EGRESS, INGRESS)
        for reason, count in it.counts.items()
    }


def summary() -> dict[str, dict[str, int]]:
    """Returns the counts that are not 0, for a status report."""
    return {
        it.direction: {reason.value: count for reason, count in it.counts.items() if count}
        for it in (EGRESS, INGRESS)
    }
