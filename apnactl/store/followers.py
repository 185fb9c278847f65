"""The routers that follow a store, and how far each has come."""

import hmac

from apnactl.crypto import primitives
from apnactl.store.engine import Engine


class Followers:
    def __init__(self, engine: Engine, infrastructure_key: bytes) -> None:
        self._engine = engine
        self._announcing_key = primitives.kdf(
            infrastructure_key, primitives.label("store announce"), 32
        )

    def announce(self, name: str, revision: int, ttl: int) -> float:
        """Says that this router is live, and has applied every change up to this revision.

        Returns the monotonic time until which others wait for it. A router that was not live
        may have missed what they acknowledged: it follows them once more before it forwards.
        """
        position = self._engine.position(revision).to_bytes(8)
        return self._engine.announce(name, position + self._signature(name, position), ttl)

    @property
    def position(self) -> int:
        """Returns the position that covers all that this process has committed or seen."""
        return self._engine.position()

    def live(self) -> dict[str, int]:
        """Returns each live router's position, or -1 if its announcement is not authentic."""
        positions = {}
        for name, note in self._engine.announcements().items():
            is_authentic = hmac.compare_digest(note[8:], self._signature(name, note[:8]))
            positions[name] = int.from_bytes(note[:8]) if is_authentic else -1
        return positions

    def _signature(self, name: str, position: bytes) -> bytes:
        return hmac.digest(self._announcing_key, position + name.encode(), "sha256")
