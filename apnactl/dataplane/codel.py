"""Keeps the queue of a slow link short, by dropping packets as CoDel does (RFC 8289).

Linux lets each TCP socket queue only a few packets on its link. A TUN device hides the link from
the sockets, so one upload would fill whatever buffer the link has. Every other flow would then wait
behind it, until the router refused the packets as stale.
"""

import math

SHORT_QUEUE = 4608  # two full packets, in the socket memory that Linux counts for them
BULK_SIZE = 512  # smaller datagrams are never dropped

_TARGET_DELAY = 0.005
_INTERVAL = 0.05  # for which the delay may exceed the target before the first drop
_MAX_DELAY = 0.5  # beyond it all bulk is dropped, well before a router would call it stale
_RATE_MEMORY = 0.2


class QueueControl:
    """Estimates the delay from the bytes in the socket's queue, and from how fast they leave."""

    def __init__(self) -> None:
        self._left = 0  # in the queue after the last batch, if it was not short
        self._left_at = 0.0
        self._drained = self._elapsed = 0.0
        self._drop_at = 0.0
        self._drops = 0

    def packets_to_drop(self, queued: int, count: int, backs_off: bool, monotonic: float) -> int:
        """Returns how many packets to drop from the front of a batch.

        An early drop is only a signal, so it is spared a sender that would not back off.
        """
        if self._left and queued > SHORT_QUEUE:
            self._drained += max(self._left - queued, 0)
            self._elapsed += monotonic - self._left_at
            if self._elapsed > _RATE_MEMORY:
                self._drained /= 2
                self._elapsed /= 2
        self._left = 0
        delay = (queued - SHORT_QUEUE) * self._elapsed / (self._drained + SHORT_QUEUE)
        if delay < _TARGET_DELAY:
            self._drop_at, self._drops = 0.0, 0
            return 0
        if delay > _MAX_DELAY:
            return count
        if not backs_off or monotonic < self._drop_at:
            return 0
        self._drops += 1
        self._drop_at = monotonic + _INTERVAL / math.sqrt(self._drops)
        return int(self._drops > 1)

    def note_sent(self, queued: int, monotonic: float) -> None:
        """Records the length of a long queue after a batch has joined it."""
        self._left, self._left_at = queued, monotonic
