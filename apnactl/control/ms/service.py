"""The management service (MS), which answers hosts' requests and sends them notices.

An AS and an access point run the same service. Only the source of EphIDs and descriptors differs:
an AS has `LocalSource`, and an access point has `MsProxy`, which asks an upstream provider.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol

from msgspec.structs import replace

from apnactl.base.clock import Now, has_passed, wire_time
from apnactl.base.reader import Reader
from apnactl.control.aa import sanctions, tallies
from apnactl.control.answers import FAILURES, Answer, DeclinedError, answer_to
from apnactl.control.as_provider import AsProvider
from apnactl.control.metrics import count_answer
from apnactl.control.ms.control_link import ControlLink, HostRequest
from apnactl.control.ms.orders import Approved, Order
from apnactl.control.ms.validator import CertifyRequest, RequestValidator
from apnactl.control.peers import trust
from apnactl.control.provider import Provider
from apnactl.control.service_host import ServiceHost
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.store.records import Host, Subscriber
from apnactl.store.store import Store
from apnactl.transport.identity import Sender
from apnactl.wire.blocks import PassRequest
from apnactl.wire.control import IssueRequest, Notice, NoticeReason, Op, RetryReason, Status
from apnactl.wire.packet import Address, Packet
from apnactl.wire.shutoff import ANY_EPHID

_ROUTERS_TIMEOUT = 2  # seconds
_WRITES = frozenset((Op.REVOKE, Op.RENEW, Op.PASS, Op.ACCESS_POINT))
_NO_PEER = Address(0, ANY_EPHID)

# The body of the reply, an order for certificates, a coroutine that returns the body, or a function
# that makes such a coroutine.
Outcome = bytes | Order | Awaitable[bytes] | Callable[[], Awaitable[bytes]]
# It takes an AID and an HID, and returns what the host's call must wait for, if anything.
PrepareCall = Callable[[int, int], Awaitable[None] | None]


class EphidSource(Protocol):
    """Supplies EphIDs and descriptors for requests that have passed validation.

    A remote source returns coroutines, and a local one a function if it must find an AS first.
    """

    is_remote: bool

    def reply_sender(self, destination: Address) -> Sender:
        """Returns the sender of the reply to a request that was sent to `destination`."""

    def notice_sender(self, host: Host) -> Sender | None:
        """Returns the sender of notices to this host, or None if it cannot be reached."""

    def require_reachable(self, host: Host) -> None:
        """Raises TryLaterError if the source cannot serve this host at present."""

    def issue(self, call: HostRequest, request: IssueRequest, now: Now) -> Outcome: ...

    def issue_bare(self, call: HostRequest, count: int, now: Now) -> Outcome: ...

    def certify(self, call: HostRequest, request: CertifyRequest, now: Now) -> Outcome: ...

    def descriptor(self, call: HostRequest, aid: int, now: Now) -> Outcome: ...

    async def pass_on(self, call: HostRequest, request: PassRequest, now: Now) -> None:
        """Asks a remote source for the same passes, since the block may be its own."""


class ManagementService:
    def __init__(
        self, provider: Provider, source: EphidSource, transmit: Callable[[bytes], None]
    ) -> None:
        self.link = ControlLink(provider, transmit, source.notice_sender)
        self._provider = provider
        self._source = source
        self._validator = RequestValidator(provider)
        self._operations: dict[int, Callable[[HostRequest, Now], Outcome]] = {
            Op.ISSUE: self._issue,
            Op.ISSUE_BARE: self._issue_bare,
            Op.CERTIFY: self._certify,
            Op.REVOKE: self._revoke,
            Op.RENEW: self._renew,
            Op.DESCRIPTOR: self._descriptor,
            Op.STRIKES: self._strikes,
            Op.PASS: self._pass,
            Op.ACCESS_POINT: self._access_point,
        }

    def receive(self, packet: Packet, now: Now) -> Approved | None:
        """Answers a request at once, or starts a task if it needs the disk or a remote source.

        An order for certificates is returned instead, for the caller to sign and send.
        """
        call = self.link.open(packet, self._source.reply_sender(packet.destination), now)
        if call is None:
            return None
        if not self._provider.serves(call.host):
            raise ProtocolError("the host's lease names another machine's MS")
        op = call.request.op
        if op in _WRITES or self._source.is_remote:
            if_slow = RetryReason.STORE if op in _WRITES else RetryReason.PROVIDER
            self.link.reply_later(call, partial(self._perform_async, call, now), if_slow)
            return None
        started = time.monotonic()
        try:
            outcome = self._operations.get(op, _unknown_operation)(call, now)
            if isinstance(outcome, Order):
                mac_key = call.local.mac_key
                assert isinstance(mac_key, bytes), "the services use SipHash"
                ends = call.caller, call.local.address
                return Approved(outcome, call.request.id, call.host.k_ha, *ends, mac_key, started)
            if callable(outcome):
                self.link.reply_later(call, outcome, RetryReason.DISCOVERY)
                return None
            assert isinstance(outcome, bytes)
            given: Answer = Status.DONE, outcome
        except FAILURES as failure:
            given = answer_to("ms", failure)
        count_answer("ms", given[0], time.monotonic() - started)
        self.link.reply(call, given, now)
        return None

    def announce_revocation(self, hid: int, ephid: str) -> None:
        """Tells a host that the operator has revoked one of its EphIDs, given in hexadecimal."""
        notice = Notice(NoticeReason.REVOKED, bytes.fromhex(ephid), _NO_PEER)
        self.link.notify(hid, notice, self._provider.now())

    def request_bootstrap(self, host: Host) -> None:
        """Asks a host to bootstrap again, which lets an access point give it another upstream."""
        notice = Notice(NoticeReason.BOOTSTRAP, host.control_ephid, _NO_PEER)
        self.link.notify(host.hid, notice, self._provider.now())

    async def _perform_async(self, call: HostRequest, now: Now) -> bytes:
        if call.request.op != Op.RENEW:  # a lease must outlast an outage of the upstream
            self._source.require_reachable(call.host)
        outcome = self._operations.get(call.request.op, _unknown_operation)(call, now)
        assert isinstance(outcome, bytes | Awaitable)
        return outcome if isinstance(outcome, bytes) else await outcome

    def _issue(self, call: HostRequest, now: Now) -> Outcome:
        request = self._validator.issue(call.host, call.request.body, now)
        return self._source.issue(call, request, now)

    def _issue_bare(self, call: HostRequest, now: Now) -> Outcome:
        count = self._validator.issue_bare(call.host, call.request.body, now)
        return self._source.issue_bare(call, count, now)

    def _certify(self, call: HostRequest, now: Now) -> Outcome:
        request = self._validator.certify(call.host, call.request.body, now)
        return self._source.certify(call, request, now)

    async def _revoke(self, call: HostRequest, now: Now) -> bytes:
        for revocation in self._validator.revoke(call.host, call.request.body, now):
            await self._provider.enforce(revocation)
        await self._provider.wait_for_routers(_ROUTERS_TIMEOUT)
        return b""

    async def _renew(self, call: HostRequest, now: Now) -> bytes:
        self._validator.renew(call.host, now)
        offer = await self._provider.lease(call.host, now.unix)
        return offer.lease.encode()

    def _descriptor(self, call: HostRequest, now: Now) -> Outcome:
        aid = Reader(call.request.body, "DESCRIPTOR request").integer(4)
        return self._source.descriptor(call, aid, now)

    def _strikes(self, call: HostRequest, now: Now) -> bytes:
        store = self._provider.store
        return sanctions.listed_after(store, call.host.subscriber, call.request.body)

    async def _pass(self, call: HostRequest, now: Now) -> bytes:
        request, name = PassRequest.decode(call.request.body), call.host.subscriber
        if tallies.running_block(self._provider.store, name, request.called, now.unix):
            wanted = self._validator.passes(call.host, request, now)
            if tally := await self._provider.writer.commit(
                tallies.grant_passes, name, request.called, wanted, now.unix
            ):
                self._provider.sync_maps(tally)
        await self._source.pass_on(call, request, now)
        return b""

    async def _access_point(self, call: HostRequest, now: Now) -> bytes:
        if not self._provider.store.require(Subscriber, call.host.subscriber).is_access_point:
            await self._provider.writer.commit(_note_access_point, call.host)
        return b""


def _note_access_point(store: Store, host: Host) -> None:
    if subscriber := store.get(Subscriber, host.subscriber):
        store.put(replace(subscriber, access_point_hid=host.hid))


def _unknown_operation(call: HostRequest, now: Now) -> bytes:
    raise DeclinedError(Status.UNKNOWN_OP)


class LocalSource:
    """Makes EphIDs with the AS's own keys, and takes descriptors from its store."""

    is_remote = False

    def __init__(
        self, provider: AsProvider, service_host: ServiceHost, prepare_call: PrepareCall
    ) -> None:
        self._prepare_call = prepare_call
        self._provider = provider
        self._service_host = service_host

    def reply_sender(self, destination: Address) -> Sender:
        return self._service_host.identity_at("ms", destination.ephid).sender

    def notice_sender(self, host: Host) -> Sender:
        return self._service_host.identity("ms").sender

    def require_reachable(self, host: Host) -> None:
        """Does nothing, because the keys are on this machine."""

    def issue(self, call: HostRequest, request: IssueRequest, now: Now) -> Order:
        kind, lifetime, keys = request
        lifetimes = self._provider.terms_of(call.host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.of(lifetime), now.unix)
        return self._provider.issuer.order(kind, call.host.hid, expires, keys, now.unix)

    def issue_bare(self, call: HostRequest, count: int, now: Now) -> bytes:
        lifetimes = self._provider.terms_of(call.host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.short, now.unix)
        ephids = self._provider.issuer.ephids(Kind.ONETIME, call.host.hid, expires, count)
        return wire_time(expires).to_bytes(4) + b"".join(ephids)

    def certify(self, call: HostRequest, request: CertifyRequest, now: Now) -> bytes:
        ephid, keys, expires = request
        return self._provider.issuer.sign(Kind.ONETIME, ephid, expires, keys, now.unix).encoded

    def descriptor(self, call: HostRequest, aid: int, now: Now) -> Outcome:
        if preparing := self._prepare_call(aid, call.host.hid):
            return partial(self._descriptor_after, preparing, aid)
        return self._stored_descriptor(aid, now)

    async def pass_on(self, call: HostRequest, request: PassRequest, now: Now) -> None:
        """Does nothing, because an AS has no provider."""

    async def _descriptor_after(self, preparing: Awaitable[None], aid: int) -> bytes:
        await asyncio.shield(preparing)
        return self._stored_descriptor(aid, self._provider.now())

    def _stored_descriptor(self, aid: int, now: Now) -> bytes:
        descriptor = trust.descriptor_of(self._provider.store, aid)
        if descriptor is None or has_passed(descriptor.not_after, now.unix):
            raise DeclinedError(Status.REFUSED)
        return descriptor.encoded
