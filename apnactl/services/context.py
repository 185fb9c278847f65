"""What all services of an AS work with."""

import logging
from collections import defaultdict

from apnactl.protocol.clock import wire_time
from apnactl.protocol.control import Lease, Status
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Credential
from apnactl.services import hosts
from apnactl.services.answers import DeclinedError
from apnactl.services.authority import own_descriptor
from apnactl.services.issuer import InForce, Issuer
from apnactl.services.provider import Offer, Provider
from apnactl.store.records import BlockedPair, Host, Revocation, Services
from apnactl.store.store import MAX_BATCH, Store

log = logging.getLogger(__name__)


class Context(Provider):
    def __init__(self, store: Store, host_slots: int, in_force: InForce) -> None:
        super().__init__(store, host_slots, in_force)
        self.issuer = Issuer(store, in_force)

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

    def _offer(self, host: Host, expires: int, unix: float) -> Offer:
        control_ephid = self.issuer.ephid(Kind.CONTROL, host.hid, expires)
        own, services = own_descriptor(self.store), self.store.require(Services).credentials
        ms, dns = (Credential.restore(services[name][0]).certificate for name in ("ms", "dns"))
        return Offer(own.aid, own.max_packet, Lease(control_ephid, wire_time(expires), ms, dns))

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
        ephids = [ephid for hid in retired for ephid in owned[hid]]
        for first in range(0, len(ephids), MAX_BATCH):
            with self.store.transaction():
                for ephid in ephids[first : first + MAX_BATCH]:
                    self.store.delete(Revocation, ephid)
