"""What this machine remembers of the leases of IVs, in case etcd forgets them.

A restored snapshot brings back an older counter, as can anyone who writes to etcd.
"""

import logging
import time
from pathlib import Path

from apnactl.errors import UserError
from apnactl.protocol.crypto import kdf, label
from apnactl.protocol.ephid import COUNTER_BITS
from apnactl.services import audit, ephid_keys
from apnactl.services.audit import Act
from apnactl.store.records import EphidKey, IvCounter
from apnactl.store.store import Store
from apnactl.system import files

log = logging.getLogger(__name__)

_KEYS_REMEMBERED = 1024
_REPLACED = (1 << COUNTER_BITS) + 1  # above any counter


class _Seen(files.Versioned):
    counters: dict[str, int]  # the highest, by the key's fingerprint, oldest key first


class IvWitness:
    def __init__(self, store: Store, state_dir: Path) -> None:
        self._store, self._path = store, state_dir / "ivs.json"
        self._counters: dict[str, int] = {}
        if self._path.exists():
            self._counters = files.restore(self._path, _Seen, "Try again").counters

    def note(self, key: EphidKey, counter: int) -> None:
        if not self._accept(key, counter):
            raise UserError("etcd has lost leases of IVs", "Try again, with the next EphID key")

    def look(self) -> None:
        """Nobody knows how far a counter had come before it went back, so its key is replaced."""
        if self._is_sound():
            return
        store, unix = self._store, time.time()
        with store.transaction():
            if self._is_sound():  # another machine was first
                return
            ephid_keys.rotate(store, unix, force=True)
            act = Act.of_the_daemon("etcd had lost leases of IVs", unix)
            audit.record(store, act, "rotate-keys", "EphID key")
        log.warning("made a new EphID key, as etcd had lost leases of IVs")

    def _is_sound(self) -> bool:
        key = ephid_keys.current(self._store)
        counter = self._store.get(IvCounter, key.generation)
        return counter is not None and self._accept(key, counter.next)

    def _accept(self, key: EphidKey, counter: int) -> bool:
        name = kdf(key.k_a, label("fingerprint"), 8).hex()
        if counter > self._counters.get(name, -1):
            earlier = [it for it in self._counters if it != name][-_KEYS_REMEMBERED:]
            counters = dict.fromkeys(earlier, _REPLACED) | {name: counter}
            try:
                files.save(self._path, _Seen(counters))
            except OSError as error:
                cause = f"cannot write {self._path}: {error.strerror}"
                raise UserError(cause, "Check the free space on its disk") from None
            self._counters = counters
        return counter == self._counters[name]
