"""The etcd engine. A daemon reads its own replica, and a command reads etcd itself."""

import copy
import heapq
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.store.engine import MAX_BATCH, Row
from apnactl.store.etcd.client import Client, DeniedError, RevisionGoneError, under
from apnactl.store.etcd.feed import Feed
from apnactl.store.etcd.lock import Lock
from apnactl.store.etcd.presence import Presence
from apnactl.store.etcd.remote import Remote
from apnactl.store.etcd.replica import Reader, Replica
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.store.metrics import COMMITS

log = logging.getLogger(__name__)

HISTORY = 300  # seconds; who reads or is away for longer starts again

_TIDY_FOR = 1  # seconds, after which the rest waits for the next call


class EtcdEngine:
    max_batch = 250  # at 6 kB each, a request is full

    def __init__(
        self, settings: EtcdSettings, *, replicated: bool = True, replica_dir: Path | None = None
    ) -> None:
        """Returns once the replica is loaded, into unlinked files as large as the store."""
        self._pending: dict[str, tuple[bytes | None, int | None]] | None = None
        self._in_snapshot = False
        self._history: deque[tuple[float, int]] = deque()  # times and revisions
        self._replica: Replica | None = None
        self._local: Reader | None = None
        self._compacted: float = 0  # up to this revision
        self._feed: Feed | None = None
        with ExitStack() as stack:
            self._client = client = Client(settings)
            stack.callback(client.close)
            self._remote = Remote(client)
            self._remote.head()
            if replicated:
                self._replica = Replica(replica_dir)
                stack.callback(self._replica.close)
                self._feed = Feed(client, self._remote, self._replica)
                stack.callback(self._feed.join)
                stack.callback(client.close)
                stack.callback(self._feed.stop)
                self._local = stack.enter_context(self._replica.reader())
            self._reader = self._local or self._remote
            self._presence = Presence(client, self.refresh)
            self._lock = Lock(client, self._remote)
            stack.callback(self._lock.close)
            self._resources = stack.pop_all()

    def handle(self) -> "EtcdEngine":
        """Returns an engine that shares this one's lock, so only one of the two may write."""
        other, replica = copy.copy(self), self._replica
        if replica is None:
            raise RuntimeError("only an engine with a replica can serve several threads")
        other._resources = ExitStack()
        other._reader = other._local = other._resources.enter_context(replica.reader())
        return other

    def stop_waiting(self) -> None:
        """Does nothing, because every wait for etcd ends within seconds."""

    def close(self) -> None:
        """Closes the engine. A router stays announced, since its kernel may go on forwarding."""
        self._resources.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._pending is not None:
            yield
            return
        with COMMITS.time():
            self._lock_for_writing()
            self._pending = {}
            try:
                yield
                writes = [self._remote.writing(key, *write) for key, write in self._pending.items()]
            except BaseException:
                self._lock.abandon()
                raise
            finally:
                self._pending = None
            self._reach(self._lock.commit(writes))

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        before = dict(self._pending or {})
        try:
            yield
        except BaseException:
            self._pending = before
            raise

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self._reader.snapshot():
            self._in_snapshot = True
            try:
                yield
            finally:
                self._in_snapshot = False

    @property
    def is_empty(self) -> bool:
        return next(self._remote.pages("", 0), None) is None

    def clear(self) -> None:
        """Deletes every record at once."""
        self._lock_for_writing()
        self._reach(self._lock.commit([{"request_delete_range": under(self._remote.records)}]))

    @property
    def size(self) -> int:
        """Returns the size of a member's whole database, which is what etcd's quota limits."""
        return self._feed.size if self._feed else int(self._client.call("Status", {}).dbSize)

    @property
    def space_problem(self) -> str | None:
        is_full = self._feed and self._feed.is_full
        return "etcd has reached its quota (alarm NOSPACE)" if is_full else None

    def verify(self) -> None:
        """Does nothing, because etcd has its own checksums."""

    @property
    def in_transaction(self) -> bool:
        return self._pending is not None or self._in_snapshot

    @property
    def in_touch_at(self) -> float:
        return self._feed.in_touch_at if self._feed else time.monotonic()

    def get(self, key: str) -> bytes | None:
        if self._pending and key in self._pending:
            return self._pending[key][0]
        return self._reader.get(key)

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        own = self._written(prefix)
        if not own:
            return self._reader.scan(prefix)
        kept = (row for row in self._reader.scan(prefix) if row[0] not in own)
        return heapq.merge(kept, sorted((key, it) for key, it in own.items() if it is not None))

    def count(self, prefix: str) -> int:
        return self._reader.count(prefix) + sum(
            (value is not None) - (self._reader.get(key) is not None)
            for key, value in self._written(prefix).items()
        )

    def put(self, key: str, value: bytes, expires: int | None) -> None:
        self._write(key, value, expires)

    def delete(self, key: str) -> None:
        self._write(key, None, None)

    def changes(self, after: int, kinds: Collection[str]) -> Iterator[Row]:
        return self._own_replica().changes(after, kinds)

    def changed_keys(self, after: int, limit: int) -> tuple[int, list[str] | None]:
        return self._local.changed_keys(after, limit) if self._local else (0, None)

    def tidy(self, unix: float, followed_up_to: int) -> None:
        if self._local:
            self._local.forget(followed_up_to)
        self._compact()  # first, as it is all that works when etcd is full
        deadline = time.monotonic() + _TIDY_FOR
        while self._reader.expired(unix, 1):
            with self.transaction():  # another machine may have deleted or renewed them
                for key in self._reader.expired(unix, MAX_BATCH):
                    self.delete(key)
            if time.monotonic() > deadline:
                return

    def on_change(self, callback: Callable[[], object] | None) -> None:
        if self._feed:
            self._feed.on_change = callback

    def refresh(self) -> None:
        if self._feed:
            self._feed.refresh()

    def position(self, revision: int | None = None) -> int:
        if revision is not None:
            return self._own_replica().position(revision)
        return self._feed.last_commit if self._feed else self._remote.head().last_commit

    def announce(self, name: str, note: bytes, ttl: int) -> float:
        return self._presence.announce(name, note, ttl)

    def announcements(self) -> dict[str, bytes]:
        return self._presence.announcements()

    def _own_replica(self) -> Reader:
        if self._local is None:
            raise RuntimeError("only an engine with a replica can be followed")
        return self._local

    def _lock_for_writing(self) -> None:
        """Takes the write lock, and waits until reads see every earlier commit."""
        if self.in_transaction:
            raise RuntimeError("what is written must not rest on a snapshot")
        known = self._feed.known if self._feed else None
        head = self._lock.acquire()
        try:
            if self._feed and known:
                self._feed.check(known, head)
                self._feed.reach(head.last_commit)
        except BaseException:
            self._lock.abandon()
            raise

    def _reach(self, commit: int) -> None:
        if self._feed:
            self._feed.reach(commit)

    def _write(self, key: str, value: bytes | None, expires: int | None) -> None:
        with self.transaction():
            assert self._pending is not None
            self._pending.pop(key, None)  # followers see writes in the order of the last ones
            self._pending[key] = value, expires

    def _written(self, prefix: str) -> dict[str, bytes | None]:
        pending = self._pending or {}
        return {key: write[0] for key, write in pending.items() if key.startswith(prefix)}

    def _compact(self) -> None:
        """Has etcd discard old values, which it would otherwise keep for ever."""
        now, revision = time.monotonic(), 0
        self._history.append((now, self._remote.head().revision))
        while self._history and now - self._history[0][0] >= HISTORY:
            revision = self._history.popleft()[1]
        if revision <= self._compacted:
            return
        try:
            with suppress(RevisionGoneError):  # another machine was first
                self._client.call("Compact", {"revision": revision})
            self._compacted = revision
        except DeniedError:
            self._compacted = math.inf
            log.warning("only root may compact this etcd, so give it --auto-compaction-retention")
