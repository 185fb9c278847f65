"""Typed records on top of an engine, which sees only ciphertext."""

import hmac
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar

import msgspec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from apnactl import policy
from apnactl.errors import ProtocolError
from apnactl.policy import Policy
from apnactl.protocol import crypto
from apnactl.store.records import AppliedPolicy, Record
from apnactl.store.sqlite import SqliteEngine, StoreError

MAX_BATCH = 1000  # records in one transaction, which holds up all other writers

R = TypeVar("R", bound=Record)


class Event(NamedTuple):
    revision: int
    record: Record | None  # None if it is of a kind that was not asked for
    deleted: bool


class Store:
    def __init__(self, engine: SqliteEngine, infrastructure_key: bytes) -> None:
        self._engine = engine
        self._owes_scrub = True
        self._sealing_key = AESGCM(crypto.kdf(infrastructure_key, crypto.label("store seal"), 32))
        self._naming_key = crypto.kdf(infrastructure_key, crypto.label("store name"), 32)

    def close(self) -> None:
        self._engine.close()

    def transaction(self) -> AbstractContextManager[None]:
        return self._engine.transaction()

    @property
    def size(self) -> int:
        return self._engine.size

    @property
    def in_transaction(self) -> bool:
        return self._engine.in_transaction

    def snapshot(self) -> AbstractContextManager[None]:
        """Reads inside it see one moment, and hold up no writer."""
        return self._engine.snapshot()

    @property
    def policy(self) -> Policy:
        applied = self.get(AppliedPolicy)
        return policy.parse(applied.text if applied else "")

    def latest_expiry(self, unix: float) -> int:
        """No EphID issued by this time lasts longer, under this policy or an earlier one."""
        applied = self.get(AppliedPolicy) or AppliedPolicy("")
        current = policy.parse(applied.text)
        return max(applied.earlier_ephids_until, int(unix) + 1 + current.longest_validity)

    def place_of(self, kind: type[Record], *key_fields: object) -> str:
        """Many records are written fastest in the order of their places."""
        return self._key(kind, key_fields)

    def get(self, kind: type[R], *key_fields: object) -> R | None:
        key = self._key(kind, key_fields)
        sealed = self._engine.get(key)
        return None if sealed is None else self._open(kind, key, sealed)

    def require(self, kind: type[R], *key_fields: object) -> R:
        record = self.get(kind, *key_fields)
        if record is None:
            raise StoreError(f"the store lacks a record of kind {kind.KIND}", "Restore a backup")
        return record

    def scan(self, kind: type[R], prefix: str = "") -> Iterator[R]:
        for key, sealed in self._engine.scan(f"{kind.KIND}/{prefix}"):
            yield self._open(kind, key, sealed)

    def count(self, kind: type[Record], prefix: str = "") -> int:
        return self._engine.count(f"{kind.KIND}/{prefix}")

    def put(self, *records: Record) -> None:
        with self.transaction():
            for record in records:
                key = self._key(type(record), record.key_fields)
                sealed = crypto.seal(
                    self._sealing_key, msgspec.msgpack.encode(record), key.encode()
                )
                self._engine.put(key, sealed, record.delete_at)

    def delete(self, kind: type[Record], *key_fields: object) -> None:
        self._engine.delete(self._key(kind, key_fields))

    def changes(self, after: int, kinds: Iterable[type[Record]]) -> Iterator[Event]:
        """What a follower at this revision has yet to see. From 0, that is everything."""
        wanted = {kind.KIND: kind for kind in kinds}
        for row in self._engine.changes(after):
            kind = wanted.get(row.key.partition("/")[0])
            record = self._open(kind, row.key, row.value) if kind else None
            yield Event(row.revision, record, bool(row.deleted))

    def tidy(self, unix: float, followed_up_to: int) -> None:
        """Deletes the records whose time is up, and forgets deletions that were followed."""
        with self.transaction():
            forgotten = self._engine.compact(followed_up_to)
            self._engine.expire(unix)
        self._owes_scrub |= forgotten
        if self._owes_scrub:
            self._owes_scrub = not self._engine.scrub()

    def _key(self, kind: type[Record], fields: tuple[object, ...]) -> str:
        key = kind.key_for(*fields)
        if kind.SECRET_KEY:
            key = hmac.digest(self._naming_key, key.encode(errors="replace"), "sha256")[:16].hex()
        return f"{kind.KIND}/{key}"

    def _open(self, kind: type[R], key: str, sealed: bytes) -> R:
        try:
            plaintext = crypto.unseal(self._sealing_key, sealed, key.encode())
        except ProtocolError:
            raise StoreError(
                f"a record of kind {kind.KIND} was altered, or is sealed under another key",
                "Restore the store and its key file from one backup",
            ) from None
        return msgspec.msgpack.decode(plaintext, type=kind)
