"""Applies changes to many subscribers atomically.

A single transaction would lock the daemon out for a minute. The changes are therefore stored as
batches that have no effect, committed by one small record, and then applied batch by batch. If the
command is interrupted, the daemon applies the rest.
"""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from msgspec.structs import replace

from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts
from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.errors import UserError
from apnactl.store.records import Change, CommittedImport, ImportBatch, Subscriber
from apnactl.store.store import Store

_ABANDONED_AFTER = 86400  # seconds
_PAUSE = 0.003  # seconds between batches, in which the daemon can take the lock


def commit(store: Store, changes: Iterable[Change], subject: str, act: Act) -> None:
    """Stores the changes as batches, and commits them for `apply_pending`.

    Applying is fastest if they come in the order of their subscribers' keys in the store.
    """
    started, left, batches = int(act.unix * 1e9), iter(changes), 0
    _forget_abandoned(store, certainly_past(store, act.unix) - _ABANDONED_AFTER)
    while batch := list(islice(left, store.max_batch)):
        store.put(ImportBatch(started, batches, batch, act.user, act.reason))
        batches += 1
    with store.transaction():
        audit.record(store, act, "import", subject)
        if batches:
            if store.count(ImportBatch, ImportBatch.key_for(started)) != batches:
                raise UserError(
                    "this import was taken for abandoned, and its batches were deleted",
                    "Run it again",
                )
            store.put(CommittedImport(started, batches))


def _forget_abandoned(store: Store, begun_before: float) -> None:
    for started, number in [it.key_fields for it in store.scan(ImportBatch)]:
        with store.transaction():
            batch = store.get(ImportBatch, started, number)
            if (
                batch
                and batch.started < begun_before * 1e9
                and not store.get(CommittedImport, started)
            ):
                store.delete(ImportBatch, started, number)


def apply_pending(store: Store, unix: float) -> Iterator[int]:
    """Applies the committed batches, and yields the size of each when it is done."""
    while store.count(CommittedImport):
        with store.transaction():
            pending = min(store.scan(CommittedImport), key=lambda it: it.started, default=None)
            if pending is None:
                return
            batch = store.require(ImportBatch, pending.started, pending.done)
            _apply(store, batch, unix)
            store.delete(ImportBatch, *batch.key_fields)
            if pending.done + 1 < pending.batches:
                store.put(replace(pending, done=pending.done + 1))
            else:
                store.delete(CommittedImport, pending.started)
        yield len(batch.changes)
        time.sleep(_PAUSE)


def _apply(store: Store, batch: ImportBatch, unix: float) -> None:
    policy, changed, invited_at = store.policy, [], int(not_before(store, unix))
    for name, class_name, suspended, _, token_hash in batch.changes:
        subscriber = store.get(Subscriber, name) or Subscriber(name, int(unix))
        if class_name and class_name != subscriber.class_name:
            subscriber = accounts.with_class(store, subscriber, class_name)
        if suspended is not None and suspended != subscriber.suspended:
            subscriber = accounts.with_suspension(store, subscriber, suspended)
            act = Act(batch.user, batch.reason, unix)
            audit.record(store, act, "suspend" if suspended else "resume", name)
        if token_hash:
            expires = invited_at + policy.terms(subscriber.class_name).lifetimes.invitation
            subscriber = accounts.with_invitation(store, subscriber, token_hash, expires)
        changed.append(subscriber)
    store.put(*changed)
