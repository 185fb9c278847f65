"""An access point as its clients' management service and accountability agent.

It relays a client's public keys and never has the private ones, so it cannot read their sessions.
"""

from collections import defaultdict
from collections.abc import Callable

from apnactl.ap.reseller import Reseller
from apnactl.ap.supplier import Supplier
from apnactl.errors import UserError
from apnactl.host import membership
from apnactl.protocol.clock import Now, unix_time
from apnactl.protocol.control import Notice, NoticeReason, Op, Status, decode_certificates
from apnactl.protocol.ephid import EPHID_SIZE, Kind
from apnactl.protocol.identity import Sender
from apnactl.protocol.packet import Address, Packet
from apnactl.protocol.reader import Reader
from apnactl.protocol.shutoff import ANY_EPHID
from apnactl.services import sanctions
from apnactl.services.answers import DeclinedError, answer_later
from apnactl.services.control_link import ControlLink, HostRequest
from apnactl.services.metrics import ISSUED
from apnactl.services.quotas import Good
from apnactl.services.vetting import Vetting
from apnactl.store.records import EphidInfo, Host, Revocation
from apnactl.system.daemon import Background

MAX_OPEN_REQUESTS = 16  # of one client

_NO_MAC_KEY = bytes(16)  # a client checks only the hop tag
_NOBODY = Address(0, ANY_EPHID)


class Broker:
    def __init__(self, reseller: Reseller, deliver: Callable[[bytes], None]) -> None:
        self.link = ControlLink(reseller.store, deliver, self._notifier_of)
        self._reseller = reseller
        self._store = reseller.store
        self._vetting = Vetting(reseller)
        self._open: defaultdict[int, set[int]] = defaultdict(set)  # message ids by HID
        self._requests = Background()

    def receive(self, packet: Packet, now: Now) -> None:
        if call := self.link.take(packet, Sender(packet.destination, _NO_MAC_KEY), now):
            open_ids = self._open[call.host.hid]
            if call.request.id not in open_ids and len(open_ids) < MAX_OPEN_REQUESTS:
                open_ids.add(call.request.id)
                self._requests.start(self._serve(call, now))

    def announce_revocation(self, hid: int, ephid: str) -> None:
        notice = Notice(NoticeReason.REVOKED, bytes.fromhex(ephid), _NOBODY)
        self.link.notify(hid, notice, self._reseller.now())

    def move_on(self, host: Host) -> None:
        notice = Notice(NoticeReason.BOOTSTRAP, host.control_ephid, _NOBODY)
        self.link.notify(host.hid, notice, self._reseller.now())

    def _notifier_of(self, host: Host) -> Sender | None:
        leased = self._store.get(EphidInfo, host.control_ephid)
        return Sender(Address(leased.aid, ANY_EPHID), _NO_MAC_KEY) if leased else None

    async def _serve(self, call: HostRequest, now: Now) -> None:
        host, request = call.host, call.request
        try:
            status, body = await answer_later("ms", self._do(host, request.op, request.body, now))
            self.link.reply(call, status, body, self._reseller.now())
        finally:
            self._open[host.hid].remove(request.id)
            if not self._open[host.hid]:
                del self._open[host.hid]

    async def _do(self, host: Host, op: int, body: bytes, now: Now) -> bytes:
        if op == Op.RENEW:
            self._vetting.renew(host, now)
            return self._reseller.lease(host, now.unix).lease.encode()
        supplier = self._reseller.supplier_of(host)
        if supplier is None or not supplier.is_up:
            raise DeclinedError(Status.TRY_LATER)
        match op:
            case Op.ISSUE:
                return await self._issue(host, supplier, body, now)
            case Op.ISSUE_BARE:
                return await self._issue_bare(host, supplier, body, now)
            case Op.CERTIFY:
                self._vetting.certify(host, body, now)
                return await _relayed(supplier, Op.CERTIFY, body)
            case Op.REVOKE:
                return self._revoke(host, body, now)
            case Op.DESCRIPTOR:
                return await _descriptor(supplier, Reader(body, "DESCRIPTOR request").integer(4))
            case Op.STRIKES:
                return sanctions.listed_after(self._store, host.subscriber, body)
        raise DeclinedError(Status.UNKNOWN_OP)

    async def _issue(self, host: Host, supplier: Supplier, body: bytes, now: Now) -> bytes:
        request = self._vetting.issue(host, body, now)
        self._vetting.spend(host, Good.RELAYED_EPHIDS, len(request.keys), now)
        reply = await _relayed(supplier, Op.ISSUE, body)
        issued = [(it.address.ephid, it.kind, it.expires) for it in decode_certificates(reply)]
        self._note(host, supplier, issued, now)
        return reply

    async def _issue_bare(self, host: Host, supplier: Supplier, body: bytes, now: Now) -> bytes:
        count = self._vetting.issue_bare(host, body, now)
        self._vetting.spend(host, Good.RELAYED_EPHIDS, count, now)
        reader = Reader(reply := await _relayed(supplier, Op.ISSUE_BARE, body), "list of EphIDs")
        expires = reader.integer(4)
        issued = [(ephid, Kind.ONETIME, expires) for ephid in reader.chunks(EPHID_SIZE)]
        self._note(host, supplier, issued, now)
        return reply

    def _note(
        self, host: Host, supplier: Supplier, issued: list[tuple[bytes, Kind, int]], now: Now
    ) -> None:
        dated = [(ephid, kind, unix_time(end, now.unix)) for ephid, kind, end in issued]
        self._reseller.note(host, supplier, dated)
        ISSUED.inc(len(issued))

    def _revoke(self, host: Host, body: bytes, now: Now) -> bytes:
        """All that is from or to an EphID passes here, so no supplier need hear of it."""
        for revocation in self._vetting.revoke(host, body, now):
            if self._store.get(Revocation, revocation.ephid) is None:  # a shutoff stays on record
                self._store.put(revocation)
            self._reseller.require_in_force(revocation)
        return b""


async def _relayed(supplier: Supplier, op: Op, body: bytes) -> bytes:
    try:
        return await supplier.membership.request(op, body)
    except UserError as error:  # which the supplier's own status reports
        is_final = (
            isinstance(error, membership.RequestFailedError) and error.status == Status.REFUSED
        )
        raise DeclinedError(Status.REFUSED if is_final else Status.TRY_LATER) from None


async def _descriptor(supplier: Supplier, aid: int) -> bytes:
    """A client asks when it has met a key that it lacks, so ours is only the last resort."""
    try:
        return (await supplier.directory.fetch(aid)).encoded
    except UserError:
        if known := supplier.directory.get(aid):
            return known.encoded
        raise DeclinedError(Status.REFUSED) from None
