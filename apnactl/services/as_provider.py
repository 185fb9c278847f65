"""What all services of an AS work with."""

import logging
from collections import defaultdict

from msgspec.structs import replace

from apnactl.protocol.bootstrap import MAX_OTHER_REGISTRIES
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import wire_time
from apnactl.protocol.control import Lease, Status
from apnactl.protocol.ephid import Kind
from apnactl.services import hosts
from apnactl.services.answers import DeclinedError
from apnactl.services.authority import own_descriptor
from apnactl.services.issuer import InForce, Issuer
from apnactl.services.machine import Machine
from apnactl.services.provider import Offer, Provider
from apnactl.store.records import BlockedPair, Host, Revocation, Services, Subscriber
from apnactl.store.store import MAX_BATCH, Store

log = logging.getLogger(__name__)


class AsProvider(Provider):
    def __init__(self, store: Store, host_slots: int, in_force: InForce, machine: Machine) -> None:
        super().__init__(store, host_slots, in_force)
        self.machine = machine
        self.issuer = Issuer(
            store, lambda key: in_force(key) and machine.others_have(key), machine.note_ivs
        )

    def serves(self, host: Host) -> bool:
        """Only one MS at a time does, which can so keep the host's quotas in its memory."""
        subscriber = self.store.get(Subscriber, host.subscriber)
        return subscriber is not None and subscriber.served_by == self.machine.place.address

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
        own, machine = own_descriptor(self.store), self.machine
        ms, dns, router = (machine.serving(role, host.hid) for role in ("ms", "dns", "router"))
        self._hand_over(host, ms.address, unix)
        lease = Lease(control_ephid, wire_time(expires), _newest(ms, "ms"), _newest(dns, "dns"))
        others = [it.address for it in machine.having("rs") if it.address != machine.place.address]
        others.sort(key=lambda address: hash((address, host.hid)))  # so that failover spreads
        return Offer(own.aid, own.max_packet, lease, router.address, others[:MAX_OTHER_REGISTRIES])

    def _hand_over(self, host: Host, address: int, unix: float) -> None:
        if self.store.require(Subscriber, host.subscriber).served_by != address:
            with self.store.transaction():
                known = self.store.require(Subscriber, host.subscriber)
                self.store.put(replace(known, served_by=address, moved=known.served_by and unix))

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


def _newest(services: Services, name: str) -> Certificate:
    return Certificate.decode(services.credentials[name][0].certificate)
