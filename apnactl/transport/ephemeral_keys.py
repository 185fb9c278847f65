"""Ephemeral keys that are generated before the handshakes that need them."""

from apnactl.base.clock import NEVER, Now
from apnactl.crypto.primitives import ExchangeKey
from apnactl.transport.timers import Wake

_SPARES = 8
_REFILL_AFTER = 0.01  # seconds, by when the handshake that took the last key has been answered
# A copy of this machine has the same spares, and not every kernel tells us that it was restored.
_LIFETIME = 10.0


class EphemeralKeys:
    """Gives out each key once. Its owner must call `refill` when `refill_at` has come."""

    def __init__(self, wake: Wake) -> None:
        self.refill_at = NEVER
        self._wake = wake
        self._spares: list[ExchangeKey] = []
        self._made = Now(-NEVER, -NEVER)

    def take(self, now: Now) -> ExchangeKey:
        if max(now.monotonic - self._made.monotonic, now.unix - self._made.unix) > _LIFETIME:
            self.discard()
        key = self._spares.pop() if self._spares else ExchangeKey.generate()
        if not self._spares and self.refill_at == NEVER:
            self.refill_at = now.monotonic + _REFILL_AFTER
            self._wake(self.refill_at)
        return key

    def refill(self, now: Now) -> None:
        self._spares = [ExchangeKey.generate() for _ in range(_SPARES)]
        self._made, self.refill_at = now, NEVER

    def discard(self) -> None:
        self._spares.clear()
