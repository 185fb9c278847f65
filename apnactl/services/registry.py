"""The registry (RS), which authenticates a host and gives it an HID, a key and a lease."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import IPv4Address

from msgspec.structs import replace

from apnactl.errors import ProtocolError, UserError
from apnactl.policy import DEFAULT_CLASS
from apnactl.protocol.bootstrap import Grant, Method, RegistrySide, Request, step_of
from apnactl.protocol.clock import Now
from apnactl.protocol.control import Status
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.pending import Pending
from apnactl.protocol.ratelimit import Guards, RateLimiter
from apnactl.protocol.tags import MacAlgorithm
from apnactl.services import hosts, subscribers
from apnactl.services.answers import DeclinedError, answer
from apnactl.services.provider import Provider
from apnactl.services.quotas import after_new_hid
from apnactl.services.radius import Accepted
from apnactl.store.records import Host, Occupant, Place, RegistryKey, Subscriber
from apnactl.system.daemon import Background
from apnactl.system.datagrams import Source

log = logging.getLogger(__name__)

MAX_HANDSHAKES = 4096
MAX_PASSWORD_CHECKS = 256
HANDSHAKE_TIMEOUT = 15.0
# Per second, and at once.
HANDSHAKES_PER_ADDRESS = (10, 20)
WRONG_PASSWORDS_PER_ADDRESS = (0.1, 10)

CheckPassword = Callable[[str, bytes, str], Awaitable[Accepted | None]]
Identify = Callable[[Now], Subscriber | None]


class Registry:
    def __init__(
        self,
        provider: Provider,
        now: Callable[[], Now],
        check_password: CheckPassword | None = None,
    ) -> None:
        self._provider = provider
        self._store = provider.store
        self._now = now
        self._check_password = check_password
        self._handshakes: Pending[RegistrySide] = Pending(MAX_HANDSHAKES, HANDSHAKE_TIMEOUT)
        self._per_address = RateLimiter(*HANDSHAKES_PER_ADDRESS)
        self._wrong_passwords = RateLimiter(*WRONG_PASSWORDS_PER_ADDRESS)
        self._checks = Background()
        self._being_checked: set[RegistrySide] = set()
        self.guards: Guards = {
            "bootstraps": self._handshakes,
            "bootstraps_per_address": self._per_address,
        }

    def receive(self, datagram: bytes, source: Source, reply: Callable[[bytes], None]) -> None:
        """Nothing is stored before step 3, so a replay evicts nobody."""
        now = self._now()
        handshake = self._handshakes.get(source, now.monotonic)
        if step_of(datagram) == 1:
            if handshake is None or handshake.step1 != datagram:
                if not self._per_address.take(source[0], now.monotonic):
                    raise ProtocolError("the address begins too many bootstraps")
                key = ExchangeKey(self._store.require(RegistryKey).secret)
                handshake = self._handshakes.add(source, RegistrySide(key, datagram), now.monotonic)
            return reply(handshake.step2)
        if handshake is None:
            raise ProtocolError("no bootstrap was begun from this address and port")

        request, host_key = Request.decode(handshake.open(datagram)), handshake.host_key
        if handshake.step4:
            return reply(handshake.step4)
        if request.method == Method.PASSWORD and self._check_password:
            return self._begin_check(handshake, request, source, reply)

        def identify(now: Now) -> Subscriber | None:
            return subscribers.authenticate(self._store, request, host_key, now.unix)

        return reply(self._conclude(handshake, request, source, identify))

    def _begin_check(
        self,
        handshake: RegistrySide,
        request: Request,
        source: Source,
        reply: Callable[[bytes], None],
    ) -> None:
        async def check() -> None:
            try:
                identify = await self._identify_by_password(request, handshake.host_key, source[0])
                reply(self._conclude(handshake, request, source, identify))
            except UserError as error:
                log.error("rs: %s", error)
                reply(handshake.answer(Status.TRY_LATER))
            finally:
                self._being_checked.remove(handshake)

        if handshake in self._being_checked:
            return
        is_busy = len(self._checks) >= MAX_PASSWORD_CHECKS
        if is_busy or not self._wrong_passwords.take(source[0], self._now().monotonic):
            reply(handshake.answer(Status.TRY_LATER))
        else:
            self._being_checked.add(handshake)
            self._checks.start(check())

    async def _identify_by_password(
        self, request: Request, host_key: bytes, address: str
    ) -> Identify:
        user, _, password = request.credential.partition(b"\0")
        name = accepted = None
        with suppress(UnicodeError, UserError):
            name = subscribers.canonical(user.decode())
        if name and self._check_password:
            accepted = await self._check_password(name, password, address)
        if name is None or accepted is None:
            return lambda _: None
        self._wrong_passwords.charge(address, self._now().monotonic, -1)  # it was not

        def sign_in(now: Now) -> Subscriber:
            # The other Filter-Ids may name filters of the ISP's other equipment.
            classes = (DEFAULT_CLASS, *self._store.policy.classes)
            class_name = next((it for it in accepted.filter_ids if it in classes), None)
            return subscribers.sign_in(self._store, name, class_name, host_key, now.unix)

        return sign_in

    def _conclude(
        self, handshake: RegistrySide, request: Request, source: Source, identify: Identify
    ) -> bytes:
        address, port = int(IPv4Address(source[0])), source[1]
        is_behind_nat = request.address not in (0, address)
        place = Place(address, port if is_behind_nat else request.udp_port, is_behind_nat)
        status, grant = answer(
            "rs", lambda: self._grant(request, handshake.host_key, place, identify)
        )
        return handshake.answer(grant or status)

    def _grant(self, request: Request, host_key: bytes, place: Place, identify: Identify) -> Grant:
        now = self._now()
        if MacAlgorithm.SIPHASH not in request.mac_algorithms:
            raise DeclinedError(Status.REFUSED)
        with self._store.transaction():
            subscriber = identify(now)
            if subscriber is None or subscriber.suspended:
                raise DeclinedError(Status.REFUSED)
            same_host = subscriber.host_key == host_key and not request.wants_new_hid
            kept = self._keepable(subscriber, request, place, now) if same_host else None
            host = (
                hosts.move(self._store, kept, place, now.unix)
                if kept
                else self._replace_hid(subscriber.name, request, place, now)
            )

        host = self._with_usable_mac(host)
        offer = self._provider.lease(host, now.unix)
        log.info(
            "subscriber %r bootstrapped with %s HID", host.subscriber, "its" if kept else "a new"
        )
        return Grant(
            hid_kept=kept is not None,
            k_ha=host.k_ha,
            mac_algorithm=host.mac_algorithm,
            max_packet=offer.max_packet,
            unix=now.unix,
            aid=offer.aid,
            router=offer.router,
            lease=offer.lease,
            is_behind_nat=place.is_behind_nat,
            other_registries=tuple(offer.other_registries),
        )

    def _keepable(
        self, subscriber: Subscriber, request: Request, place: Place, now: Now
    ) -> Host | None:
        """A host that restarts keeps its HID, so that its published EphIDs stay valid."""
        host = hosts.of(self._store, subscriber)
        if host and host.address == place.address and host.mac_algorithm in request.mac_algorithms:
            return host if self._provider.may_keep_hid(host, now.unix) else None
        return None

    def _with_usable_mac(self, host: Host) -> Host:
        """SipHash, if a router has no room for a UMAC key that the host was not yet told of."""
        is_settled = host.mac_algorithm == MacAlgorithm.SIPHASH or host.control_ephid
        if is_settled or self._provider.in_force(host):
            return host
        log.warning("subscriber %r gets SipHash: raise `tables.umac_hosts`", host.subscriber)
        with self._store.transaction():
            if self._store.get(Host, host.hid) != host:
                raise DeclinedError(Status.TRY_LATER)
            self._store.put(host := replace(host, mac_algorithm=MacAlgorithm.SIPHASH))
        return host

    def _replace_hid(self, name: str, request: Request, place: Place, now: Now) -> Host:
        occupant = self._store.get(Occupant, place.address, 0)
        if occupant and self._store.require(Host, occupant.hid).subscriber is None:
            raise DeclinedError(Status.OWN_ADDRESS)  # it would evict the AS's own services
        terms = self._provider.terms_of(name)
        subscriber = after_new_hid(self._store.require(Subscriber, name), terms, now.unix)
        if old := hosts.of(self._store, subscriber):
            hosts.retire(self._store, old.hid, now.unix)
        wanted = MacAlgorithm[terms.packet_mac.upper()]
        algorithm = wanted if wanted in request.mac_algorithms else MacAlgorithm.SIPHASH
        host = self._provider.admit(name, place, now.unix, algorithm)
        self._store.put(replace(subscriber, hid=host.hid))
        return host
