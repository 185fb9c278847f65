"""The control client: a host's keys and lease, and its requests to the management service (MS)."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from typing import NoReturn

from apnactl.base.clock import seconds_until
from apnactl.base.limits import RETRY_INTERVAL
from apnactl.base.reader import Reader
from apnactl.client.bootstrap import MAX_CLOCK_DELAY, Admission, clock_offset
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.crypto.mac import HostKeys
from apnactl.crypto.primitives import kdf, label
from apnactl.dataplane.link import CLOCK_STEP
from apnactl.dataplane.router_link import LinkSettings, RouterLink
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime import daemon
from apnactl.runtime.backoff import Backoff
from apnactl.runtime.clock import monotonic
from apnactl.runtime.retry import request_with_retry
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
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import Address, Packet, PacketType, dotted

log = logging.getLogger(__name__)

_ATTEMPTS = 3
_NAT_KEEPALIVE = 20.0  # seconds
_REMEMBERED_NOTICES = 256

Bootstrap = Callable[[RegistryContact], Awaitable[Admission]]


class RequestFailedError(UserError):
    """The MS has answered, but not with what was asked for."""


class RequestRefusedError(RequestFailedError):
    """The MS has refused the request, so repeating it will not help."""


class UnknownRequestError(RequestFailedError):
    """The MS is of a release that does not have this operation."""


class OverQuotaError(RequestFailedError):
    """The MS works, but this subscriber has asked for too much."""


_ERROR_TYPES: dict[int, type[RequestFailedError]] = {
    Status.REFUSED: RequestRefusedError,
    Status.UNKNOWN_OP: UnknownRequestError,
}


class BootstrapChange(Enum):
    """What differs after a host has bootstrapped again."""

    NOTHING = auto()
    CLOCK = auto()
    AS = auto()  # behind an access point with several providers
    HID = auto()


class ControlClient:
    """Talks to the MS over the router link, and gives that link its router, key and clock.

    `bootstrap` is called whenever the client must bootstrap again, and `on_bootstrap` is then told
    what has changed. `on_notice` gets each notice of the AS once.
    """

    def __init__(
        self,
        link: RouterLink,
        admission: Admission,
        bootstrap: Bootstrap,
        *,
        on_notice: Callable[[Notice], None],
        on_bootstrap: Callable[[BootstrapChange], None],
    ) -> None:
        self.problem: str | None = None
        self.now = link.now
        self._link = link
        self._bootstrap = bootstrap
        self._on_notice = on_notice
        self._on_bootstrap = on_bootstrap
        self._notice_ids: deque[int] = deque(maxlen=_REMEMBERED_NOTICES)
        self._replies: dict[int, asyncio.Future[Message]] = {}
        self._must_bootstrap = asyncio.Event()
        self._apply_admission(admission)

    @property
    def hid_fingerprint(self) -> bytes:
        """A value that changes with the AS and with the HID, which the host is never told."""
        return kdf(self.grant.k_ha, label("fingerprint") + self.grant.aid.to_bytes(4), 8)

    def identity(self, credential: Credential) -> Identity:
        return Identity.of(credential, self._mac_key, shuffles=self.grant.takes_any_counter)

    def sender(self, ephid: bytes) -> Sender:
        address = Address(self.grant.aid, ephid)
        return Sender(address, self._mac_key, shuffles=self.grant.takes_any_counter)

    def after_restore(self) -> None:
        """Stops all sending until a new bootstrap, as a snapshot's clock could repeat a nonce."""
        self._link.disconnect()
        self._must_bootstrap.set()

    def receive_control(self, packet: Packet) -> None:
        message = self._channel.open(packet)
        if message.is_reply:
            self._link.note_answer()
            waiting = self._replies.get(message.id)
            if waiting and not waiting.done():
                waiting.set_result(message)
        elif message.op == Op.NOTICE:
            self._send(message.reply(Status.DONE, self.now().unix), packet.source)
            if message.id in self._notice_ids:
                return
            self._notice_ids.append(message.id)
            notice = Notice.decode(message.body)
            if notice.reason == NoticeReason.BOOTSTRAP:
                self._must_bootstrap.set()
            else:
                self._on_notice(notice)

    async def request(self, op: Op, body: bytes = b"") -> bytes:
        """Returns the body of the MS's reply. If none comes, the client bootstraps again."""
        request_id, sent = secrets.randbits(32), monotonic()
        waiting: asyncio.Future[Message] = asyncio.get_running_loop().create_future()
        self._replies[request_id] = waiting
        try:
            reply = await request_with_retry(
                lambda: self._send(Message(op, request_id, self.now().unix, body)),
                lambda: asyncio.shield(waiting),
                _ATTEMPTS,
                RETRY_INTERVAL,
            )
        except TimeoutError:
            self._must_bootstrap.set()
            cause = "the AS's management service does not answer"
            raise UserError(cause, "Try again later") from None
        finally:
            del self._replies[request_id]

        received = monotonic()
        if received - sent <= MAX_CLOCK_DELAY:
            self._link.clock_offset = clock_offset(reply.unix, sent, received)
        if reply.status != Status.DONE:
            raise _failure(op, reply)
        return reply.body

    async def ping(self) -> None:
        """Returns when the MS has given any answer, and raises UserError if it gives none."""
        with contextlib.suppress(RequestFailedError):
            await self.request(Op.DESCRIPTOR, self.grant.aid.to_bytes(4))

    def send_ping(self) -> None:
        """Sends the MS one harmless request, and does not wait for the reply."""
        aid = self.grant.aid.to_bytes(4)
        self._send(Message(Op.DESCRIPTOR, secrets.randbits(32), self.now().unix, aid))

    async def issue(self, kind: Kind, lifetime: Lifetime, count: int = 1) -> list[Credential]:
        """Has the MS issue EphIDs, with certificates for keys that are generated here."""
        hid = self.hid_fingerprint
        keys = [PrivateKeys.generate() for _ in range(count)]
        public = [pair.public for pair in keys]
        reply = await self.request(Op.ISSUE, IssueRequest(kind, lifetime, public).encode())
        with contextlib.suppress(ProtocolError):
            certificates = decode_certificates(reply)
            if [issued.keys for issued in certificates] == public and hid == self.hid_fingerprint:
                return list(map(Credential, certificates, keys))
        raise UserError("the AS's certificates are not those that were asked for", "Try again")

    async def issue_bare(self) -> list[OneTimeEphid]:
        """Has the MS issue one-time EphIDs, which have no certificates."""
        mac_key = self._mac_key  # a bootstrap can replace it while we wait
        reply = await self.request(Op.ISSUE_BARE, bytes([MAX_BARE_COUNT]))
        if len(reply) != 4 + MAX_BARE_COUNT * EPHID_SIZE:
            raise UserError("the AS's EphIDs are not those that were asked for", "Try again")
        reader = Reader(reply, "list of EphIDs")
        expires = reader.integer(4)
        addresses = [Address(self.grant.aid, ephid) for ephid in reader.chunks(EPHID_SIZE)]
        shuffles = self.grant.takes_any_counter
        return [OneTimeEphid(Sender(it, mac_key, shuffles=shuffles), expires) for it in addresses]

    async def maintain(self) -> None:
        """Renews the lease at half-life, and bootstraps again when the MS stops answering."""
        await daemon.until_one_fails(self._keep_lease(), self._check_link())

    async def _keep_lease(self) -> NoReturn:
        backoff = Backoff()
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._renew_at - monotonic()):
                    await self._wait_until_bootstrap_is_needed()
            try:
                if self._must_bootstrap.is_set():
                    await self._bootstrap_again()
                else:
                    self._apply_lease(Lease.decode(await self.request(Op.RENEW)))
                self.problem = None
                backoff.reset()
            except RequestRefusedError:
                self._must_bootstrap.set()  # the AS wants to see our password again
            except (UserError, ProtocolError) as error:
                if self.problem != str(error):
                    log.warning("%s", error)
                self.problem = str(error)
                await backoff.wait()

    async def _wait_until_bootstrap_is_needed(self) -> None:
        """Behind a NAT it has the link checked meanwhile, which keeps the NAT's mapping alive."""
        while not self._must_bootstrap.is_set():
            try:
                async with asyncio.timeout(_NAT_KEEPALIVE if self.grant.is_behind_nat else None):
                    await self._must_bootstrap.wait()
            except TimeoutError:
                self._link.needs_check.set()

    async def _check_link(self) -> NoReturn:
        """Pings the MS when the link asks. A stale HID or clock gets no reply, so we bootstrap."""
        while True:
            await self._link.needs_check.wait()
            with contextlib.suppress(UserError):
                await self.ping()
            await asyncio.sleep(RETRY_INTERVAL)
            self._link.needs_check.clear()

    async def _bootstrap_again(self) -> None:
        old_grant, old_offset = self.grant, self._link.clock_offset
        self._apply_admission(await self._bootstrap(self.registry))
        self._must_bootstrap.clear()
        log.info("bootstrapped again")
        clock_step = self._link.clock_offset - old_offset
        if self.grant.k_ha != old_grant.k_ha:
            log.warning("the AS gave this host a new HID, which ends all its EphIDs")
            self._on_bootstrap(BootstrapChange.HID)
        elif self.grant.aid != old_grant.aid:
            log.warning("this host now gets its EphIDs from AS %s", dotted(self.grant.aid))
            self._on_bootstrap(BootstrapChange.AS)
        elif abs(clock_step) > CLOCK_STEP:
            log.warning("the AS's clock stepped by %+.0f s", clock_step)
            self._on_bootstrap(BootstrapChange.CLOCK)
        else:
            self._on_bootstrap(BootstrapChange.NOTHING)

    def _apply_admission(self, admission: Admission) -> None:
        registry, grant = admission.registry, admission.grant
        keys = HostKeys.derive(grant.k_ha, grant.mac_algorithm)
        self.registry = registry
        self.grant = grant
        self._mac_key = keys.mac
        self._channel = Channel(grant.k_ha, at_host=True)
        self._link.clock_offset = admission.clock_offset
        nat_port = registry.port if grant.is_behind_nat else None
        self._link.configure(
            LinkSettings(address_text(grant.router), nat_port, keys.down, bool(registry.others))
        )
        self._apply_lease(grant.lease)

    def _apply_lease(self, lease: Lease) -> None:
        now = self.now()
        self.lease = lease
        self._control_sender = self.sender(lease.control_ephid)
        half_life = seconds_until(lease.expires, now.unix) / 2
        self._renew_at = now.monotonic + max(half_life, RETRY_INTERVAL)

    def _send(self, message: Message, to: Address | None = None) -> None:
        sender, to = self._control_sender, to or self.lease.ms.address
        payload = self._channel.seal(message, sender.address, to)
        self._link.transmit(sender.packet(PacketType.CTRL, to, payload, message.unix))


def _failure(op: Op, reply: Message) -> RequestFailedError:
    if reply.status == Status.TRY_LATER:
        cause = f"the AS has deferred the request {op.name}: {RetryReason.explain(reply.body)}"
        is_quota = reply.body == bytes([RetryReason.QUOTA])
        deferred = OverQuotaError if is_quota else RequestFailedError
        return deferred(cause, "Try later, or ask its operator")
    error_type = _ERROR_TYPES.get(reply.status, RequestFailedError)
    return error_type(f"the AS refused this host's request {op.name}", "Ask the AS's operator")
