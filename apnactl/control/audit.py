"""The audit log. Each entry holds the hash of the one before it."""

import getpass
import os
import time
from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

import msgspec

from apnactl.crypto.primitives import label
from apnactl.defaults import NO_REASON
from apnactl.errors import UserError
from apnactl.store.records import AuditEntry, AuditHead
from apnactl.store.store import Store

_START = AuditHead(0, bytes(32))


class Act(NamedTuple):
    """The user, reason and time that the audit log records for an action."""

    user: str
    reason: str
    unix: float

    @classmethod
    def of_the_daemon(cls, reason: str, unix: float) -> "Act":
        return cls("apnactl", reason, unix)

    @classmethod
    def of_the_user(cls, reason: str = NO_REASON) -> "Act":
        try:
            user = os.environ.get("SUDO_USER") or getpass.getuser()
        except (KeyError, OSError):
            user = f"uid {os.getuid()}"
        return cls(user.encode(errors="replace").decode(), reason, time.time())


def hash_of(entry: AuditEntry) -> bytes:
    fields = entry.number, entry.time, entry.user, entry.action, entry.subject, entry.reason
    return sha256(label("audit") + entry.previous + msgspec.json.encode(fields)).digest()


def record(store: Store, act: Act, action: str, subject: str) -> None:
    """Appends an entry to the audit log."""
    with store.transaction():
        head = store.get(AuditHead) or _START
        number = head.number + 1
        entry = AuditEntry(number, int(act.unix), act.user, action, subject, act.reason, head.hash)
        store.put(entry, AuditHead(number, hash_of(entry)))


def verified(store: Store) -> Iterator[AuditEntry]:
    """Yields the entries in order, and raises UserError where the chain of hashes breaks."""
    with store.snapshot():
        reached, head = _START, store.get(AuditHead) or _START
        for entry in store.scan(AuditEntry):
            if (entry.number, entry.previous) != (reached.number + 1, reached.hash):
                raise _broken_after(reached)
            reached = AuditHead(entry.number, hash_of(entry))
            yield entry
        if reached != head:
            raise _broken_after(reached)


def _broken_after(reached: AuditHead) -> UserError:
    return UserError(
        f"the audit log was altered or cut: it does not verify from entry {reached.number} on",
        "Compare it with a backup",
    )
