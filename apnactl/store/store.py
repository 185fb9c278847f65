"""Typed records on top of an engine, which sees only ciphertext."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import NamedTuple, TypeVar

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from apnactl import policy
from apnactl.crypto import primitives
from apnactl.errors import ProtocolError
from apnactl.policy import Policy
from apnactl.store.cache import Cache
from apnactl.store.engine import MAX_BATCH as MAX_BATCH
from apnactl.store.engine import Engine, StoreError
from apnactl.store.followers import Followers
from apnactl.store.records import KINDS, AppliedPolicy, Record

_MOST_INVALIDATED = 4096  # keys; after more changes than that the cache is emptied
_FILL_BYTES = 1 << 19  # with one more record, still within a request to etcd

R = TypeVar("R", bound=Record)
T = TypeVar("T")


class Event(NamedTuple):
    revision: int
    record: Record | None  # None if only the revision moves on, past kinds that were not asked for
    deleted: bool


class Store:
    def __init__(self, engine: Engine, infrastructure_key: bytes) -> None:
        self.followers = Followers(engine, infrastructure_key)
        self._engine = engine
        self._sealing_key = AESGCM(
            primitives.kdf(infrastructure_key, primitives.label("store seal"), 32)
        )
        self._naming = HMAC(
            primitives.kdf(infrastructure_key, primitives.label("store name"), 32), SHA256()
        )
        self._infrastructure_key = infrastructure_key
        self._cache = Cache()
        self._cached_revision = 0
        self._uses_cache = False

    def handle(self) -> "Store":
        """Opens the same records for another thread. Close the result before this store."""
        return Store(self._engine.handle(), self._infrastructure_key)

    def stop_waiting(self) -> None:
        self._engine.stop_waiting()

    def close(self) -> None:
        self._engine.close()

    def verify(self) -> None:
        """Reads every record, and raises `StoreError` if anything is damaged."""
        with self.snapshot():
            self._engine.verify()
            for kind in KINDS.values():
                deque(self.scan(kind), maxlen=0)

    def transaction(self) -> AbstractContextManager[None]:
        return self._bypassing_cache(self._engine.transaction())

    def savepoint(self) -> AbstractContextManager[None]:
        """Starts a block within a transaction, of which a failure undoes only its own writes."""
        return self._engine.savepoint()

    @contextmanager
    def cached(self) -> Iterator[None]:
        """Starts a block in which `get` uses the cache.

        The block sees every earlier commit and its own writes. A record is read once, and then
        stays in the cache until it changes.
        """
        self.update_cache()
        before, self._uses_cache = self._uses_cache, not self.in_transaction
        try:
            yield
        finally:
            self._uses_cache = before

    @contextmanager
    def cached_snapshot(self) -> Iterator[None]:
        """Starts a read-only block that uses the cache, and takes the file's lock only once."""
        with self._engine.snapshot():
            self._cached_revision = self._invalidate()
            before, self._uses_cache = self._uses_cache, True
            try:
                yield
            finally:
                self._uses_cache = before

    def update_cache(self) -> int:
        """Drops the cache's outdated entries, and returns the revision that it has reached.

        No other handle may `tidy` past that revision, or this cache would miss a deletion.
        """
        revision = self._invalidate()
        if not self.in_transaction:  # whose revisions may yet be rolled back
            self._cached_revision = revision
        return self._cached_revision

    @property
    def size(self) -> int:
        return self._engine.size

    @property
    def problems(self) -> list[str]:
        """Says why the store refuses writes, if it has run out of space."""
        lack = self._engine.space_problem
        return [f"{lack}: no host can join or be shut off"] if lack else []

    @property
    def max_batch(self) -> int:
        """Returns how many subscribers one transaction can change, with their related records."""
        return self._engine.max_batch

    @property
    def in_transaction(self) -> bool:
        return self._engine.in_transaction

    def snapshot(self) -> AbstractContextManager[None]:
        """Starts a block whose reads all see one moment, and which holds up no writer."""
        return self._bypassing_cache(self._engine.snapshot())

    @property
    def policy(self) -> Policy:
        applied = self.get(AppliedPolicy)
        return policy.parse(applied.text if applied else "")

    def latest_expiry(self, unix: float) -> int:
        """Returns the latest expiry of any EphID issued so far, under any policy."""
        applied = self.get(AppliedPolicy) or AppliedPolicy("")
        current = policy.parse(applied.text)
        return max(applied.earlier_ephids_until, int(unix) + 1 + current.longest_validity)

    def place_of(self, kind: type[Record], *key_fields: object) -> str:
        """Returns a record's key in the engine. Bulk writes are fastest in key order."""
        return self._key(kind, key_fields)

    def get(self, kind: type[R], *key_fields: object) -> R | None:
        return self.derive(Store._read, kind, key_fields)

    def derive(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """Returns `compute(self, *arguments)`, cached until a record that it read changes."""
        if not self._uses_cache:
            return compute(self, *arguments)
        return self._cache.get((compute, arguments), compute, self, *arguments)

    def require(self, kind: type[R], *key_fields: object) -> R:
        record = self.get(kind, *key_fields)
        if record is None:
            raise StoreError(f"the store lacks a record of kind {kind.KIND}", "Restore a backup")
        return record

    def scan(self, kind: type[R], prefix: str = "") -> Iterator[R]:
        for key, sealed in self._engine.scan(f"{kind.KIND}/{prefix}"):
            yield self._open(kind, key, sealed)

    def salvage(self, kind: type[R]) -> Iterator[R]:
        """Yields the records of a kind that can still be read from a damaged store."""
        with suppress(StoreError):
            for key, sealed in self._engine.scan(f"{kind.KIND}/"):
                with suppress(StoreError):
                    yield self._open(kind, key, sealed)

    def count(self, kind: type[Record], prefix: str = "") -> int:
        return self._engine.count(f"{kind.KIND}/{prefix}")

    def put(self, *records: Record) -> None:
        with self.transaction():
            for record in records:
                self._engine.put(*self._sealed(record))

    def fill(self, records: Iterable[Record]) -> None:
        """Puts any number of records, in as many transactions as they need."""
        rows = map(self._sealed, records)
        while first := next(rows, None):
            batch, size = [first], len(first[1])
            while len(batch) < MAX_BATCH and size < _FILL_BYTES and (row := next(rows, None)):
                batch.append(row)
                size += len(row[1])
            with self.transaction():
                for row in batch:
                    self._engine.put(*row)

    def delete(self, kind: type[Record], *key_fields: object) -> None:
        self._cache.clear()
        self._engine.delete(self._key(kind, key_fields))

    def changes(self, after: int, kinds: Iterable[type[Record]]) -> Iterator[Event]:
        """Yields the changes after a revision. After revision 0, that is every record."""
        wanted = {kind.KIND: kind for kind in kinds}
        for revision, key, sealed, deleted in self._engine.changes(after, wanted):
            if self._uses_cache:  # what a follower reads next must not be older than this
                self.update_cache()
            kind = wanted.get(key.partition("/")[0])
            yield Event(revision, self._open(kind, key, sealed) if kind else None, bool(deleted))

    def tidy(self, unix: float, followed_up_to: int) -> None:
        """Deletes the records whose time is up, and forgets deletions that were followed."""
        self._cache.clear()
        self._engine.tidy(unix, followed_up_to)

    @property
    def in_touch_at(self) -> float:
        """Returns a monotonic time such that reads now see everything committed before it."""
        return self._engine.in_touch_at

    def on_change(self, callback: Callable[[], object] | None) -> None:
        """Sets a function that another thread calls whenever `changes` has something new."""
        self._engine.on_change(callback)

    def refresh(self) -> None:
        """Waits until reads see everything that any machine has committed so far."""
        self._cache.clear()
        self._engine.refresh()

    @contextmanager
    def _bypassing_cache(self, block: AbstractContextManager[None]) -> Iterator[None]:
        """Bypasses the cache, since a write needs the latest state and may be rolled back."""
        self._cache.clear()
        before, self._uses_cache = self._uses_cache, False
        try:
            with block:
                yield
        finally:
            self._uses_cache = before

    def _invalidate(self) -> int:
        revision, keys = self._engine.changed_keys(self._cached_revision, _MOST_INVALIDATED)
        if keys is None:
            self._cache.clear()
        else:
            self._cache.invalidate(keys)
        return revision

    def _read(self, kind: type[R], key_fields: tuple[object, ...]) -> R | None:
        key = self._key(kind, key_fields)
        self._cache.note_read(key)
        sealed = self._engine.get(key)
        return None if sealed is None else self._open(kind, key, sealed)

    def _sealed(self, record: Record) -> tuple[str, bytes, int | None]:
        key = self._key(type(record), record.key_fields)
        sealed = primitives.seal(self._sealing_key, record.encode(), key.encode())
        return key, sealed, record.delete_at

    def _key(self, kind: type[Record], fields: tuple[object, ...]) -> str:
        key = kind.key_for(*fields)
        if kind.SECRET_KEY:
            naming = self._naming.copy()
            naming.update(key.encode(errors="replace"))
            key = naming.finalize()[:16].hex()
        return f"{kind.KIND}/{key}"

    def _open(self, kind: type[R], key: str, sealed: bytes) -> R:
        try:
            plaintext = primitives.unseal(self._sealing_key, sealed, key.encode())
        except ProtocolError:
            raise StoreError(
                f"a record of kind {kind.KIND} was altered, or is sealed under another key",
                "Restore the store and its key file from one backup",
            ) from None
        return kind.decode(plaintext)
