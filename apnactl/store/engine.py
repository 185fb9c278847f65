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
    """Keys begin with a kind and a slash. What has no description here has one in `Store`."""

    max_batch: int

    @property
    def size(self) -> int: ...

    @property
    def lack_of_room(self) -> str | None: ...

    @property
    def in_transaction(self) -> bool: ...

    @property
    def in_touch_at(self) -> float: ...

    def handle(self) -> "Engine": ...

    def stop_waiting(self) -> None:
        """From another thread: a transaction that waits for its turn fails soon."""

    def close(self) -> None: ...

    def verify(self) -> None:
        """Raises if its own structure is damaged."""

    def transaction(self) -> AbstractContextManager[None]:
        """Writers take turns. All of it is durable when the block ends, or none of it."""

    def savepoint(self) -> AbstractContextManager[None]: ...

    def snapshot(self) -> AbstractContextManager[None]: ...

    def get(self, key: str) -> bytes | None: ...

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        """In the order of the keys."""

    def count(self, prefix: str) -> int: ...

    def put(self, key: str, value: bytes, expires: int | None) -> None: ...

    def delete(self, key: str) -> None: ...

    def changes(self, after: int, kinds: Collection[str]) -> Iterator[Row]:
        """The latest state of each key that changed after this revision, oldest first.

        No two rows share a revision. Revisions mean nothing to another process.
        """

    def changed_keys(self, after: int, limit: int) -> tuple[int, list[str] | None]:
        """The latest revision, and the keys that changed up to it unless there are too many."""

    def tidy(self, unix: float, followed_up_to: int) -> None: ...

    def on_change(self, callback: Callable[[], object] | None) -> None: ...

    def refresh(self) -> None: ...

    def position(self, revision: int | None = None) -> int:
        """How far a revision, or else all that was seen, is in a count that all machines share."""

    def announce(self, name: str, note: bytes, ttl: int) -> float: ...

    def announcements(self) -> dict[str, bytes]: ...
