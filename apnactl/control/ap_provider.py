"""An access point as its clients' provider. Each client is served by one supplier at a time."""

import secrets
from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from apnactl.base.clock import Now, unix_time, wire_time
from apnactl.client.upstream import Upstream
from apnactl.control.answers import TryLaterError
from apnactl.control.ms.issuer import SyncMaps
from apnactl.control.provider import Offer, Provider
from apnactl.control.trusted_time import not_before
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.runtime.clock import system_now
from apnactl.store.records import BlockedPair, EphidInfo, Host, Revocation
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.control import RetryReason

MAX_CLIENTS = 1 << 16
EARLIER_LEASES = 3  # stay valid, for a client that has missed the answer to each try of a renewal


class ApProvider(Provider):
    def __init__(
        self,
        store: Store,
        writer: StoreThread,
        suppliers: list[Upstream],
        sync_maps: SyncMaps,
        address: int,
    ) -> None:
        super().__init__(store, writer, MAX_CLIENTS, sync_maps)
        self.suppliers = suppliers
        self._address = address
        self._turn = 0

    def now(self) -> Now:
        """By a supplier's clock, since a small device may have none of its own."""
        for supplier in self.suppliers:
            if supplier.via:
                return supplier.control_client.now()
        return system_now()

    def supplier_of(self, host: Host) -> Upstream | None:
        """That of its lease, unless we have since lost our own HID there."""
        return self._issuer_of(self.store.get(EphidInfo, host.control_ephid))

    async def record_ephids(
        self, host: Host, supplier: Upstream, issued: Iterable[tuple[bytes, Kind, int]]
    ) -> None:
        """Each EphID, with its kind and expiry, is on disk before a client learns of it."""
        listed = [self._listing(host, supplier, *it) for it in issued]
        await self.writer.commit(_list, listed)
        for info in listed[-1:]:
            self.require_synced(info)

    async def enforce(self, record: Revocation | BlockedPair) -> bool:
        """Stores the record for the relay. No upstream is told, since every packet passes here."""
        is_new = _is_new(self.store, record) and await self.writer.commit(_put_if_new, record)
        self.require_synced(record)
        return is_new

    async def wait_for_routers(self, timeout: float) -> None:
        """Returns at once, because the relay in this process is the only router."""

    def may_keep_hid(self, store: Store, host: Host, unix: float) -> bool:
        """A new HID is how a client learns that all its EphIDs have ended with our own."""
        leased = store.get(EphidInfo, host.control_ephid)
        has_ended = leased and any(
            it.aid == leased.aid and it.via not in (b"", leased.via) for it in self.suppliers
        )
        is_served = self._issuer_of(leased) is not None
        return (is_served or not has_ended) and super().may_keep_hid(store, host, unix)

    def must_bootstrap(self, host: Host, unix: float) -> bool:
        return self.must_move(host) or super().must_bootstrap(host, unix)

    def must_move(self, host: Host) -> bool:
        current = self.supplier_of(host)
        return not (current and current.is_up) and any(it.is_up for it in self.suppliers)

    def _offer(self, host: Host, expires: int, unix: float) -> Offer:
        supplier = self._next_supplier() if self.must_move(host) else self.supplier_of(host)
        if supplier is None:
            raise TryLaterError(RetryReason.PROVIDER)
        theirs, control_ephid = supplier.control_client.lease, secrets.token_bytes(EPHID_SIZE)
        write = partial(
            _list_lease, self._listing(host, supplier, control_ephid, Kind.CONTROL, expires)
        )
        # So that the client renews while the certificate of the supplier's DNS service holds.
        renew_by = wire_time(min(expires, unix_time(theirs.dns.expires, unix)))
        lease = theirs._replace(control_ephid=control_ephid, expires=renew_by)
        return Offer(
            supplier.aid, supplier.control_client.grant.max_packet, lease, self._address, write
        )

    def _issuer_of(self, leased: EphidInfo | None) -> Upstream | None:
        return next((it for it in self.suppliers if leased and it.via == leased.via), None)

    def _listing(
        self, host: Host, supplier: Upstream, ephid: bytes, kind: Kind, expires: int
    ) -> EphidInfo:
        keep_until = int(not_before(self.store, expires)) + self.store.policy.longest_retention
        return EphidInfo(ephid, kind, host.hid, expires, supplier.aid, supplier.via, keep_until)

    def _next_supplier(self) -> Upstream:
        up = [it for it in self.suppliers if it.is_up]
        self._turn += 1
        return up[self._turn % len(up)]


def _is_new(store: Store, record: Revocation | BlockedPair) -> bool:
    """A shutoff replaces a client's own revocation, so that it is on record and is announced."""
    known = store.get(type(record), *record.key_fields)
    return known is None or (_is_by_host(known) and not _is_by_host(record))


def _is_by_host(record: Revocation | BlockedPair) -> bool:
    return isinstance(record, Revocation) and record.cause == "host"


def _put_if_new(store: Store, record: Revocation | BlockedPair) -> bool:
    if not _is_new(store, record):
        return False
    store.put(record)
    return True


def _list(store: Store, listed: list[EphidInfo]) -> None:
    """An AS that was rolled back with its clock can issue us the same EphID for a second client."""
    if any(store.get(EphidInfo, it.ephid) for it in listed):
        raise TryLaterError(RetryReason.PROVIDER)
    store.put(*listed)


def _list_lease(info: EphidInfo, store: Store) -> None:
    """No quota counts leases, so each takes the place of an older one."""
    host = store.get(Host, info.hid)
    last = store.get(EphidInfo, host.control_ephid) if host else None
    earlier = (last.ephid, *last.earlier) if last else ()
    for ephid in earlier[EARLIER_LEASES:]:
        store.delete(EphidInfo, ephid)
    store.put(replace(info, earlier=earlier[:EARLIER_LEASES]))
