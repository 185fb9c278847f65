"""The interface through which the services work with either an AS or an access point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from apnactl.base.clock import Now
from apnactl.control.answers import TryLaterError
from apnactl.control.subscribers import hosts
from apnactl.control.trusted_time import certainly_past
from apnactl.policy import Terms
from apnactl.runtime.clock import system_now
from apnactl.store.records import BlockedPair, Host, Record, Revocation, Subscriber
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.control import Lease, RetryReason

# It writes the store's changes to the router's maps, and returns whether the record found room.
SyncMaps = Callable[[Record], bool]


class Offer(NamedTuple):
    """What a host gets with a lease."""

    aid: int
    max_packet: int
    lease: Lease
    router: int
    write: Callable[[Store], None]  # what must be stored together with the lease
    other_registries: Sequence[int] = ()
    takes_any_counter: bool = False  # a border router does, and an access point does not


def terms_of(store: Store, name: str | None) -> Terms:
    """Returns the policy of a subscriber's class, or the default for an unknown name."""
    subscriber, policy = store.get(Subscriber, name), store.policy
    return policy.terms(subscriber.class_name) if subscriber else policy


class Provider(ABC):
    """The base of `AsProvider` and `ApProvider`.

    The event loop only reads `store`, and leaves every change to the thread `writer`.
    """

    def __init__(
        self, store: Store, writer: StoreThread, host_slots: int, sync_maps: SyncMaps
    ) -> None:
        self.store = store
        self.writer = writer
        self.host_slots = host_slots
        self.sync_maps = sync_maps

    def now(self) -> Now:
        return system_now()

    def terms_of(self, name: str | None) -> Terms:
        """Returns the policy of a subscriber's class, from the store's cache."""
        return self.store.derive(terms_of, name)

    async def lease(self, host: Host, unix: float, *, is_bootstrap: bool = False) -> Offer:
        """Gives the host a new lease, and returns once the router has it."""
        lifetimes = self.terms_of(host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.lease, unix)
        offer = self._offer(host, expires, unix)

        def write(store: Store) -> Host:
            offer.write(store)
            if is_bootstrap and host.is_behind_nat:  # a renewal names no router
                hosts.assign_router(store, host.hid, offer.router)
            return hosts.extend_lease(store, host.hid, offer.lease.control_ephid, expires, unix)

        self.require_synced(await self.writer.commit(write))
        return offer

    def serves(self, host: Host) -> bool:
        """Returns whether this machine's MS is the one that answers the host."""
        return True

    @abstractmethod
    async def enforce(self, record: Revocation | BlockedPair) -> bool:
        """Stores the record and makes this machine's router act on it.

        Returns False if the record was there already.
        """

    @abstractmethod
    async def wait_for_routers(self, timeout: float) -> None:
        """Waits until every live router acts on all that is stored, or raises TryLaterError."""

    def require_synced(self, record: Record) -> None:
        """Syncs the router's maps, and raises TryLaterError if this record found no room.

        No service may report success for something that the router does not act on.
        """
        if not self.sync_maps(record):
            raise TryLaterError(RetryReason.TABLE_FULL)

    def may_keep_hid(self, store: Store, host: Host, unix: float) -> bool:
        """Returns whether a host that bootstraps again may keep its HID.

        It runs in the writer's thread, so it takes that thread's handle of the store.
        """
        age = certainly_past(store, unix) - host.created
        return age < terms_of(store, host.subscriber).lifetimes.hid

    def must_bootstrap(self, host: Host, unix: float) -> bool:
        """Returns whether the host must authenticate again before it gets another lease."""
        checked = self.store.require(Subscriber, host.subscriber).password_checked
        valid_for = self.terms_of(host.subscriber).lifetimes.password
        return checked is not None and unix >= checked + valid_for

    @abstractmethod
    def _offer(self, host: Host, expires: int, unix: float) -> Offer: ...
