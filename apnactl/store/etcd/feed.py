"""Keeps a replica current with a watch, and finds out whether it is."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from apnactl.errors import UserError
from apnactl.store.etcd.client import (
    TIMEOUT,
    Client,
    RevisionGoneError,
    TooLargeError,
    UnreachableError,
    under,
)
from apnactl.store.etcd.remote import Entry, Head, Remote
from apnactl.store.etcd.replica import Replica

log = logging.getLogger(__name__)

_PULSE = 0.5  # seconds
_PAUSE = 0.1
_STALLED_AFTER = 10


class Feed:
    def __init__(self, client: Client, remote: Remote, replica: Replica) -> None:
        self._client, self._remote, self._replica = client, remote, replica
        self.on_change: Callable[[], object] | None = None
        self.in_touch_at = time.monotonic()
        self._measure()
        self.known = remote.head()  # as of the replica
        self.last_commit = self.known.last_commit
        replica.load(self._pages(self.position), self.position)
        self._moved, self._stopping = threading.Condition(), threading.Event()
        self._moved_at, self._must_reload = time.monotonic(), False
        self._watch: Any = None
        self._member = client.member
        client.fails_fast = True
        self._threads = [
            threading.Thread(target=job, name=f"etcd{job.__name__}", daemon=True)
            for job in (self._follow, self._heartbeat)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def position(self) -> int:
        return self.known.revision

    def stop(self) -> None:
        """Asks the threads to end, which they do once the client is closed."""
        with self._moved:
            self._stopping.set()
            self._moved.notify_all()

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def reach(self, commit: int) -> None:
        """Waits until the replica has reached a revision of etcd."""

        def has_it() -> bool:
            return self.position >= commit and not self._must_reload

        if not has_it() and self._member != self._client.member:
            self._cancel()  # its member has just failed a call
        with self._moved:
            if self._moved.wait_for(lambda: has_it() or self._stopping.is_set(), TIMEOUT):
                return
        error = UnreachableError("this machine is still catching up with etcd", "Try again")
        raise self._client.lost(error)

    def check(self, known: Head, head: Head) -> None:
        """Compares what the replica had before a request with etcd's answer to it."""
        is_another = head.last_commit <= known.revision and head.stamp != known.stamp
        if (is_another or head.revision < known.revision) and not self._must_reload:
            self._start_over()

    def refresh(self, *, background: bool = False) -> None:
        asked, known = time.monotonic(), self.known
        head = self._remote.head(background=background)
        self.check(known, head)
        self.reach(head.last_commit)
        self.in_touch_at = max(self.in_touch_at, asked)

    def _heartbeat(self) -> None:
        """Asks etcd how far it is, since a silent watch may mean that its member is cut off."""
        pause, troubled = 0.0, False
        while not self._stopping.wait(pause):
            try:
                self.refresh(background=True)
                self._client.outage = None
                self._measure()
            except UserError as error:
                if not troubled and not self._stopping.is_set():
                    log.warning("%s", error)
                if time.monotonic() - self._moved_at > _STALLED_AFTER:
                    self._cancel()
                pause, troubled = _PAUSE, True
            else:
                if troubled:
                    log.info("in touch with etcd again")
                if self._member != self._client.member:
                    self._cancel()
                pause, troubled = _PULSE, False

    def _start_over(self) -> None:
        log.warning("etcd has gone back in time, as it does when a snapshot is restored")
        self._must_reload = True
        self._cancel()

    def _measure(self) -> None:
        status = self._client.call("Status", {}, background=True)
        self.size = int(status.dbSize)
        self.is_full = any("NOSPACE" in alarm for alarm in status.errors)

    def _cancel(self) -> None:
        if watch := self._watch:
            watch.cancel()

    def _follow(self) -> None:
        reported = ""
        while not self._stopping.is_set():
            try:
                if self._must_reload:
                    self._reload()
                self._read_watch()
            except (TooLargeError, RevisionGoneError):
                self._must_reload = True
            except UnreachableError:  # the pulse reports it
                with suppress(UserError):
                    self._remote.head(background=True)  # finds a member that answers
            except UserError as error:
                if reported != (reported := str(error)):
                    log.error("%s", error)
            self._stopping.wait(_PAUSE / 5)

    def _pages(self, revision: int) -> Iterator[list[Entry]]:
        """Yields pages of records, and fetches the next page while the caller stores this one."""
        pages = self._remote.pages("", revision)
        with ThreadPoolExecutor(1, "etcd_pages") as fetcher:
            coming = fetcher.submit(lambda: next(pages, None))
            while page := coming.result():
                coming = fetcher.submit(lambda: next(pages, None))
                yield page

    def _reload(self) -> None:
        log.info("reading all of the store from etcd again")
        head = self._remote.head(background=True)
        self.last_commit = head.last_commit
        self._replica.reload(self._pages(head.revision), head.revision)
        self._advance(head, reloaded=True)

    def _read_watch(self) -> None:
        if self._remote.head(revision=self.position, background=True).stamp != self.known.stamp:
            self._start_over()
            return
        # One revision early: etcd lets a watch start at a compaction, but omits its deletions.
        request = under(self._remote.data) | {"start_revision": self.position}
        self._member, self._moved_at = self._client.member, time.monotonic()
        with self._client.explained():
            self._watch = watch = self._client.watch(self._member, request)
            try:
                for response in watch:
                    if response.canceled or response.compact_revision or self._must_reload:
                        self._must_reload = True
                        return
                    self._apply(
                        [it for it in response.events if it.kv.mod_revision > self.position]
                    )
            finally:
                watch.cancel()

    def _apply(self, events: list[Any]) -> None:
        """Applies one response of the watch. etcd never splits a revision between two responses."""
        if not events:
            return
        head = self.known._replace(revision=events[-1].kv.mod_revision)
        changes: list[Entry | str] = []
        for event in events:
            if event.kv.key.startswith(self._remote.records):
                entry = self._remote.entry(event.kv)
                changes.append(entry[0] if event.type == event.DELETE else entry)
            elif event.kv.key == self._remote.head_key:
                head = Head(event.kv.mod_revision, head.revision, event.kv.value)
        self.last_commit = head.last_commit  # first, so that it covers whatever a reader has seen
        self._replica.apply(changes, head.revision)
        self._advance(head)

    def _advance(self, head: Head, *, reloaded: bool = False) -> None:
        with self._moved:
            self.known = head
            if reloaded:
                self._must_reload = False
            self._moved_at = time.monotonic()
            self._moved.notify_all()
        if callback := self.on_change:
            with suppress(RuntimeError):  # its event loop has closed
                callback()
