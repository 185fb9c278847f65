"""An access point's source of EphIDs and descriptors, which is its upstream provider's MS.

The access point relays a client's public keys and never has the private ones, so it cannot read
the client's sessions.
"""

from apnactl.base.clock import Now, unix_time
from apnactl.base.reader import Reader
from apnactl.client.control_client import RequestRefusedError
from apnactl.client.upstream import Upstream
from apnactl.control.answers import DeclinedError, TryLaterError
from apnactl.control.ap_provider import ApProvider
from apnactl.control.metrics import ISSUED
from apnactl.control.ms.control_link import HostRequest
from apnactl.control.ms.quotas import QuotaKind, Quotas
from apnactl.control.ms.validator import CertifyRequest
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.errors import UserError
from apnactl.store.records import EphidInfo, Host
from apnactl.transport.identity import Sender
from apnactl.wire.blocks import PassRequest
from apnactl.wire.control import IssueRequest, Op, RetryReason, Status, decode_certificates
from apnactl.wire.packet import Address
from apnactl.wire.shutoff import ANY_EPHID

_NO_MAC_KEY = bytes(16)  # a client checks only the hop tag


class MsProxy:
    """Forwards a client's requests, and records which client got each EphID."""

    is_remote = True

    def __init__(self, provider: ApProvider) -> None:
        self._provider = provider
        self._quotas = Quotas(provider.store)

    def reply_sender(self, destination: Address) -> Sender:
        return Sender(destination, _NO_MAC_KEY)

    def notice_sender(self, host: Host) -> Sender | None:
        leased = self._provider.store.get(EphidInfo, host.control_ephid)
        return Sender(Address(leased.aid, ANY_EPHID), _NO_MAC_KEY) if leased else None

    def require_reachable(self, host: Host) -> None:
        self._upstream_of(host)

    async def issue(self, call: HostRequest, request: IssueRequest, now: Now) -> bytes:
        upstream = self._upstream_of(call.host)
        self._quotas.spend(call.host.subscriber, QuotaKind.RELAYED_EPHIDS, len(request.keys), now)
        reply = await _forward(upstream, Op.ISSUE, call.request.body)
        issued = [(it.address.ephid, it.kind, it.expires) for it in decode_certificates(reply)]
        await self._record(call.host, upstream, issued, now)
        return reply

    async def issue_bare(self, call: HostRequest, count: int, now: Now) -> bytes:
        upstream = self._upstream_of(call.host)
        self._quotas.spend(call.host.subscriber, QuotaKind.RELAYED_EPHIDS, count, now)
        reply = await _forward(upstream, Op.ISSUE_BARE, call.request.body)
        reader = Reader(reply, "list of EphIDs")
        expires = reader.integer(4)
        issued = [(ephid, Kind.ONETIME, expires) for ephid in reader.chunks(EPHID_SIZE)]
        await self._record(call.host, upstream, issued, now)
        return reply

    async def certify(self, call: HostRequest, request: CertifyRequest, now: Now) -> bytes:
        return await _forward(self._upstream_of(call.host), Op.CERTIFY, call.request.body)

    async def descriptor(self, call: HostRequest, aid: int, now: Now) -> bytes:
        """Fetches the descriptor anew, because a client asks when it has met an unknown key.

        The cached descriptor is returned only if the fetch fails.
        """
        descriptors = self._upstream_of(call.host).descriptors
        try:
            return (await descriptors.fetch(aid)).encoded
        except UserError as error:
            if cached := descriptors.get(aid):
                return cached.encoded
            raise _error_for_client(error) from None

    async def pass_on(self, call: HostRequest, request: PassRequest, now: Now) -> None:
        infos = (self._provider.store.get(EphidInfo, it) for it in request.own_ephids)
        own = [it.ephid for it in infos if it and it.hid == call.host.hid]
        await _forward(
            self._upstream_of(call.host), Op.PASS, request._replace(own_ephids=own).encode()
        )

    def _upstream_of(self, host: Host) -> Upstream:
        upstream = self._provider.upstream_of(host)
        if upstream is None or not upstream.is_up:
            raise TryLaterError(RetryReason.PROVIDER)
        return upstream

    async def _record(
        self, host: Host, upstream: Upstream, issued: list[tuple[bytes, Kind, int]], now: Now
    ) -> None:
        dated = [(ephid, kind, unix_time(expires, now.unix)) for ephid, kind, expires in issued]
        await self._provider.record_ephids(host, upstream, dated)
        ISSUED.inc(len(issued))


async def _forward(upstream: Upstream, op: Op, body: bytes) -> bytes:
    try:
        return await upstream.control_client.request(op, body)
    except UserError as error:  # the upstream's entry in `ap status` shows the cause
        raise _error_for_client(error) from None


def _error_for_client(error: UserError) -> DeclinedError:
    if isinstance(error, RequestRefusedError):
        return DeclinedError(Status.REFUSED)
    return TryLaterError(RetryReason.PROVIDER)
