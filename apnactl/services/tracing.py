"""What only the AS can do with one of its EphIDs: name the subscriber, or revoke it."""

from typing import NamedTuple

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.clock import unix_time
from apnactl.protocol.ephid import Contents, Kind
from apnactl.services.issuer import open_ephid
from apnactl.store.records import AuditEntry, Binding, Revocation
from apnactl.store.store import Store


class Trace(NamedTuple):
    contents: Contents
    binding: Binding
    revocation: Revocation | None


def trace(store: Store, ephid: bytes, user: str, reason: str, unix: float) -> Trace:
    """The attempt is on record before anything is revealed, whatever its result."""
    _audit(store, user, "trace", ephid, reason, unix)
    contents = _open(store, ephid)
    binding = store.get(Binding, contents.hid)
    if binding is None:
        raise UserError(
            "the link from this EphID to its subscriber was deleted",
            "Only EphIDs within the policy's `retention` can be traced",
        )
    return Trace(contents, binding, store.get(Revocation, ephid))


def revoke(store: Store, ephid: bytes, user: str, reason: str, unix: float) -> Revocation:
    kind, hid, expires = _open(store, ephid)
    if kind is Kind.SERVICE:
        raise UserError("this EphID is one of the AS's own services", "Revoke only hosts' EphIDs")
    with store.transaction():
        _audit(store, user, "revoke", ephid, reason, unix)
        revocation = store.get(Revocation, ephid) or Revocation(
            ephid, hid, unix_time(expires, unix), int(unix), "operator"
        )
        store.put(revocation)
    return revocation


def _open(store: Store, ephid: bytes) -> Contents:
    try:
        return open_ephid(store, ephid)
    except ProtocolError:
        raise UserError(
            f"this AS did not issue the EphID {ephid.hex()}",
            "Ask the AS whose AID goes with it, which alone can read it",
        ) from None


def _audit(store: Store, user: str, action: str, ephid: bytes, reason: str, unix: float) -> None:
    with store.transaction():
        number = store.count(AuditEntry) + 1
        store.put(AuditEntry(number, int(unix), user, action, ephid.hex(), reason))
