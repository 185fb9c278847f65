"""The management service (MS), which issues EphIDs to hosts and passes notices on to them."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from apnactl.base.clock import Now, has_passed, wire_time
from apnactl.base.reader import Reader
from apnactl.control.aa import sanctions
from apnactl.control.answers import FAILURES, Answer, DeclinedError, TryLaterError, answer_to
from apnactl.control.as_provider import AsProvider
from apnactl.control.metrics import count_answer
from apnactl.control.ms.control_link import ControlLink
from apnactl.control.ms.orders import Approved, Order
from apnactl.control.ms.validator import RequestValidator
from apnactl.control.peers import trust
from apnactl.control.service_host import ServiceHost
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.store.records import Host
from apnactl.wire.control import Op, RetryReason, Status
from apnactl.wire.packet import Packet

_WAIT_FOR_ROUTERS = 2  # seconds


class ManagementService:
    def __init__(
        self, provider: AsProvider, service_host: ServiceHost, transmit: Callable[[bytes], None]
    ) -> None:
        self.link = ControlLink(provider, transmit, lambda _: service_host.identity("ms").sender)
        self._provider = provider
        self._service_host = service_host
        self._validator = RequestValidator(provider)
        self._operations: dict[int, Callable[[Host, bytes, Now], bytes | Order]] = {
            Op.ISSUE: self._issue,
            Op.ISSUE_BARE: self._issue_bare,
            Op.CERTIFY: self._certify,
            Op.DESCRIPTOR: self._descriptor,
            Op.STRIKES: self._strikes,
        }
        self._writes: dict[int, Callable[[Host, bytes, Now], Awaitable[bytes]]] = {
            Op.REVOKE: self._revoke,
            Op.RENEW: self._renew,
        }

    def receive(self, packet: Packet, now: Now) -> Approved | None:
        """Answers it, unless it is granted certificates, which are left to the caller."""
        local = self._service_host.identity_at("ms", packet.destination.ephid)
        call = self.link.take(packet, local.sender, now)
        if call is None:
            return None
        if not self._provider.serves(call.host):
            raise ProtocolError("the host's lease names another machine's MS")
        if write := self._writes.get(call.request.op):
            handle = partial(write, call.host, call.request.body, now)
            self.link.reply_later(call, handle, RetryReason.STORE)
            return None
        operation, started = self._operations.get(call.request.op, _unknown), time.monotonic()
        try:
            result = operation(call.host, call.request.body, now)
            if isinstance(result, Order):
                mac_key, ends = self._service_host.mac_key, (call.caller, local.address)
                return Approved(result, call.request.id, call.host.k_ha, *ends, mac_key, started)
            given: Answer = Status.DONE, result
        except FAILURES as failure:
            given = answer_to("ms", failure)
        count_answer("ms", given[0], time.monotonic() - started)
        self.link.reply(call, given, now)
        return None

    def _issue(self, host: Host, body: bytes, now: Now) -> Order:
        kind, lifetime, keys = self._validator.issue(host, body, now)
        lifetimes = self._provider.terms_of(host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.of(lifetime), now.unix)
        return self._provider.issuer.order(kind, host.hid, expires, keys, now.unix)

    def _issue_bare(self, host: Host, body: bytes, now: Now) -> bytes:
        count = self._validator.issue_bare(host, body, now)
        lifetimes = self._provider.terms_of(host.subscriber).lifetimes
        expires = lifetimes.expiry(lifetimes.short, now.unix)
        ephids = self._provider.issuer.ephids(Kind.ONETIME, host.hid, expires, count)
        return wire_time(expires).to_bytes(4) + b"".join(ephids)

    def _certify(self, host: Host, body: bytes, now: Now) -> bytes:
        ephid, keys, expires = self._validator.certify(host, body, now)
        return self._provider.issuer.sign(Kind.ONETIME, ephid, expires, keys, now.unix).encoded

    async def _revoke(self, host: Host, body: bytes, now: Now) -> bytes:
        for revocation in self._validator.revoke(host, body, now):
            await self._provider.enforce(revocation)
        if not await self._provider.machine.others_have_followed(_WAIT_FOR_ROUTERS):
            raise TryLaterError(RetryReason.ROUTERS)
        return b""

    async def _renew(self, host: Host, _: bytes, now: Now) -> bytes:
        self._validator.renew(host, now)
        return (await self._provider.lease(host, now.unix)).lease.encode()

    def _strikes(self, host: Host, body: bytes, _: Now) -> bytes:
        return sanctions.listed_after(self._provider.store, host.subscriber, body)

    def _descriptor(self, _: Host, body: bytes, now: Now) -> bytes:
        aid = Reader(body, "DESCRIPTOR request").integer(4)
        descriptor = trust.descriptor_of(self._provider.store, aid)
        if descriptor is None or has_passed(descriptor.not_after, now.unix):
            raise DeclinedError(Status.REFUSED)
        return descriptor.encoded


def _unknown(*_: object) -> bytes:
    raise DeclinedError(Status.UNKNOWN_OP)
