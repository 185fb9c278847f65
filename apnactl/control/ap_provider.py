"""An access point as its clients' provider. Each client is served by one upstream at a time."""

import secrets
from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from apnactl.base.clock import Now, unix_time, wire_time
from apnactl.base.limits import DEFAULT_MAX_PACKET, FULL_PACKET_IN_IPV6
from apnactl.client.upstream import Upstream
from apnactl.control.answers import TryLaterError
from apnactl.control.provider import Offer, Provider, SyncMaps
from apnactl.control.trusted_time import not_before
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.runtime.clock import system_now
from apnactl.store.records import BlockedPair, EphidInfo, Host, Revocation
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.control import RetryReason
from apnactl.wire.ipv6 import is_v6

MAX_CLIENTS = 1 << 16
EARLIER_LEASES = 3  # stay valid, in case a client missed every reply to its renewal


class ApProvider(Provider):
    def __init__(
        self,
        store: Store,
        writer: StoreThread,
        upstreams: list[Upstream],
        sync_maps: SyncMaps,
        address: int,
        address6: int = 0,
    ) -> None:
        super().__init__(store, writer, MAX_CLIENTS, sync_maps)
        self.upstreams = upstreams
        self._address, self._address6 = address, address6
        self._turn = 0

    def now(self) -> Now:
        """Returns an upstream's time, since a small device may have no clock of its own."""
        for upstream in self.upstreams:
            if upstream.via:
                return upstream.control_client.now()
        return system_now()

    def upstream_of(self, host: Host) -> Upstream | None:
        """Returns the upstream of the host's lease, or None if we have lost our HID there."""
        return self._issuer_of(self.store.get(EphidInfo, host.control_ephid))

    async def record_ephids(
        self, host: Host, upstream: Upstream, issued: Iterable[tuple[bytes, Kind, int]]
    ) -> None:
        """Stores which client has each EphID. The client may learn of them only afterwards.

        `issued` has each EphID with its kind and expiry.
        """
        infos = [self._ephid_info(host, upstream, *it) for it in issued]
        await self.writer.commit(_put_ephids, infos)
        if infos:
            self.require_synced(infos[-1])

    async def enforce(self, record: Revocation | BlockedPair) -> bool:
        """Stores the record for the relay. No upstream is told, since every packet passes here."""
        is_new = _is_new(self.store, record) and await self.writer.commit(_put_if_new, record)
        self.require_synced(record)
        return is_new

    async def wait_for_routers(self, timeout: float) -> None:
        """Returns at once, because the relay in this process is the only router."""

    def may_keep_hid(self, store: Store, host: Host, unix: float) -> bool:
        """Also refuses if our own HID at the client's upstream has changed.

        All the client's EphIDs have then ended, and a new HID is how it learns of that.
        """
        leased = store.get(EphidInfo, host.control_ephid)
        has_ended = leased and any(
            it.aid == leased.aid and it.via not in (b"", leased.via) for it in self.upstreams
        )
        is_served = self._issuer_of(leased) is not None
        return (is_served or not has_ended) and super().may_keep_hid(store, host, unix)

    def must_bootstrap(self, host: Host, unix: float) -> bool:
        return self.must_move(host) or super().must_bootstrap(host, unix)

    def must_move(self, host: Host) -> bool:
        """Returns whether the host's upstream is down while another one is up."""
        current = self.upstream_of(host)
        return not (current and current.is_up) and any(it.is_up for it in self.upstreams)

    def _offer(self, host: Host, expires: int, unix: float) -> Offer:
        upstream = self._next_upstream() if self.must_move(host) else self.upstream_of(host)
        if upstream is None:
            raise TryLaterError(RetryReason.PROVIDER)
        own_lease = upstream.control_client.lease
        control_ephid = secrets.token_bytes(EPHID_SIZE)
        write = partial(
            _put_control_ephid,
            self._ephid_info(host, upstream, control_ephid, Kind.CONTROL, expires),
        )
        # The client must renew before the certificate of the upstream's DNS service expires.
        renew_by = wire_time(min(expires, unix_time(own_lease.dns.expires, unix)))
        lease = own_lease._replace(control_ephid=control_ephid, expires=renew_by)
        max_packet, address = upstream.control_client.grant.max_packet, self._address
        if is_v6(host.address):
            address = self._address6
            if max_packet <= DEFAULT_MAX_PACKET:  # a larger one was set for links that take it
                max_packet = min(max_packet, FULL_PACKET_IN_IPV6)
        return Offer(upstream.aid, max_packet, lease, address, write)

    def _issuer_of(self, leased: EphidInfo | None) -> Upstream | None:
        return next((it for it in self.upstreams if leased and it.via == leased.via), None)

    def _ephid_info(
        self, host: Host, upstream: Upstream, ephid: bytes, kind: Kind, expires: int
    ) -> EphidInfo:
        keep_until = int(not_before(self.store, expires)) + self.store.policy.longest_retention
        return EphidInfo(ephid, kind, host.hid, expires, upstream.aid, upstream.via, keep_until)

    def _next_upstream(self) -> Upstream:
        up = [it for it in self.upstreams if it.is_up]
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


def _put_ephids(store: Store, infos: list[EphidInfo]) -> None:
    """Stores new EphIDs, and refuses any that is known.

    An AS that was rolled back with its clock can issue the same EphID for a second client.
    """
    if any(store.get(EphidInfo, it.ephid) for it in infos):
        raise TryLaterError(RetryReason.PROVIDER)
    store.put(*infos)


def _put_control_ephid(info: EphidInfo, store: Store) -> None:
    """Stores a control EphID and deletes the client's oldest, since no quota limits them."""
    host = store.get(Host, info.hid)
    last = store.get(EphidInfo, host.control_ephid) if host else None
    earlier = (last.ephid, *last.earlier) if last else ()
    for ephid in earlier[EARLIER_LEASES:]:
        store.delete(EphidInfo, ephid)
    store.put(replace(info, earlier=earlier[:EARLIER_LEASES]))
