"""The routers that follow a store, and how far each has come."""

import hmac
import time
from collections.abc import Callable

from apnactl.protocol import crypto
from apnactl.store.engine import Engine

_POLL_FIRST, _POLL_LAST = 0.001, 0.02


class Followers:
    def __init__(self, engine: Engine, infrastructure_key: bytes) -> None:
        self._engine = engine
        self._announcing_key = crypto.kdf(infrastructure_key, crypto.label("store announce"), 32)

    def announce(self, name: str, revision: int, ttl: int) -> float:
        """Says that this router is live, and has applied every change up to this revision.

        Returns the monotonic time until which others wait for it. A router that was not live
        may have missed what they acknowledged: it follows them once more before it forwards.
        """
        position = self._engine.position(revision).to_bytes(8)
        return self._engine.announce(name, position + self._signature(name, position), ttl)

    def live(self) -> dict[str, bool]:
        """Whether each has all that this process has committed or seen."""
        return self._have_reached(self._engine.position())

    def wait(
        self,
        timeout: float,
        besides: str | None = None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> bool:
        """Whether every other live router came to have all that this process committed or saw.

        A router follows and announces `meanwhile`, or two of them could wait for each other.
        """
        position, deadline, pause = self._engine.position(), time.monotonic() + timeout, _POLL_FIRST
        while not all(has for name, has in self._have_reached(position).items() if name != besides):
            if time.monotonic() >= deadline:
                return False
            meanwhile()
            time.sleep(pause)
            pause = min(2 * pause, _POLL_LAST)
        return True

    def _have_reached(self, position: int) -> dict[str, bool]:
        return {
            name: hmac.compare_digest(note[8:], self._signature(name, note[:8]))
            and int.from_bytes(note[:8]) >= position
            for name, note in self._engine.announcements().items()
        }

    def _signature(self, name: str, position: bytes) -> bytes:
        return hmac.digest(self._announcing_key, position + name.encode(), "sha256")
