"""What the store asks of an engine: keys and opaque values, with revisions."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from apnactl.errors import UserError

MAX_BATCH = 1000  # small records in one transaction, which holds up all other writers


class StoreError(UserError):
    pass


class Row(NamedTuple):
    revision: int
    key: str = ""  # empty if only the revision moves on
    value: bytes = b""  # of a deleted key, its last
    deleted: bool = False


class Engine(Protocol):
    """A key-value store whose keys begin with a kind and a slash.

    A method that has no description here does what its namesake in `Store` does.
    """

    max_batch: int

    @property
    def size(self) -> int: ...

    @property
    def space_problem(self) -> str | None: ...

    @property
    def in_transaction(self) -> bool: ...

    @property
    def in_touch_at(self) -> float: ...

    def handle(self) -> "Engine": ...

    def stop_waiting(self) -> None:
        """Makes a transaction that waits for the lock fail soon. Another thread calls it."""

    def close(self) -> None: ...

    def verify(self) -> None:
        """Raises `StoreError` if the engine's own structure is damaged."""

    def transaction(self) -> AbstractContextManager[None]:
        """Starts a block with the write lock, whose writes are stored together or not at all."""

    def savepoint(self) -> AbstractContextManager[None]: ...

    def snapshot(self) -> AbstractContextManager[None]: ...

    def get(self, key: str) -> bytes | None: ...

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        """Yields the keys that begin with a prefix, in order, with their values."""

    def count(self, prefix: str) -> int: ...

    def put(self, key: str, value: bytes, expires: int | None) -> None: ...

    def delete(self, key: str) -> None: ...

    def changes(self, after: int, kinds: Collection[str]) -> Iterator[Row]:
        """Yields the latest state of each key that changed after a revision, oldest first.

        No two rows share a revision. Revisions mean nothing to another process.
        """

    def changed_keys(self, after: int, limit: int) -> tuple[int, list[str] | None]:
        """Returns the latest revision and the keys changed up to it, or None if too many."""

    def tidy(self, unix: float, followed_up_to: int) -> None: ...

    def on_change(self, callback: Callable[[], object] | None) -> None: ...

    def refresh(self) -> None: ...

    def position(self, revision: int | None = None) -> int:
        """Converts a local revision, by default the latest, to a count that all machines share."""

    def announce(self, name: str, note: bytes, ttl: int) -> float: ...

    def announcements(self) -> dict[str, bytes]: ...
