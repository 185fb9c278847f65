"""An AS or an access point, as the registry and the management service work with either."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.policy import Terms
from apnactl.protocol.control import Lease, Status
from apnactl.protocol.tags import MacAlgorithm
from apnactl.services import hosts
from apnactl.services.answers import DeclinedError
from apnactl.services.issuer import InForce
from apnactl.store.records import Host, Place, Record, Subscriber
from apnactl.store.store import Store


class Offer(NamedTuple):
    aid: int
    max_packet: int
    lease: Lease
    router: int
    other_registries: Sequence[int] = ()


def terms_of(store: Store, name: str | None) -> Terms:
    subscriber, policy = store.get(Subscriber, name), store.policy
    return policy.terms(subscriber.class_name) if subscriber else policy


class Provider(ABC):
    def __init__(self, store: Store, host_slots: int, in_force: InForce) -> None:
        self.store = store
        self.in_force = in_force
        self._host_slots = host_slots

    def terms_of(self, name: str | None) -> Terms:
        return self.store.derive(terms_of, name)

    def admit(
        self,
        subscriber: str | None,
        place: Place,
        unix: float,
        algorithm: MacAlgorithm = MacAlgorithm.SIPHASH,
    ) -> Host:
        return hosts.admit(self.store, self._host_slots, subscriber, place, unix, algorithm)

    def lease(self, host: Host, unix: float) -> Offer:
        """It is in force when this returns."""
        lifetimes = self.terms_of(host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.lease, unix)
        offer = self._offer(host, expires, unix)
        with self.store.transaction():
            current = self.store.get(Host, host.hid)
            if current is None or current.suspended:
                raise UserError("an HID was ended while its lease was renewed", "Try again")
            host = replace(current, lease_end=expires, control_ephid=offer.lease.control_ephid)
            self.store.put(host)
        self.require_in_force(host)
        return offer

    def require_in_force(self, record: Record) -> None:
        """No service says "done" about something that a router does not act on."""
        if not self.in_force(record):
            raise DeclinedError(Status.TRY_LATER)

    def may_keep_hid(self, host: Host, unix: float) -> bool:
        return unix - host.created < self.terms_of(host.subscriber).lifetimes.hid

    def must_bootstrap(self, host: Host, unix: float) -> bool:
        """Before it gets another lease."""
        checked = self.store.require(Subscriber, host.subscriber).password_checked
        valid_for = self.terms_of(host.subscriber).lifetimes.password
        return checked is not None and unix >= checked + valid_for

    @abstractmethod
    def _offer(self, host: Host, expires: int, unix: float) -> Offer: ...
