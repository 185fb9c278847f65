"""Assigns HIDs to hosts, extends their leases, and retires them."""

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

SWEEP_BITS = 10  # each step of a sweep visits the HIDs that agree in this many bits

_FIRST_LEASE = 60  # seconds; it holds the slot until the host gets a real lease
_DRAWS = 256  # random HIDs tried; at 95% full, all fail about twice in a million admissions


def of(store: Store, subscriber: Subscriber) -> Host | None:
    """Returns the subscriber's current host, if it has one."""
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
    """Creates a host with a new HID and key, and retires any host that was at its place.

    `slots` is the size of the routers' host array, which an HID's low bits index.
    """
    with store.transaction():
        _vacate(store, place, unix)
        hid, created = _unused_hid(store, slots, unix), int(unix)
        lease_end = int(not_before(store, unix)) + _FIRST_LEASE
        host = Host(hid, subscriber, new_secret(), algorithm, place.address, created, lease_end)
        known = store.get(Subscriber, subscriber) if subscriber else None
        class_name = known.class_name if known else DEFAULT_CLASS
        host = replace(host, **place._asdict(), class_name=class_name)
        store.put(
            host, Binding(hid, subscriber, place.address, created), Occupant(*place.occupies, hid)
        )
    return host


def move(store: Store, host: Host, place: Place, unix: float) -> Host:
    """Moves a host to another port of its address, and retires any host that was there."""
    with store.transaction():
        if place != host.place:
            store.delete(Occupant, *host.place.occupies)
            _vacate(store, place, unix)
            host = replace(host, **place._asdict())
            store.put(host, Occupant(*place.occupies, host.hid))
    return host


def assign_router(store: Store, hid: int, router: int) -> None:
    if (host := store.get(Host, hid)) and host.router != router:
        store.put(replace(host, router=router))


def extend_lease(store: Store, hid: int, control_ephid: bytes, expires: int, unix: float) -> Host:
    """Records a host's new control EphID and the end of its lease."""
    with store.transaction():
        host = store.get(Host, hid)
        if host is None or host.suspended:
            raise UserError("a host was retired or suspended during its renewal", "Try again")
        now = int(not_before(store, unix))
        if host.created > now:  # by a wrong clock; no later EphID of it could be traced
            host = replace(host, created=now)
            store.put(replace(store.require(Binding, hid), created=now))
        lease_end = max(expires, now)
        host = replace(host, lease_end=lease_end, control_ephid=control_ephid)
        store.put(host)
    return host


def retire(store: Store, hid: int, unix: float) -> None:
    """Deletes a host, which ends all its EphIDs, and keeps what tracing and shutoffs need."""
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
        if not _holds_slot(host, away_since):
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
        in_slot = list(store.scan(Host, Host.key_for(hid)[: slots.bit_length() - 1]))
        if not hid or any(_holds_slot(other, past) for other in in_slot):
            continue
        if not (store.get(Binding, hid) or store.get(RestingHid, hid)):
            for lapsed in in_slot:
                retire(store, lapsed.hid, unix)
            return hid
    raise TableFullError("the table of hosts is full", "Raise `tables.hosts`, and restart")


def _holds_slot(host: Host, unix: float) -> bool:
    """Returns whether a host still has a claim to its slot. The services' hosts always have."""
    return host.subscriber is None or unix < host.lease_end
