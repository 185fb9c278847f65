"""The life of an HID: given out, leased, and retired."""

import secrets

from msgspec.structs import replace

from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.control.answers import TableFullError
from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.crypto.ephid import HID_BITS
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import new_secret
from apnactl.errors import UserError
from apnactl.policy import DEFAULT_CLASS
from apnactl.store.records import Binding, Host, Occupant, Place, RestingHid, RetiredKey, Subscriber
from apnactl.store.store import Store

SWEEP_BITS = 10  # each step of a sweep takes the HIDs that share this many

_FIRST_LEASE = 60  # seconds, which hold the slot until a real one is given
_DRAWS = 256  # at 95% full, all of them fail about twice in a million times


def of(store: Store, subscriber: Subscriber) -> Host | None:
    host = store.get(Host, subscriber.hid) if subscriber.hid else None
    return host if host and host.subscriber == subscriber.name else None  # HIDs are reused


def admit(
    store: Store,
    slots: int,
    subscriber: str | None,
    place: Place,
    unix: float,
    algorithm: MacAlgorithm = MacAlgorithm.SIPHASH,
) -> Host:
    """A new HID with a new key. Whoever held the place loses it.

    `slots` is the size of the routers' host array, which an HID's low bits index.
    """
    with store.transaction():
        _vacate(store, place, unix)
        hid, created = _unused_hid(store, slots, unix), int(unix)
        lease_end = int(not_before(store, unix)) + _FIRST_LEASE
        host = Host(hid, subscriber, new_secret(), algorithm, place.address, created, lease_end)
        host = replace(host, **place._asdict())
        store.put(
            host, Binding(hid, subscriber, place.address, created), Occupant(*place.occupies, hid)
        )
    return host


def move(store: Store, host: Host, place: Place, unix: float) -> Host:
    """To another port of its address."""
    with store.transaction():
        if place != host.place:
            store.delete(Occupant, *host.place.occupies)
            _vacate(store, place, unix)
            store.put(host := replace(host, **place._asdict()), Occupant(*place.occupies, host.hid))
    return host


def extend_lease(store: Store, hid: int, control_ephid: bytes, expires: int, unix: float) -> Host:
    with store.transaction():
        host = store.get(Host, hid)
        if host is None or host.suspended:
            raise UserError("an HID was ended while its lease was renewed", "Try again")
        now = int(not_before(store, unix))
        if host.created > now:  # by a wrong clock; no later EphID of it could be traced
            host = replace(host, created=now)
            store.put(replace(store.require(Binding, hid), created=now))
        lease_end = max(expires, now)
        store.put(host := replace(host, lease_end=lease_end, control_ephid=control_ephid))
    return host


def retire(store: Store, hid: int, unix: float) -> None:
    """Ends every EphID of this HID at once."""
    with store.transaction():
        host = store.get(Host, hid)
        if host is None:
            return
        unix = not_before(store, unix)
        subscriber = store.get(Subscriber, host.subscriber)
        class_name = subscriber.class_name if subscriber else DEFAULT_CLASS
        ended = min(int(unix), host.lease_end)  # it sent nothing after that
        binding = replace(
            store.require(Binding, hid),
            class_name=class_name,
            retired=ended,
            keep_until=ended + store.policy.terms(class_name).retention,
        )
        store.delete(Host, hid)
        store.delete(Occupant, *host.place.occupies)
        store.put(
            binding,
            RestingHid(hid, store.latest_expiry(unix) + EVIDENCE_MAX_AGE),
            RetiredKey(hid, host.k_ha, host.mac_algorithm, int(unix)),
        )


def sweep(store: Store, step: int, unix: float) -> None:
    """Retires hosts that have been away for so long that all their EphIDs have expired."""
    away_since = unix - store.policy.longest_validity
    for host in list(store.scan(Host, Host.key_for(step)[:SWEEP_BITS])):
        if not _holds(host, away_since):
            with store.transaction():
                if store.get(Host, host.hid) == host:
                    retire(store, host.hid, unix)


def _vacate(store: Store, place: Place, unix: float) -> None:
    if occupant := store.get(Occupant, *place.occupies):
        retire(store, occupant.hid, unix)


def _unused_hid(store: Store, slots: int, unix: float) -> int:
    past = certainly_past(store, unix)
    for _ in range(_DRAWS):
        hid = secrets.randbits(HID_BITS)
        rivals = list(store.scan(Host, Host.key_for(hid)[: slots.bit_length() - 1]))
        if not hid or any(_holds(rival, past) for rival in rivals):
            continue
        if not (store.get(Binding, hid) or store.get(RestingHid, hid)):
            for lapsed in rivals:
                retire(store, lapsed.hid, unix)
            return hid
    raise TableFullError("the table of hosts is full", "Raise `tables.hosts`, and restart")


def _holds(host: Host, unix: float) -> bool:
    """Whether it still has a claim to its slot."""
    return host.subscriber is None or unix < host.lease_end
