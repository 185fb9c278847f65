"""What all services work with."""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from apnactl.policy import Policy
from apnactl.protocol.control import Status
from apnactl.services.answers import DeclinedError
from apnactl.services.hosts import Hosts
from apnactl.services.issuer import Issuer
from apnactl.store.records import BlockedPair, Host, Record, Revocation
from apnactl.store.store import Store

log = logging.getLogger(__name__)

InForce = Callable[[Record], bool]  # returns once the routers have a stored record, or cannot


@dataclass(frozen=True)
class Context:
    store: Store
    policy: Policy
    issuer: Issuer
    hosts: Hosts
    in_force: InForce

    @classmethod
    def create(cls, store: Store, policy: Policy, host_slots: int, in_force: InForce) -> Self:
        issuer = Issuer(store, policy.lifetimes.rounding)
        return cls(store, policy, issuer, Hosts(store, issuer, policy, host_slots), in_force)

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
                self.hosts.retire(retired[0], unix)
            for hid in retired:
                for ephid in owned[hid]:
                    self.store.delete(Revocation, ephid)
