"""The registry (RS), which authenticates a host and gives it an HID, a key and a lease."""

import asyncio
import logging
from contextlib import suppress
from ipaddress import ip_address

from apnactl.base.rate_limit import RateLimiter
from apnactl.control.answers import DeclinedError, TryLaterError, answer
from apnactl.control.metrics import DROPPED
from apnactl.control.provider import Provider
from apnactl.control.rs import admission
from apnactl.control.rs.admission import Applicant
from apnactl.control.rs.handshakes import Handshakes, Reply
from apnactl.control.rs.radius import Accepted, CheckPassword
from apnactl.control.subscribers import accounts
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import ProtocolError, UserError
from apnactl.linux.datagrams import Source
from apnactl.policy import DEFAULT_CLASS
from apnactl.runtime.daemon import Background
from apnactl.store.records import Host, Place, RegistryKey, Subscriber
from apnactl.store.store import Store
from apnactl.wire.bootstrap import WITH_COOKIE, Grant, Method, RegistrySide, Request, step_of
from apnactl.wire.control import RetryReason, Status
from apnactl.wire.ipv6 import is_v6, network_of

log = logging.getLogger(__name__)

MAX_PASSWORD_CHECKS = 256
MAX_OPEN_GRANTS = 1024
WRONG_PASSWORDS_PER_ADDRESS = (0.1, 10)  # rate per second, and burst

_TURN = 4  # handshakes that are answered before the event loop serves anything else
_BACKPRESSURE_AT = 128  # grants that wait for the store, at which no more handshakes are answered
_STALLED_AFTER = 2.0  # seconds; hosts are then told that the store is the cause


class Registry:
    def __init__(self, provider: Provider, check_password: CheckPassword | None = None) -> None:
        self._provider = provider
        self._check_password = check_password
        self._wrong_passwords = RateLimiter(*WRONG_PASSWORDS_PER_ADDRESS)
        self._password_checks = 0
        self._tasks = Background()
        self._finishing: set[RegistrySide] = set()
        self._granting: dict[RegistrySide, float] = {}  # with their start times, oldest first
        self._turn: asyncio.Handle | None = None
        self.handshakes = Handshakes(lambda: _registry_key(provider.store))
        self.guards = self.handshakes.guards

    def close(self) -> None:
        self._tasks.cancel()
        if self._turn:
            self._turn.cancel()

    def receive(self, datagram: bytes, source: Source, reply: Reply) -> None:
        """Handles a step 1 or a step 3. Only step 3 writes, so a replayed step 1 evicts nobody."""
        monotonic = self._provider.now().monotonic
        if step_of(datagram) in (1, WITH_COOKIE):
            self._schedule()
            self.handshakes.begin(datagram, source, reply, monotonic)
            return
        side, encoded = self.handshakes.open(datagram, source, monotonic)
        request = Request.decode(encoded)
        if side.step4:
            reply(side.step4)
        elif side not in self._finishing:
            self._finishing.add(side)
            self._tasks.start(self._finish(side, request, source, reply))

    def _schedule(self) -> None:
        if self._turn is None:
            self._turn = asyncio.get_running_loop().call_soon(self._take_turn)

    def _take_turn(self) -> None:
        """Answers a few handshakes, unless many earlier bootstraps still wait for the store."""
        self._turn = None
        if len(self._granting) >= _BACKPRESSURE_AT and not self._is_stalled:
            return
        for _ in range(_TURN):
            try:
                self.handshakes.answer_next(self._provider.now().monotonic)
            except ProtocolError:
                DROPPED.inc()
        if self.handshakes.are_waiting:
            self._schedule()

    @property
    def _is_stalled(self) -> bool:
        monotonic = self._provider.now().monotonic
        return monotonic - next(iter(self._granting.values()), monotonic) > _STALLED_AFTER

    async def _finish(
        self, side: RegistrySide, request: Request, source: Source, reply: Reply
    ) -> None:
        try:
            reply(side.answer(*await answer("rs", self._decide(side, request, source))))
        finally:
            self._finishing.remove(side)
        if self.handshakes.are_waiting:
            self._schedule()

    async def _decide(self, side: RegistrySide, request: Request, source: Source) -> bytes:
        """Authenticates and admits a host, and returns its encoded grant."""
        if MacAlgorithm.SIPHASH not in request.mac_algorithms:
            raise DeclinedError(Status.REFUSED)
        login = None
        if request.method == Method.PASSWORD and self._check_password:
            login = await self._verify_password(self._check_password, request, source[0])
        now = self._provider.now()

        def identify(store: Store) -> Subscriber | None:
            if login is None:
                return accounts.authenticate(store, request, side.host_key, now.unix)
            name, accepted = login
            # The other Filter-Ids may name filters of the ISP's other equipment.
            classes = (DEFAULT_CLASS, *store.policy.classes)
            class_name = next((it for it in accepted.filter_ids if it in classes), None)
            return accounts.sign_in(store, name, class_name, side.host_key, now.unix)

        if len(self._granting) >= (_BACKPRESSURE_AT if self._is_stalled else MAX_OPEN_GRANTS):
            raise TryLaterError(RetryReason.STORE if self._is_stalled else RetryReason.BUSY)
        self._granting[side] = now.monotonic
        try:
            applicant = Applicant(request, side.host_key, _place_of(request, source), identify)
            return (await self._grant(applicant, now.unix)).encode()
        finally:
            del self._granting[side]

    async def _verify_password(
        self, check: CheckPassword, request: Request, address: str
    ) -> tuple[str, Accepted]:
        """Returns the subscriber's name and RADIUS's acceptance, or raises DeclinedError."""
        if self._password_checks >= MAX_PASSWORD_CHECKS:
            raise TryLaterError(RetryReason.BUSY)
        if not self._wrong_passwords.take(network_of(address), self._provider.now().monotonic):
            raise TryLaterError(RetryReason.PASSWORDS)
        user, _, password = request.credential.partition(b"\0")
        name = None
        with suppress(UnicodeError, UserError):
            name = accounts.canonical(user.decode())
        self._password_checks += 1
        try:
            accepted = await check(name, password, address) if name else None
        except UserError as error:
            log.error("rs: %s", error)
            raise TryLaterError(RetryReason.RADIUS) from None
        finally:
            self._password_checks -= 1
        if name is None or accepted is None:
            raise DeclinedError(Status.REFUSED)
        monotonic = self._provider.now().monotonic
        self._wrong_passwords.charge(network_of(address), monotonic, -1)  # a refund
        return name, accepted

    async def _grant(self, applicant: Applicant, unix: float) -> Grant:
        provider = self._provider
        host, is_kept = await provider.writer.commit(admission.admit, provider, applicant, unix)
        host = await self._with_usable_mac(host)
        offer = await provider.lease(host, unix, is_bootstrap=True)
        which = "its" if is_kept else "a new"
        log.info("subscriber %r bootstrapped with %s HID", host.subscriber, which)
        return Grant(
            hid_kept=is_kept,
            k_ha=host.k_ha,
            mac_algorithm=host.mac_algorithm,
            max_packet=offer.max_packet,
            unix=provider.now().unix,
            aid=offer.aid,
            router=offer.router,
            lease=offer.lease,
            is_behind_nat=applicant.place.is_behind_nat,
            other_registries=tuple(offer.other_registries),
            takes_any_counter=offer.takes_any_counter,
        )

    async def _with_usable_mac(self, host: Host) -> Host:
        """Switches a new host to SipHash if the router has no room for its UMAC key."""
        is_settled = host.mac_algorithm == MacAlgorithm.SIPHASH or host.control_ephid
        if is_settled or self._provider.sync_maps(host):
            return host
        log.warning("subscriber %r gets SipHash: raise `tables.umac_hosts`", host.subscriber)
        return await self._provider.writer.commit(admission.fall_back_to_siphash, host)


def _registry_key(store: Store) -> ExchangeKey:
    """Returns the registry's key, cached since finding its public half costs an exchange."""
    with store.cached():
        return store.derive(_read_registry_key)


def _read_registry_key(store: Store) -> ExchangeKey:
    return ExchangeKey(store.require(RegistryKey).secret)


def _place_of(request: Request, source: Source) -> Place:
    address, port = int(ip_address(source[0])), source[1]
    is_behind_nat = request.address not in (0, address)
    if not is_behind_nat and (request.udp_port or not is_v6(address)):  # IPv6 has no plain GRE
        port = request.udp_port
    return Place(address, port, is_behind_nat)
