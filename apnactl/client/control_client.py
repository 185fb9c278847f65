"""A host's standing with its AS: its keys, its lease, the AS's clock, and requests to the MS."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import NoReturn

from apnactl.base.clock import NEVER, Now, seconds_until
from apnactl.base.limits import RETRY_INTERVAL
from apnactl.base.reader import Reader
from apnactl.client.bootstrap import (
    MAX_CLOCK_DELAY,
    Admission,
    RefusedError,
    bootstrap,
    clock_offset,
)
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.crypto.mac import HostKeys, have_valid_hop_tags
from apnactl.crypto.primitives import ExchangeKey, kdf, label
from apnactl.dataplane import metrics
from apnactl.dataplane.underlay import Underlay
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.backoff import Backoff
from apnactl.runtime.clock import monotonic
from apnactl.runtime.daemon import Background
from apnactl.runtime.retry import request_with_retry
from apnactl.transport.batches import Batch
from apnactl.transport.identity import Credential, Identity, Sender
from apnactl.transport.onetime import OneTimeEphid
from apnactl.wire.certificate import PrivateKeys
from apnactl.wire.control import (
    MAX_BARE_COUNT,
    Channel,
    IssueRequest,
    Lease,
    Lifetime,
    Message,
    Notice,
    NoticeReason,
    Op,
    RetryReason,
    Status,
    decode_certificates,
)
from apnactl.wire.packet import Address, Packet, PacketType, dotted

log = logging.getLogger(__name__)

_ATTEMPTS = 3
_SUSPICIOUS_SILENCE = 2.0
_KEEP_NAT_OPEN = 20.0
_CLOCK_STEP = 30.0
_CHECK_ROUTER_EVERY = 10.0  # while we answer calls, if there is another to turn to
_REMEMBERED_NOTICES = 256


async def enter(registry: RegistryContact, host_key: ExchangeKey, underlay: Underlay) -> Admission:
    """At the first of the AS's registries that can take us."""
    failures = []
    for candidate in registry.candidates():
        try:
            await underlay.find_device(candidate.address)
            return await bootstrap(candidate, host_key, underlay=underlay)
        except RefusedError:
            raise
        except UserError as error:
            failures.append(error)
    raise failures[0]


class RequestFailedError(UserError):
    """The MS has answered, but not with what was asked for."""


class RequestRefusedError(RequestFailedError):
    pass


def _failure(op: Op, reply: Message) -> RequestFailedError:
    if reply.status == Status.TRY_LATER:
        cause = f"the AS has put off the request {op.name}: {RetryReason.explain(reply.body)}"
        return RequestFailedError(cause, "Try later, or ask its operator")
    kind = RequestRefusedError if reply.status == Status.REFUSED else RequestFailedError
    return kind(f"this host was refused the request {op.name}", "Ask the AS's operator")


class BootstrapChange(Enum):
    """What a bootstrap turned out to have changed."""

    NOTHING = auto()
    CLOCK = auto()
    AS = auto()  # behind an access point with several providers
    HID = auto()


class ControlClient:
    def __init__(self, host_key: ExchangeKey, underlay: Underlay, admission: Admission) -> None:
        self.problem: str | None = None
        self.on_bootstrap: Callable[[BootstrapChange], None] = lambda _: None
        self.on_notice: Callable[[Notice], None] = lambda _: None
        self._notices: deque[int] = deque(maxlen=_REMEMBERED_NOTICES)  # their ids
        self._host_key = host_key
        self._underlay = underlay
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self._lost_touch = asyncio.Event()
        self._calling_since = NEVER  # with no answer: all else can come in while our router is dead
        self._send_error: str | None = None  # of the last packet
        self._check_at = -NEVER
        self._checks = Background()
        self._adopt(admission)

    def now(self) -> Now:
        """By the AS's clock. The machine's own can be wrong, and its error would link flows."""
        ticks = monotonic()
        return Now(ticks, ticks + self.clock_offset)

    @property
    def hid_fingerprint(self) -> bytes:
        """It changes with the AS, and with the HID, which the host is never told."""
        return kdf(self.grant.k_ha, label("fingerprint") + self.grant.aid.to_bytes(4), 8)

    def identity(self, credential: Credential) -> Identity:
        return Identity.of(credential, self.keys.mac)

    def sender(self, ephid: bytes) -> Sender:
        return Sender(Address(self.grant.aid, ephid), self.keys.mac)

    def after_restore(self) -> None:
        """Our clock is that of a snapshot, and with it a MAC's nonce could come a second time."""
        self._is_muted = True
        self._lost_touch.set()

    def transmit(self, run: Batch) -> None:
        if self._is_muted:
            metrics.UNSENT.inc(len(run))
            return
        try:
            self._underlay.send(run)
        except OSError as error:  # no route or no buffer: a loss like any other
            self._send_error = error.strerror
            metrics.UNSENT.inc(len(run))
        else:
            self._send_error = None
            metrics.SENT.inc(len(run))
        if (kind := run[0][1]) == PacketType.INIT:
            self._calling_since = min(self._calling_since, monotonic())
            if monotonic() - self._calling_since > _SUSPICIOUS_SILENCE:
                self._suspect()
        elif kind == PacketType.RESP and self.registry.others and monotonic() > self._check_at:
            self._check_at = monotonic() + _CHECK_ROUTER_EVERY
            self._suspect()  # calls can come in by one router while ours is dead

    @property
    def device(self) -> str:
        return self._underlay.device

    def send_error(self) -> str | None:
        """A failure is tried again, or an idle host would report it long after it was mended."""
        if self._send_error:
            aid = self.grant.aid.to_bytes(4)
            self._send(Message(Op.DESCRIPTOR, secrets.randbits(32), self.now().unix, aid))
        return self._send_error

    def accept(self, run: Batch) -> Packet:
        """Returns the first packet.

        One that came around the router must provoke nothing, or it would unmask us.
        """
        if not have_valid_hop_tags(self.keys.down, run):
            raise ProtocolError("the packet did not come through our router")
        packet = Packet.decode(run[0])
        if packet.type == PacketType.RESP:
            self._calling_since = NEVER
        if abs(seconds_until(packet.time, self.now().unix)) > _CLOCK_STEP:  # yet the router took it
            self._suspect()
        return packet

    def receive_control(self, packet: Packet) -> None:
        message = self._channel.open(packet)
        if message.is_reply:
            self._calling_since = NEVER
            waiting = self._replies.get(message.id)
            if waiting and not waiting.done():
                waiting.set_result(message)
        elif message.op == Op.NOTICE:
            self._send(message.reply(Status.DONE, self.now().unix), packet.source)
            if message.id in self._notices:
                return
            self._notices.append(message.id)
            notice = Notice.decode(message.body)
            if notice.reason == NoticeReason.BOOTSTRAP:
                self._lost_touch.set()
            else:
                self.on_notice(notice)

    async def request(self, op: Op, body: bytes = b"") -> bytes:
        ident, sent = secrets.randbits(32), monotonic()
        waiting: asyncio.Future[Message] = asyncio.get_running_loop().create_future()
        self._replies[ident] = waiting
        try:
            reply = await request_with_retry(
                lambda: self._send(Message(op, ident, self.now().unix, body)),
                lambda: asyncio.shield(waiting),
                _ATTEMPTS,
                RETRY_INTERVAL,
            )
        except TimeoutError:
            self._lost_touch.set()
            raise UserError(
                "the AS's management service does not answer", "Try again later"
            ) from None
        finally:
            del self._replies[ident]

        received = monotonic()
        if received - sent <= MAX_CLOCK_DELAY:
            self.clock_offset = clock_offset(reply.unix, sent, received)
        if reply.status != Status.DONE:
            raise _failure(op, reply)
        return reply.body

    async def issue(self, kind: Kind, lifetime: Lifetime, count: int = 1) -> list[Credential]:
        keys, hid = [PrivateKeys.generate() for _ in range(count)], self.hid_fingerprint
        public = [pair.public for pair in keys]
        reply = await self.request(Op.ISSUE, IssueRequest(kind, lifetime, public).encode())
        with contextlib.suppress(ProtocolError):
            certificates = decode_certificates(reply)
            if [issued.keys for issued in certificates] == public and hid == self.hid_fingerprint:
                return list(map(Credential, certificates, keys))
        raise UserError("the AS's certificates are not those that were asked for", "Try again")

    async def issue_bare(self) -> list[OneTimeEphid]:
        mac_key, reply = self.keys.mac, await self.request(Op.ISSUE_BARE, bytes([MAX_BARE_COUNT]))
        if len(reply) != 4 + MAX_BARE_COUNT * EPHID_SIZE:
            raise UserError("the AS's EphIDs are not those that were asked for", "Try again")
        reader = Reader(reply, "list of EphIDs")
        expires = reader.integer(4)
        addresses = [Address(self.grant.aid, ephid) for ephid in reader.chunks(EPHID_SIZE)]
        return [OneTimeEphid(Sender(address, mac_key), expires) for address in addresses]

    async def maintain(self) -> NoReturn:
        """Renews the lease at half-life, and bootstraps again when the MS stops answering."""
        backoff = Backoff()
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._renew_at - monotonic()):
                    await self._until_out_of_touch()
            try:
                if self._lost_touch.is_set():
                    await self._bootstrap_again()
                else:
                    self._take_lease(Lease.decode(await self.request(Op.RENEW)))
                self.problem = None
                backoff.reset()
            except (UserError, ProtocolError) as error:
                if isinstance(error, RequestRefusedError):
                    self._lost_touch.set()  # the AS wants to see our password again
                    continue
                if self.problem != str(error):
                    log.warning("%s", error)
                self.problem = str(error)
                await backoff.wait()

    async def _until_out_of_touch(self) -> None:
        while not self._lost_touch.is_set():
            try:
                async with asyncio.timeout(_KEEP_NAT_OPEN if self.grant.is_behind_nat else None):
                    await self._lost_touch.wait()
            except TimeoutError:
                self._suspect()

    def _suspect(self) -> None:
        """Our HID or our clock may be stale. If so the MS is silent, and we bootstrap again."""

        async def check() -> None:
            with contextlib.suppress(UserError):
                await self.request(Op.DESCRIPTOR, self.grant.aid.to_bytes(4))
            await asyncio.sleep(RETRY_INTERVAL)

        if not self._checks:
            self._checks.start(check())

    async def _bootstrap_again(self) -> None:
        k_ha, aid, offset = self.grant.k_ha, self.grant.aid, self.clock_offset
        self._adopt(await enter(self.registry, self._host_key, self._underlay))
        self._lost_touch.clear()
        log.info("bootstrapped again")
        if self.grant.k_ha != k_ha:
            log.warning("the AS gave this host a new HID, which ends all its EphIDs")
            self.on_bootstrap(BootstrapChange.HID)
        elif self.grant.aid != aid:
            log.warning("this host now gets its EphIDs from AS %s", dotted(self.grant.aid))
            self.on_bootstrap(BootstrapChange.AS)
        elif abs(step := self.clock_offset - offset) > _CLOCK_STEP:
            log.warning("the AS's clock stepped by %+.0f s", step)
            self.on_bootstrap(BootstrapChange.CLOCK)
        else:
            self.on_bootstrap(BootstrapChange.NOTHING)

    def _adopt(self, admission: Admission) -> None:
        self.registry, self.grant, self.clock_offset = admission
        self._is_muted = False
        self._underlay.aim(
            dotted(self.grant.router), self.registry.port if self.grant.is_behind_nat else None
        )
        self.keys = HostKeys.derive(self.grant.k_ha, self.grant.mac_algorithm)
        self._channel = Channel(self.grant.k_ha, at_host=True)
        self._take_lease(self.grant.lease)

    def _take_lease(self, lease: Lease) -> None:
        now = self.now()
        self.lease = lease
        self._control = self.sender(lease.control_ephid)
        half_life = seconds_until(lease.expires, now.unix) / 2
        self._renew_at = now.monotonic + max(half_life, RETRY_INTERVAL)

    def _send(self, message: Message, to: Address | None = None) -> None:
        to = to or self.lease.ms.address
        payload = self._channel.seal(message, self._control.address, to)
        self.transmit([self._control.packet(PacketType.CTRL, to, payload, message.unix)])
