"""Many subscribers at once, all or none.

One transaction would lock the daemon out for a minute. So the rows are first stored as batches that
mean nothing, then committed by one small record, and then applied by whoever finds them.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from apnactl.services import audit, subscribers
from apnactl.services.audit import Act
from apnactl.store.records import Change, CommittedImport, ImportBatch, Subscriber
from apnactl.store.store import Store

_ABANDONED_AFTER = 86400 * 10**9


def commit(store: Store, changes: list[Change], source: str, act: Act) -> None:
    started = int(act.unix * 1e9)
    for old in [it for it in store.scan(ImportBatch) if it.started < started - _ABANDONED_AFTER]:
        store.delete(ImportBatch, *old.key_fields)
    ordered = sorted(changes, key=lambda change: store.place_of(Subscriber, change.name))
    size = store.max_batch
    starts = range(0, len(ordered), size)
    for number, first in enumerate(starts):
        store.put(ImportBatch(started, number, ordered[first : first + size], act.user, act.reason))
    with store.transaction():
        audit.record(store, act, "import", f"{len(changes)} subscribers from {source}")
        if changes:
            store.put(CommittedImport(started, len(starts)))


def apply_pending(store: Store, unix: float) -> Iterator[int]:
    """Yields the size of each batch as it is done."""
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


def _apply(store: Store, batch: ImportBatch, unix: float) -> None:
    policy, changed = store.policy, []
    for name, class_name, suspended, _, token_hash in batch.changes:
        subscriber = store.get(Subscriber, name) or Subscriber(name, int(unix))
        if class_name:
            subscriber = replace(subscriber, class_name=class_name)
        if suspended is not None and suspended != subscriber.suspended:
            subscriber = subscribers.with_suspension(store, subscriber, suspended)
            act = Act(batch.user, batch.reason, unix)
            audit.record(store, act, "suspend" if suspended else "resume", name)
        if token_hash:
            expires = int(unix) + policy.terms(subscriber.class_name).lifetimes.invitation
            subscriber = subscribers.with_invitation(store, subscriber, token_hash, expires)
        changed.append(subscriber)
    store.put(*changed)
