"""The registry (RS), which authenticates a host and gives it an HID, a key and a lease."""

import logging
from ipaddress import IPv4Address

from msgspec.structs import replace

from apnactl.errors import ProtocolError
from apnactl.protocol.bootstrap import Grant, RegistrySide, Request, step_of
from apnactl.protocol.clock import Now
from apnactl.protocol.control import Status
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.pending import Pending
from apnactl.protocol.ratelimit import RateLimiter
from apnactl.protocol.tags import MacAlgorithm
from apnactl.services import subscribers
from apnactl.services.answers import DeclinedError, answer
from apnactl.services.authority import own_descriptor
from apnactl.services.context import Context
from apnactl.store.records import Authority, Host, Occupant, Subscriber

log = logging.getLogger(__name__)

MAX_HANDSHAKES = 4096
HANDSHAKE_TIMEOUT = 10.0
HANDSHAKES_PER_ADDRESS = (10, 20)  # per second, and at once

Source = tuple[str, int]


class Registry:
    def __init__(self, context: Context, router_address: int) -> None:
        self._context = context
        self._store = context.store
        self._router_address = router_address
        self._key = ExchangeKey(context.store.require(Authority).registry_key)
        self._handshakes: Pending[RegistrySide] = Pending(MAX_HANDSHAKES, HANDSHAKE_TIMEOUT)
        self._per_address = RateLimiter(*HANDSHAKES_PER_ADDRESS)
        per_day = context.policy.quotas.new_hids_per_day
        self._new_hids = RateLimiter(per_day / 86400, per_day)

    def receive(self, datagram: bytes, source: Source, now: Now) -> bytes:
        """Returns the reply. Nothing is stored before step 3, so a replay evicts nobody."""
        handshake = self._handshakes.get(source, now.monotonic)
        if step_of(datagram) == 1:
            if handshake is None or handshake.step1 != datagram:
                if not self._per_address.take(source[0], now.monotonic):
                    raise ProtocolError("the address begins too many bootstraps")
                handshake = RegistrySide(self._key, datagram)
                self._handshakes.add(source, handshake, now.monotonic)
            return handshake.step2
        if handshake is None:
            raise ProtocolError("no bootstrap was begun from this address and port")

        request, host_key = handshake.open(datagram), handshake.host_key
        if handshake.step4:
            return handshake.step4
        address = int(IPv4Address(source[0]))
        status, grant = answer(
            "rs", lambda: self._grant(Request.decode(request), host_key, address, now)
        )
        return handshake.answer(grant or status)

    def _grant(self, request: Request, host_key: bytes, address: int, now: Now) -> Grant:
        if MacAlgorithm.SIPHASH not in request.mac_algorithms:
            raise DeclinedError(Status.REFUSED)
        with self._store.transaction():
            subscriber = subscribers.authenticate(self._store, request, host_key)
            if subscriber is None:
                raise DeclinedError(Status.REFUSED)
            same_host = subscriber.host_key == host_key and not request.wants_new_hid
            kept = self._keepable(subscriber, address, now) if same_host else None
            host = kept or self._replace_hid(subscriber.name, address, now)

        host, lease = self._context.hosts.renew(replace(host, udp_port=request.udp_port), now.unix)
        self._context.require_in_force(host)
        log.info(
            "subscriber %r bootstrapped with %s HID", host.subscriber, "its" if kept else "a new"
        )
        own = own_descriptor(self._store)
        return Grant(
            hid_kept=kept is not None,
            k_ha=host.k_ha,
            mac_algorithm=host.mac_algorithm,
            max_packet=own.max_packet,
            unix=now.unix,
            aid=own.aid,
            router=self._router_address,
            lease=lease,
        )

    def _keepable(self, subscriber: Subscriber, address: int, now: Now) -> Host | None:
        """A host that restarts keeps its HID, so that its published EphIDs stay valid."""
        host = subscribers.live_host(self._store, subscriber)
        if host is None or host.address != address:
            return None
        return host if now.unix - host.created < self._context.policy.lifetimes.hid else None

    def _replace_hid(self, name: str, address: int, now: Now) -> Host:
        occupant = self._store.get(Occupant, address)
        if occupant and self._store.require(Host, occupant.hid).subscriber is None:
            raise DeclinedError(Status.REFUSED)  # it would evict the AS's own services
        if not self._new_hids.take(name, now.monotonic):
            raise DeclinedError(Status.TRY_LATER)
        subscriber = self._store.require(Subscriber, name)
        if old := subscribers.live_host(self._store, subscriber):
            self._context.hosts.retire(old.hid, now.unix)
        host = self._context.hosts.admit(name, address, now.unix)
        self._store.put(replace(subscriber, hid=host.hid))
        return host
