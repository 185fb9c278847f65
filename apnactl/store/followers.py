"""The routers that follow a store, how far each has come, and how fit each is to forward."""

import hmac
import struct
from typing import NamedTuple

from apnactl.crypto import primitives
from apnactl.store.engine import Engine

_NOTE = struct.Struct("!QIH??")


class Fitness(NamedTuple):
    """What a router has, of the things that all routers of an AS can lack at once."""

    has_way_out: bool = False
    has_all_records: bool = False


class Run(NamedTuple):
    """One run of a daemon, which holds this UDP port of its machine for as long as it lives."""

    id: int = 0
    service_port: int = 0


UNFIT = Fitness()
NO_RUN = Run()


class Announcement(NamedTuple):
    position: int  # -1 if the announcement is not authentic
    run: Run = NO_RUN  # none once the daemon has ended in order
    fitness: Fitness = UNFIT


class Followers:
    def __init__(self, engine: Engine, infrastructure_key: bytes) -> None:
        self._engine = engine
        self._announcing_key = primitives.kdf(
            infrastructure_key, primitives.label("store announce"), 32
        )

    def announce(
        self, name: str, revision: int, ttl: int, run: Run = NO_RUN, fitness: Fitness = UNFIT
    ) -> float:
        """Says that this router is live, and has applied every change up to this revision.

        Returns the monotonic time until which others wait for it. A router that was not live
        may have missed what they acknowledged: it follows them once more before it forwards.
        """
        note = _NOTE.pack(self._engine.position(revision), *run, *fitness)
        return self._engine.announce(name, note + self._signature(name, note), ttl)

    @property
    def position(self) -> int:
        """Returns the position that covers all that this process has committed or seen."""
        return self._engine.position()

    def live(self) -> dict[str, Announcement]:
        """Returns what each live machine has announced."""
        return {name: self._read(name, it) for name, it in self._engine.announcements().items()}

    def _read(self, name: str, signed: bytes) -> Announcement:
        note, signature = signed[: _NOTE.size], signed[_NOTE.size :]
        if not hmac.compare_digest(signature, self._signature(name, note)):
            return Announcement(-1)
        position, run_id, port, *fitness = _NOTE.unpack(note)
        return Announcement(position, Run(run_id, port), Fitness(*fitness))

    def _signature(self, name: str, note: bytes) -> bytes:
        return hmac.digest(self._announcing_key, note + name.encode(), "sha256")
