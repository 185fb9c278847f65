"""The generations of k_A, which take the routers' four slots in turn."""

from msgspec.structs import astuple, replace

from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.crypto.ephid import KEY_SLOTS, LAYOUT
from apnactl.crypto.primitives import new_secret
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import Authority, EphidKey, IvCounter, OldEphidKey
from apnactl.store.store import Store

_REST = 3600  # of a slot after its last EphID, for evidence and for clocks that differ


def current(store: Store) -> EphidKey:
    return store.require(EphidKey, store.require(Authority).ephid_slot)


def due_at(store: Store) -> int:
    return current(store).created + store.policy.keys.ephid_key


def rotate(store: Store, unix: float, *, force: bool = False) -> EphidKey:
    """With `force`, the oldest key leaves its slot even if EphIDs under it are still valid."""
    with store.transaction():
        old = current(store)
        slot = (old.slot + 1) % KEY_SLOTS
        if occupant := store.get(EphidKey, slot):
            free_at = (occupant.last_expiry or 0) + _REST
            if certainly_past(store, unix) < free_at and not force:
                raise UserError(
                    "all four EphID keys have EphIDs in use", f"Try after {iso(free_at)}"
                )
            _unseat(store, occupant)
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
    """Routers then refuse every EphID that is not under the current key."""
    with store.transaction():
        for key in list(store.scan(EphidKey)):
            if key != current(store):
                _unseat(store, key)


def _unseat(store: Store, key: EphidKey) -> None:
    store.delete(EphidKey, key.slot)
    store.put(OldEphidKey(*astuple(key)))
