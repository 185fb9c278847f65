"""The registry's transaction, which authenticates a host and decides on its HID."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from apnactl.control.answers import DeclinedError, TryLaterError
from apnactl.control.ms.quotas import after_new_hid
from apnactl.control.provider import Provider, terms_of
from apnactl.control.subscribers import hosts
from apnactl.crypto.mac import MacAlgorithm
from apnactl.store.records import Host, Occupant, Place, Subscriber
from apnactl.store.store import Store
from apnactl.wire.bootstrap import Request
from apnactl.wire.control import RetryReason, Status


class Applicant(NamedTuple):
    """A host that has completed the handshake and asks to be admitted."""

    request: Request
    host_key: bytes
    place: Place
    identify: Callable[[Store], Subscriber | None]  # returns the subscriber as it was before


def admit(store: Store, provider: Provider, applicant: Applicant, unix: float) -> tuple[Host, bool]:
    """Returns the host, and whether it has kept its HID and thereby its published EphIDs."""
    request, host_key, place, identify = applicant
    subscriber = identify(store)
    if subscriber is None or subscriber.suspended:
        raise DeclinedError(Status.REFUSED)
    is_same = subscriber.host_key == host_key and not request.wants_new_hid
    host = hosts.of(store, subscriber) if is_same else None
    if (
        host
        and host.address == place.address
        and host.mac_algorithm in request.mac_algorithms
        and provider.may_keep_hid(store, host, unix)
    ):
        return hosts.move(store, host, place, unix), True
    return _replace_hid(store, provider.host_slots, subscriber.name, applicant, unix), False


def fall_back_to_siphash(store: Store, host: Host) -> Host:
    """Changes the MAC algorithm of a host that was just admitted to SipHash."""
    if store.get(Host, host.hid) != host:
        raise TryLaterError(RetryReason.BUSY)
    host = replace(host, mac_algorithm=MacAlgorithm.SIPHASH)
    store.put(host)
    return host


def _replace_hid(store: Store, slots: int, name: str, applicant: Applicant, unix: float) -> Host:
    occupant = store.get(Occupant, applicant.place.address, 0)
    if occupant and store.require(Host, occupant.hid).subscriber is None:
        raise DeclinedError(Status.OWN_ADDRESS)  # it would evict the AS's own services
    terms = terms_of(store, name)
    subscriber = after_new_hid(store.require(Subscriber, name), terms, unix)
    if old := hosts.of(store, subscriber):
        hosts.retire(store, old.hid, unix)
    wanted = MacAlgorithm[terms.packet_mac.upper()]
    algorithm = wanted if wanted in applicant.request.mac_algorithms else MacAlgorithm.SIPHASH
    host = hosts.admit(store, slots, name, applicant.place, unix, algorithm)
    store.put(replace(subscriber, hid=host.hid))
    return host
