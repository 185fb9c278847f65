"""What all services work with."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.policy import Terms
from apnactl.protocol.clock import wire_time
from apnactl.protocol.control import Lease, Status
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Credential
from apnactl.services import hosts
from apnactl.services.answers import DeclinedError
from apnactl.services.issuer import InForce, Issuer
from apnactl.store.records import BlockedPair, Host, Place, Record, Revocation, Services, Subscriber
from apnactl.store.store import Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Context:
    store: Store
    issuer: Issuer
    host_slots: int
    in_force: InForce

    @classmethod
    def create(cls, store: Store, host_slots: int, in_force: InForce) -> Self:
        return cls(store, Issuer(store, in_force), host_slots, in_force)

    def terms_of(self, name: str | None) -> Terms:
        subscriber, policy = self.store.get(Subscriber, name), self.store.policy
        return policy.terms(subscriber.class_name) if subscriber else policy

    def admit(self, subscriber: str | None, place: Place, unix: float) -> Host:
        return hosts.admit(self.store, self.host_slots, subscriber, place, unix)

    def lease(self, host: Host, unix: float) -> Lease:
        """It is in force when this returns."""
        lifetimes = self.terms_of(host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.lease, unix)
        control_ephid = self.issuer.ephid(Kind.CONTROL, host.hid, expires)
        with self.store.transaction():
            current = self.store.get(Host, host.hid)
            if current is None or current.suspended:
                raise UserError("an HID was ended while its lease was renewed", "Try again")
            host = replace(current, lease_end=expires, control_ephid=control_ephid)
            self.store.put(host)
        self.require_in_force(host)
        services = self.store.require(Services).credentials
        ms, dns = (Credential.restore(services[name][0]).certificate for name in ("ms", "dns"))
        return Lease(control_ephid, wire_time(expires), ms, dns)

    def require_in_force(self, record: Record) -> None:
        """No service says "done" about something that a router does not act on."""
        if not self.in_force(record):
            raise DeclinedError(Status.TRY_LATER)

    def enforce(self, record: Revocation | BlockedPair) -> bool:
        """Makes the record durable and puts it in force. False if it was so already."""
        kind = type(record)
        with self.store.transaction():
            is_new = self.store.get(kind, *record.key_fields) is None
            if is_new:
                self.store.put(record)
        if isinstance(record, Revocation) and not self.in_force(record):
            self._retire_most_revoked(record.time)
        if not self.in_force(record):
            if is_new:  # or requesters could fill the store with what no table can hold
                self.store.delete(kind, *record.key_fields)
            raise DeclinedError(Status.TRY_LATER)
        return is_new

    def _retire_most_revoked(self, unix: float) -> None:
        """Makes room, and lets no revoked EphID send again: retiring an HID stops them all."""
        with self.store.transaction():
            owned: defaultdict[int, list[bytes]] = defaultdict(list)
            for revocation in self.store.scan(Revocation):
                owned[revocation.hid].append(revocation.ephid)
            retired = [hid for hid in owned if self.store.get(Host, hid) is None]
            if not retired:
                retired = [max(owned, key=lambda hid: len(owned[hid]))]
                log.warning("the table of revocations is full, so the HID with most is retired")
                hosts.retire(self.store, retired[0], unix)
            for hid in retired:
                for ephid in owned[hid]:
                    self.store.delete(Revocation, ephid)
