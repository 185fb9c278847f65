"""An AS as its hosts' provider: it has its own keys, and possibly several routers."""

import asyncio
import logging
from collections import defaultdict
from functools import partial

from msgspec.structs import replace

from apnactl.base.clock import wire_time
from apnactl.control.answers import TryLaterError
from apnactl.control.cluster import Machine
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms.issuer import Issuer
from apnactl.control.provider import Offer, Provider, SyncMaps
from apnactl.control.subscribers import hosts
from apnactl.crypto.ephid import Kind
from apnactl.store.records import Authority, BlockedPair, Host, Revocation, Services, Subscriber
from apnactl.store.store import MAX_BATCH, Store
from apnactl.store.thread import StoreThread
from apnactl.wire.bootstrap import MAX_OTHER_REGISTRIES
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Lease, RetryReason
from apnactl.wire.ipv6 import is_v6

log = logging.getLogger(__name__)


class AsProvider(Provider):
    def __init__(
        self,
        store: Store,
        writer: StoreThread,
        host_slots: int,
        sync_maps: SyncMaps,
        machine: Machine,
        address6: int = 0,
    ) -> None:
        super().__init__(store, writer, host_slots, sync_maps)
        self.machine = machine
        self.address6 = address6  # at which hosts reach this machine by IPv6, if they can
        self._making_room = asyncio.Lock()
        self.issuer = Issuer(
            store, lambda key: machine.others_have(key) and sync_maps(key), machine.place.address
        )

    def serves(self, host: Host) -> bool:
        """Only one MS serves a host at a time, so that it can keep the host's quotas in memory."""
        subscriber = self.store.get(Subscriber, host.subscriber)
        return subscriber is not None and subscriber.served_by == self.machine.place.address

    async def enforce(self, record: Revocation | BlockedPair) -> bool:
        kind, key = type(record), record.key_fields
        is_new = not self.store.get(kind, *key) and await self.writer.commit(_put_if_new, record)
        if isinstance(record, Revocation) and not self.sync_maps(record):
            async with self._making_room:  # or every waiting request would retire an HID
                if not self.sync_maps(record):
                    await self.writer.run(_retire_most_revoked, record.time)
        # Another request for the same record may have found no room, and taken it out again.
        if self.sync_maps(record) and self.store.get(kind, *key):
            return is_new
        if is_new:  # or requesters could fill the store with records that no table can hold
            await self.writer.commit(Store.delete, kind, *key)
        raise TryLaterError(RetryReason.TABLE_FULL)

    async def wait_for_routers(self, timeout: float) -> None:
        self.sync_maps(self.store.require(Authority))  # any record makes this router catch up
        if not await self.machine.others_have_followed(timeout):
            raise TryLaterError(RetryReason.ROUTERS)

    def _offer(self, host: Host, expires: int, unix: float) -> Offer:
        control_ephid = self.issuer.ephid(Kind.CONTROL, host.hid, expires)
        own, machine = own_descriptor(self.store), self.machine
        ms, dns, router = (machine.serving(role, host.hid) for role in ("ms", "dns", "router"))
        hand_over = partial(_hand_over, host.subscriber, ms.address, unix)
        lease = Lease(
            control_ephid,
            wire_time(expires),
            _newest_certificate(ms, "ms"),
            _newest_certificate(dns, "dns"),
        )
        registries = [it for it in machine.having("rs") if it.address != machine.place.address]
        if is_v6(host.address):
            router_address = router.address6 or self._another_ipv6_router(host.hid)
            others = [it.address6 for it in registries if it.address6]
        else:
            router_address, others = router.address, [it.address for it in registries]
        others.sort(key=lambda address: hash((address, host.hid)))  # spreads the load of a failover
        del others[MAX_OTHER_REGISTRIES:]
        return Offer(
            own.aid,
            own.max_packet,
            lease,
            router_address,
            hand_over,
            others,
            takes_any_counter=True,
        )

    def _another_ipv6_router(self, hid: int) -> int:
        if able := [it.address6 for it in self.machine.having("router") if it.address6]:
            return able[hid % len(able)]
        raise TryLaterError(RetryReason.ROUTERS)


def _put_if_new(store: Store, record: Revocation | BlockedPair) -> bool:
    if store.get(type(record), *record.key_fields):
        return False
    store.put(record)
    return True


def _hand_over(name: str | None, ms_address: int, unix: float, store: Store) -> None:
    """Records which MS serves the subscriber, and when it moved there from another."""
    known = store.require(Subscriber, name)
    if known.served_by != ms_address:
        moved = unix if known.served_by else 0
        store.put(replace(known, served_by=ms_address, moved=moved))


def _retire_most_revoked(store: Store, unix: float) -> None:
    """Makes room in the table of revocations by retiring the HID that has most.

    Retiring an HID ends all its EphIDs, so none of the revoked ones can send again.
    """
    with store.transaction():
        owned: defaultdict[int, list[bytes]] = defaultdict(list)
        for revocation in store.scan(Revocation):
            owned[revocation.hid].append(revocation.ephid)
        retired = [hid for hid in owned if store.get(Host, hid) is None]
        if owned and not retired:
            retired = [max(owned, key=lambda hid: len(owned[hid]))]
            log.warning("the table of revocations is full, so the HID with most is retired")
            hosts.retire(store, retired[0], unix)
    ephids = [ephid for hid in retired for ephid in owned[hid]]
    for first in range(0, len(ephids), MAX_BATCH):
        with store.transaction():
            for ephid in ephids[first : first + MAX_BATCH]:
                store.delete(Revocation, ephid)


def _newest_certificate(services: Services, name: str) -> Certificate:
    return Certificate.decode(services.credentials[name][0].certificate)
