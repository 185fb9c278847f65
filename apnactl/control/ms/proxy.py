"""An access point as its clients' management service and accountability agent.

It relays a client's public keys and never has the private ones, so it cannot read their sessions.
"""

from collections.abc import Callable
from functools import partial

from apnactl.base.clock import Now, unix_time
from apnactl.base.reader import Reader
from apnactl.client import control_client
from apnactl.client.upstream import Upstream
from apnactl.control.aa import sanctions
from apnactl.control.answers import DeclinedError, TryLaterError
from apnactl.control.ap_provider import ApProvider
from apnactl.control.as_provider import put_if_new
from apnactl.control.metrics import ISSUED
from apnactl.control.ms.control_link import ControlLink
from apnactl.control.ms.quotas import QuotaKind
from apnactl.control.ms.validator import RequestValidator
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.errors import UserError
from apnactl.store.records import EphidInfo, Host
from apnactl.transport.identity import Sender
from apnactl.wire.control import Notice, NoticeReason, Op, RetryReason, Status, decode_certificates
from apnactl.wire.packet import Address, Packet
from apnactl.wire.shutoff import ANY_EPHID

_NO_MAC_KEY = bytes(16)  # a client checks only the hop tag
_NOBODY = Address(0, ANY_EPHID)


class MsProxy:
    def __init__(self, provider: ApProvider, deliver: Callable[[bytes], None]) -> None:
        self.link = ControlLink(provider, deliver, self._notifier_of)
        self._provider = provider
        self._store = provider.store
        self._validator = RequestValidator(provider)

    def receive(self, packet: Packet, now: Now) -> None:
        if call := self.link.take(packet, Sender(packet.destination, _NO_MAC_KEY), now):
            handle = partial(self._do, call.host, call.request.op, call.request.body, now)
            is_local = call.request.op in (Op.RENEW, Op.REVOKE)
            self.link.reply_later(
                call, handle, RetryReason.STORE if is_local else RetryReason.PROVIDER
            )

    def announce_revocation(self, hid: int, ephid: str) -> None:
        notice = Notice(NoticeReason.REVOKED, bytes.fromhex(ephid), _NOBODY)
        self.link.notify(hid, notice, self._provider.now())

    def move_on(self, host: Host) -> None:
        notice = Notice(NoticeReason.BOOTSTRAP, host.control_ephid, _NOBODY)
        self.link.notify(host.hid, notice, self._provider.now())

    def _notifier_of(self, host: Host) -> Sender | None:
        leased = self._store.get(EphidInfo, host.control_ephid)
        return Sender(Address(leased.aid, ANY_EPHID), _NO_MAC_KEY) if leased else None

    async def _do(self, host: Host, op: int, body: bytes, now: Now) -> bytes:
        if op == Op.RENEW:
            self._validator.renew(host, now)
            return (await self._provider.lease(host, now.unix)).lease.encode()
        supplier = self._provider.supplier_of(host)
        if supplier is None or not supplier.is_up:
            raise TryLaterError(RetryReason.PROVIDER)
        match op:
            case Op.ISSUE:
                return await self._issue(host, supplier, body, now)
            case Op.ISSUE_BARE:
                return await self._issue_bare(host, supplier, body, now)
            case Op.CERTIFY:
                self._validator.certify(host, body, now)
                return await _relayed(supplier, Op.CERTIFY, body)
            case Op.REVOKE:
                return await self._revoke(host, body, now)
            case Op.DESCRIPTOR:
                return await _descriptor(supplier, Reader(body, "DESCRIPTOR request").integer(4))
            case Op.STRIKES:
                return sanctions.listed_after(self._store, host.subscriber, body)
        raise DeclinedError(Status.UNKNOWN_OP)

    async def _issue(self, host: Host, supplier: Upstream, body: bytes, now: Now) -> bytes:
        request = self._validator.issue(host, body, now)
        self._validator.spend(host, QuotaKind.RELAYED_EPHIDS, len(request.keys), now)
        reply = await _relayed(supplier, Op.ISSUE, body)
        issued = [(it.address.ephid, it.kind, it.expires) for it in decode_certificates(reply)]
        await self._note(host, supplier, issued, now)
        return reply

    async def _issue_bare(self, host: Host, supplier: Upstream, body: bytes, now: Now) -> bytes:
        count = self._validator.issue_bare(host, body, now)
        self._validator.spend(host, QuotaKind.RELAYED_EPHIDS, count, now)
        reader = Reader(reply := await _relayed(supplier, Op.ISSUE_BARE, body), "list of EphIDs")
        expires = reader.integer(4)
        issued = [(ephid, Kind.ONETIME, expires) for ephid in reader.chunks(EPHID_SIZE)]
        await self._note(host, supplier, issued, now)
        return reply

    async def _note(
        self, host: Host, supplier: Upstream, issued: list[tuple[bytes, Kind, int]], now: Now
    ) -> None:
        dated = [(ephid, kind, unix_time(end, now.unix)) for ephid, kind, end in issued]
        await self._provider.note(host, supplier, dated)
        ISSUED.inc(len(issued))

    async def _revoke(self, host: Host, body: bytes, now: Now) -> bytes:
        """All that is from or to an EphID passes here, so no supplier need hear of it."""
        for revocation in self._validator.revoke(host, body, now):
            await self._provider.writer.commit(put_if_new, revocation)  # a shutoff stays on record
            self._provider.require_synced(revocation)
        return b""


async def _relayed(supplier: Upstream, op: Op, body: bytes) -> bytes:
    try:
        return await supplier.control_client.request(op, body)
    except UserError as error:  # which the supplier's own status reports
        raise _passed_on(error) from None


async def _descriptor(supplier: Upstream, aid: int) -> bytes:
    """A client asks when it has met a key that it lacks, so ours is only the last resort."""
    try:
        return (await supplier.directory.fetch(aid)).encoded
    except UserError as error:
        if known := supplier.directory.get(aid):
            return known.encoded
        raise _passed_on(error) from None


def _passed_on(error: UserError) -> DeclinedError:
    if isinstance(error, control_client.RequestRefusedError):
        return DeclinedError(Status.REFUSED)
    return TryLaterError(RetryReason.PROVIDER)
