"""Writers take turns, first come first served, because a `with` block cannot be run again.

A writer queues with a key under its lease. It commits only if that key is still there, so one
that was taken for dead writes nothing.
"""

import threading
import time
from contextlib import suppress
from typing import Any

from apnactl.store.engine import StoreError
from apnactl.store.etcd.client import Client, LeaseGoneError, Message, UnreachableError, under
from apnactl.store.etcd.remote import Head, Remote
from apnactl.store.metrics import ERRORS

TTL = 2  # seconds for which a dead writer holds up the others
LONGEST_WAIT = 5
LONGEST_TURN = 30

_POLL_FIRST, _POLL_LAST = 0.0005, 0.005
# etcd allows 128 operations, but counts only the lists on the way to each nested transaction.
# Three levels of 40 hold more than fits into a request.
_FAN_OUT = 40


class Lock:
    def __init__(self, client: Client, remote: Remote) -> None:
        self._client, self._remote = client, remote
        self._queue = client.prefix + b"lock/"
        self._lease = 0  # the one that is kept alive
        self._held_under = self._ticket = self._retries = 0
        self._held_since: float | None = None
        self._stopping = threading.Event()
        threading.Thread(target=self._keep_alive, name="etcd_lease", daemon=True).start()

    def close(self) -> None:
        self._stopping.set()

    def acquire(self) -> Head:
        self._retries = self._client.retries
        try:
            head = self._wait_for_lock()
        except BaseException:
            self.abandon()
            raise
        self._held_since = time.monotonic()
        return head

    def commit(self, operations: list[Message]) -> int:
        """Commits, releases the lock, and returns the revision, or 0 if nothing was written."""
        lease, ticket = self._held_under, b"%d" % self._ticket
        receipt = self._client.prefix + b"receipt/%x" % lease
        fence = {"key": self._key, "target": "CREATE", "create_revision": self._ticket}
        success = [
            *_nested(operations),
            *([self._remote.moving_head()] if operations else []),
            {"request_put": {"key": receipt, "value": ticket, "lease": lease}},
            {"request_delete_range": {"key": self._key}},
        ]
        failure = [{"request_range": {"key": receipt}}]
        try:
            response = self._client.call(
                "Txn", {"compare": [fence], "success": success, "failure": failure}
            )
        except UnreachableError as error:
            self.abandon()
            cause = f"a change may or may not have been stored, as {error.cause}"
            raise UnreachableError(cause, error.remedy) from None
        except BaseException:
            self.abandon()
            raise
        self._release()
        revision = response.header.revision
        if not response.succeeded:  # perhaps only because an earlier attempt did
            found = [it for it in response.responses[0].response_range.kvs if it.value == ticket]
            if not found:
                ERRORS.inc()
                raise StoreError("a transaction lost its turn in etcd", "Try again")
            revision = found[0].mod_revision
        return revision if operations else 0

    def abandon(self) -> None:
        """Releases the lock without a write. If etcd cannot be told, the lease expires."""
        self._lease, self._held_since = 0, None
        if self._held_under:
            with suppress(StoreError):
                self._client.call("LeaseRevoke", {"ID": self._held_under})
        self._held_under = 0

    @property
    def _key(self) -> bytes:
        return self._queue + b"%x" % self._held_under

    def _release(self) -> None:
        self._held_since = None
        if self._client.retries != self._retries:  # a late attempt could queue us again
            self.abandon()

    def _wait_for_lock(self) -> Head:
        deadline, pause = time.monotonic() + LONGEST_WAIT, _POLL_FIRST
        try:
            queue, head = self._look(join=True)
        except LeaseGoneError:
            self._lease = 0
            queue, head = self._look(join=True)
        while True:
            tickets = {it.key: it.create_revision for it in queue.kvs}
            self._ticket = tickets.get(self._key, 0)
            if self._ticket and self._ticket == min(tickets.values()):
                return self._remote.head_in(head)
            if not self._ticket or time.monotonic() > deadline:
                ERRORS.inc()
                raise StoreError("other writers keep the store in etcd busy", "Try again")
            time.sleep(pause)
            pause = min(2 * pause, _POLL_LAST)
            queue, head = self._look(join=False)

    def _look(self, *, join: bool) -> list[Any]:
        operations: list[Message] = [
            {"request_range": under(self._queue)},
            {"request_range": {"key": self._remote.head_key}},
        ]
        if join:
            self._held_under = 0
            lease = self._lease or self._client.call("LeaseGrant", {"TTL": TTL}).ID
            self._lease = self._held_under = lease
            operations.insert(0, {"request_put": {"key": self._key, "lease": lease}})
        response = self._client.call("Txn", {"success": operations})
        return [it.response_range for it in response.responses[-2:]]

    def _keep_alive(self) -> None:
        while not self._stopping.wait(TTL / 4):
            lease, since = self._lease, self._held_since
            if lease and (since is None or time.monotonic() - since < LONGEST_TURN):
                with suppress(StoreError):
                    self._client.renew(lease)


def _nested(operations: list[Message]) -> list[Message]:
    while len(operations) > _FAN_OUT:
        operations = [
            {"request_txn": {"success": operations[first : first + _FAN_OUT]}}
            for first in range(0, len(operations), _FAN_OUT)
        ]
    return operations
