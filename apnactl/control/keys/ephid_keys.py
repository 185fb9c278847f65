"""The generations of the EphID key (the paper's k_A), which take a router's four slots in turn."""

from msgspec.structs import astuple, replace

from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.crypto.ephid import KEY_SLOTS, LAYOUT
from apnactl.crypto.primitives import new_secret
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import Authority, EphidKey, IvCounter, OldEphidKey
from apnactl.store.store import Store

# Seconds for which a key outlasts its last EphID, to allow for late evidence and clock skew.
_GRACE = 3600


def current(store: Store) -> EphidKey:
    return store.require(EphidKey, store.require(Authority).ephid_slot)


def due_at(store: Store) -> int:
    """Returns the time at which the policy wants a new EphID key."""
    return current(store).created + store.policy.keys.ephid_key


def rotate(store: Store, unix: float, *, force: bool = False) -> EphidKey:
    """Puts a new EphID key into the next slot, and makes it the current one.

    With `force`, the oldest key leaves its slot even if EphIDs under it are still valid.
    """
    with store.transaction():
        old = current(store)
        slot = (old.slot + 1) % KEY_SLOTS
        if occupant := store.get(EphidKey, slot):
            free_at = (occupant.last_expiry or 0) + _GRACE
            if certainly_past(store, unix) < free_at and not force:
                raise UserError(
                    "all four EphID keys have EphIDs in use", f"Try after {iso(free_at)}"
                )
            _archive(store, occupant)
        last_expiry = store.latest_expiry(not_before(store, unix))
        keep_until = last_expiry + store.policy.longest_retention
        new = EphidKey(slot, old.generation + 1, new_secret(), int(unix), oldest_layout=LAYOUT)
        store.delete(IvCounter, old.generation)
        store.put(
            replace(old, last_expiry=last_expiry, keep_until=keep_until),
            new,
            replace(store.require(Authority), ephid_slot=slot),
        )
    return new


def withdraw_old(store: Store) -> None:
    """Removes all keys but the current one from their slots, which ends their EphIDs."""
    with store.transaction():
        for key in list(store.scan(EphidKey)):
            if key != current(store):
                _archive(store, key)


def _archive(store: Store, key: EphidKey) -> None:
    """Takes a key out of the routers, and retains it for tracing."""
    store.delete(EphidKey, key.slot)
    store.put(OldEphidKey(*astuple(key)))
