"""The operator's actions on an EphID of this AS: tracing it to its subscriber, and revoking it."""

from contextlib import suppress
from typing import NamedTuple

from apnactl.base.clock import unix_time
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.ms.issuer import open_ephid
from apnactl.crypto.ephid import Contents, EphidCipher, Kind, key_slot
from apnactl.errors import ProtocolError, UserError
from apnactl.store.records import Binding, OldEphidKey, Revocation, Subscriber
from apnactl.store.store import Store


class Trace(NamedTuple):
    contents: Contents
    binding: Binding
    revocation: Revocation | None


def trace(store: Store, ephid: bytes, act: Act) -> Trace:
    """Returns the subscriber behind an EphID. Every attempt is first written to the audit log."""
    audit.record(store, act, "trace", ephid.hex())
    contents = _open(store, ephid)
    binding, expires = store.get(Binding, contents.hid), unix_time(contents.expires, act.unix)
    if binding is None or not _is_retained(store, binding, expires, act.unix):
        or_lost = "" if binding else " or newer than a restored backup"
        raise UserError(
            f"this EphID is past the retention period{or_lost}: its link to a subscriber is gone",
            "Only EphIDs within the policy's `retention` can be traced",
        )
    return Trace(contents, binding, store.get(Revocation, ephid))


def revoke(store: Store, ephid: bytes, act: Act) -> Revocation:
    """Stores an operator's revocation of an EphID, with an audit entry."""
    kind, hid, expires = _open(store, ephid)
    if kind is Kind.SERVICE:
        raise UserError("this EphID is one of the AS's own services", "Revoke only hosts' EphIDs")
    with store.transaction():
        audit.record(store, act, "revoke", ephid.hex())
        revocation = store.get(Revocation, ephid) or Revocation(
            ephid, hid, unix_time(expires, act.unix), int(act.unix), "operator"
        )
        store.put(revocation)
    return revocation


def _is_retained(store: Store, binding: Binding, expires: int, unix: float) -> bool:
    if expires <= binding.created:  # the HID has since passed to someone else
        return False
    subscriber = None if binding.retired else store.get(Subscriber, binding.subscriber)
    terms = store.policy.terms((subscriber or binding).class_name)
    return unix < min(expires, binding.retired or expires) + terms.retention


def _open(store: Store, ephid: bytes) -> Contents:
    """Decrypts an EphID with a current key, or with an old one that is still retained."""
    with suppress(ProtocolError):
        return open_ephid(store, ephid)
    for key in store.scan(OldEphidKey, OldEphidKey.key_for(key_slot(ephid))):
        with suppress(ProtocolError):
            return EphidCipher(key.k_a, key.slot, key.oldest_layout).open(ephid)
    raise UserError(
        f"the EphID {ephid.hex()} was not issued here, or its retention has ended",
        "Ask the AS whose AID goes with it, which alone can read it",
    )
