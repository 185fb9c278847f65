"""The accountability agent (AA), which stops a flow at its source when the recipient asks."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from apnactl.base.clock import Now, has_passed, unix_time
from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.control.aa import sanctions
from apnactl.control.aa.blocks import Blocks, Notify
from apnactl.control.answers import Answer, DeclinedError, TryLaterError, answer
from apnactl.control.as_provider import AsProvider
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.metrics import SHUTOFFS
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.peers import trust
from apnactl.control.provider import Provider
from apnactl.crypto.ephid import Contents, Kind
from apnactl.crypto.mac import HostKeys, has_valid_mac
from apnactl.errors import ProtocolError
from apnactl.policy import Terms
from apnactl.runtime.daemon import Background
from apnactl.store.records import (
    Binding,
    BlockedPair,
    Expiring,
    Host,
    RetiredKey,
    Revocation,
    Strike,
)
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.shares import NO_HINTS, HostHints, PerAsLimiter
from apnactl.wire.blocks import LinkRequest
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Notice, NoticeReason, RetryReason, Status
from apnactl.wire.descriptor import UnknownIssuerError
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address, PacketType, dotted
from apnactl.wire.shutoff import ANY_EPHID, AaOp, Requester, ShutoffRequest

log = logging.getLogger(__name__)

# Each is a rate per second and a burst.
REQUESTS_PER_EPHID = (20, 100)
REQUESTS_PER_AID = (200, 1000)
FAILURES_PER_EPHID = (0.1, 5)  # each failure is one guess at a MAC
ONETIME_SHUTOFFS = (0.1, 64)  # per HID and requesting AS, since every packet has its own EphID
ONETIME_STRIKES = (1 / 60, 1)
MAX_CONNECTION_DURATION = 30.0
MAX_OPEN_REQUESTS = 4096

_ROUTERS_TIMEOUT = 8  # seconds; a dead router is no longer waited for by then

_ECHO_REPLY = IcmpType.ECHO_REPLY.to_bytes(2)[:1]


class ShutoffRules:
    """What a shutoff does to its sender, which is the same on an AS and on an access point."""

    def __init__(self, provider: Provider, notify: Notify) -> None:
        self._provider = provider
        self._notify = notify
        self._onetime_strikes = RateLimiter(*ONETIME_STRIKES)

    async def apply(
        self, notice: Notice, hid: int, expires: int, requester_aid: int, now: Now
    ) -> bool:
        """Revokes the EphID or blocks the pair that `notice` names, and sends it to the host.

        A `requester_aid` of 0 stands for an operator. Returns False for a repeated shutoff, which
        is neither counted nor announced again.
        """
        ephid, time = notice.own_ephid, int(now.unix)
        record: Revocation | BlockedPair
        if notice.reason == NoticeReason.PAIR_BLOCKED:
            record = BlockedPair(ephid, *notice.peer, expires, time)
        elif requester_aid:
            record = Revocation(ephid, hid, expires, time, "shutoff", requester_aid)
        else:
            record = Revocation(ephid, hid, expires, time, "operator")
        is_new = await self._provider.enforce(record)
        if is_new:
            SHUTOFFS.labels(NoticeReason(notice.reason).name.lower()).inc()
            self._notify(hid, notice, now)
        return is_new

    def earns_strike(
        self,
        kind: Kind,
        subscriber: str | None,
        requester_aid: int,
        now: Now,
        *,
        is_unprovoked: bool,
    ) -> bool:
        """Returns whether the shutoff of an EphID of this kind counts against its subscriber.

        `is_unprovoked` says that the evidence cannot have been a server's answer to the requester.
        """
        if kind is Kind.ONETIME:
            return self._onetime_strikes.take((subscriber, requester_aid), now.monotonic)
        if kind is Kind.SERVE:
            return is_unprovoked
        return kind is Kind.DATA


class AccountabilityAgent:
    """Answers the requests that arrive on connections to an AS's well-known AA EphID."""

    def __init__(self, provider: AsProvider, notify: Notify, hints: HostHints = NO_HINTS) -> None:
        self._provider = provider
        self._store = provider.store
        self._notify = notify
        self._per_ephid = RateLimiter(*REQUESTS_PER_EPHID)
        self._per_aid = PerAsLimiter(*REQUESTS_PER_AID, hints)
        self._onetime = RateLimiter(*ONETIME_SHUTOFFS)
        self._rules = ShutoffRules(provider, notify)
        self._blocks = Blocks(provider, notify)
        self._failures = RateLimiter(*FAILURES_PER_EPHID)
        self._open: set[tuple[Address, bytes]] = set()  # callers and the ids of their requests
        self._requests = Background()
        self._blocking = asyncio.Lock()  # so that concurrent requests cannot exceed the quota
        self.guards: Guards = {
            "aa_requests_per_ephid": self._per_ephid,
            "aa_requests_per_as": self._per_aid,
        }

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type != FrameType.REQUEST or len(frame.body) < ID_SIZE or not connection.session:
            return
        caller = connection.session.peer_address
        if not self._per_ephid.take(caller, now.monotonic):
            raise ProtocolError("the caller is over its rate limit")
        request = caller, frame.body[:ID_SIZE]
        if request in self._open or len(self._open) >= MAX_OPEN_REQUESTS:
            return  # the caller repeats it

        async def serve() -> None:
            try:
                status, body = await self.handle(frame.arg, frame.body[ID_SIZE:], caller, now)
            finally:
                self._open.remove(request)
            reply = Frame(FrameType.REPLY, status, frame.body[:ID_SIZE] + body)
            if not connection.ended:
                connection.send(reply, self._provider.now())

        self._open.add(request)
        self._requests.start(serve())

    def connection_ended(self, connection: Connection, why: CloseReason, now: Now) -> None:
        """Does nothing, because the agent keeps no state for a connection."""

    async def handle(self, op: int, data: bytes, caller: Address, now: Now) -> Answer:
        """Performs one request, and returns the status and body of its reply."""
        return await answer("aa", self._perform(op, data, caller, now))

    async def _perform(self, op: int, data: bytes, caller: Address, now: Now) -> bytes:
        # Failures are checked first, so that a failing caller spends none of its AS's share.
        has_failed_too_often = self._failures.available(caller, now.monotonic) < 1
        if has_failed_too_often or not self._per_aid.admits(caller, now.monotonic):
            raise TryLaterError(RetryReason.BUSY)
        if op == AaOp.SHUTOFF:
            await self._perform_shutoff(data, caller, now)
        elif op == AaOp.LINK:
            await self._link(data, caller, now)
        else:
            with self._per_aid.charging_time(caller, now.monotonic):
                return self._answer_without_write(op, data, caller, now)
        return b""

    async def _perform_shutoff(self, data: bytes, caller: Address, now: Now) -> None:
        with self._per_aid.charging_time(caller, now.monotonic):
            request, source, subscriber = self._verify(data, caller, now)
        # Both go into one commit, so that a block is in force before the sender can call again.
        steps, aid = [], request.requester.address.aid
        if subscriber and _is_of_a_call(request, source.kind):
            ephid, called = request.evidence.source.ephid, [_expiring(request.requester, now)]
            steps.append(self._blocks.count(subscriber, ephid, aid, called))
        if not has_passed(source.expires, now.unix) and self._store.get(Host, source.hid):
            steps.append(self._shut_off(request, source, self._provider.terms_of(subscriber), now))
        await asyncio.gather(*steps)
        # The strike counts even if the EphID can no longer send, or a new HID would be a way out.
        if subscriber and self._rules.earns_strike(
            source.kind, subscriber, aid, now, is_unprovoked=_is_unprovoked(request)
        ):
            strike = Strike(request.evidence.source.ephid, aid, int(now.unix))
            await self._provider.writer.commit(sanctions.strike, subscriber, strike)
        await self._provider.wait_for_routers(_ROUTERS_TIMEOUT)

    async def _link(self, data: bytes, caller: Address, now: Now) -> None:
        with self._per_aid.charging_time(caller, now.monotonic):
            request, own_aid = LinkRequest.decode(data), own_descriptor(self._store).aid
            try:
                request.verify(own_aid, partial(trust.descriptor_of, self._store), now.unix)
            except UnknownIssuerError:  # we may yet learn of a new key set
                raise TryLaterError(RetryReason.DISCOVERY) from None
        aid = request.certificates[0].address.aid
        await self._blocks.link(aid, [_expiring(it, now) for it in request.certificates])

    def _answer_without_write(self, op: int, data: bytes, caller: Address, now: Now) -> bytes:
        if op == AaOp.DESCRIPTOR:
            return own_descriptor(self._store).encoded
        if op != AaOp.REPORT:
            raise DeclinedError(Status.UNKNOWN_OP)
        with suppress(ProtocolError):  # the answer must reveal nothing about the EphID
            self._forward_icmp(Icmp.decode(data), caller, now)
        return b""

    def _verify(
        self, data: bytes, caller: Address, now: Now
    ) -> tuple[ShutoffRequest, Contents, str | None]:
        """Verifies a shutoff request, and returns it with the source EphID and its subscriber."""
        try:
            request = ShutoffRequest.decode(data)
            source = self._verify_evidence(request, now)
            binding = self._store.get(Binding, source.hid)
            subscriber = binding.subscriber if binding else None
            _check_entitled(request, self._provider.terms_of(subscriber))
        except ProtocolError:  # every failed check gets one answer, to reveal nothing of the host
            self._failures.take(caller, now.monotonic)
            raise DeclinedError(Status.REFUSED) from None
        return request, source, subscriber

    def _forward_icmp(self, error: Icmp, reporter: Address, now: Now) -> None:
        """Sends another AS's ICMP error, as a notice, to the host whose packet it quotes."""
        if error.is_error and error.quoted[0].aid == own_descriptor(self._store).aid:
            ephid = error.quoted[0].ephid
            _, hid, expires = open_ephid(self._store, ephid)
            if not has_passed(expires, now.unix):
                self._notify(hid, Notice(NoticeReason.ICMP, ephid, reporter, error.encode()), now)

    def _verify_evidence(self, request: ShutoffRequest, now: Now) -> Contents:
        """Returns the contents of the source EphID, if its host really sent the evidence."""
        own_aid, evidence = own_descriptor(self._store).aid, request.evidence
        request.verify(own_aid, partial(trust.descriptor_of, self._store), now.unix)
        source = open_ephid(self._store, evidence.source.ephid)
        if source.kind in (Kind.CONTROL, Kind.RECEIVE) or has_passed(source.expires, evidence.time):
            raise ProtocolError("the EphID cannot have sent this")
        holder = self._store.get(Host, source.hid) or self._store.get(RetiredKey, source.hid)
        if holder is None or not has_valid_mac(
            HostKeys.derive(holder.k_ha, holder.mac_algorithm).mac, evidence.encode()
        ):
            raise ProtocolError("the host did not send this")
        return source

    async def _shut_off(
        self, request: ShutoffRequest, source: Contents, terms: Terms, now: Now
    ) -> None:
        aid, expires = request.requester.address.aid, unix_time(source.expires, now.unix)
        ephid, peer = request.evidence.source.ephid, request.evidence.destination
        if source.kind in (Kind.SERVE, Kind.SERVICE):
            # Many clients share this EphID, and any of them can provoke a packet from it.
            by_aa = request.role is Requester.DESTINATION_AS
            async with self._blocking:
                peer = self._what_to_block(ephid, peer, by_aa, terms)
                notice = Notice(NoticeReason.PAIR_BLOCKED, ephid, peer)
                is_new = await self._rules.apply(notice, source.hid, expires, aid, now)
        elif source.kind is Kind.ONETIME and not self._onetime.take(
            (source.hid, aid), now.monotonic
        ):
            raise TryLaterError(RetryReason.BUSY)  # the real cause would reveal the host's history
        else:
            notice = Notice(NoticeReason.REVOKED, ephid, peer)
            is_new = await self._rules.apply(notice, source.hid, expires, aid, now)
        if is_new:
            log.info("shut off EphID %s at the request of AS %s", ephid.hex(), dotted(aid))

    def _what_to_block(
        self, ephid: bytes, peer: Address, asked_by_aa: bool, terms: Terms
    ) -> Address:
        """Returns the peer to block, within the EphID's quota of blocked pairs.

        Beyond the quota, the peer's AA can have its whole AS blocked, and a host must try later.
        """
        whole_as = Address(peer.aid, ANY_EPHID)
        for blocked in (peer, whole_as):
            if self._store.get(BlockedPair, ephid, *blocked):
                return blocked
        pairs = self._store.count(BlockedPair, BlockedPair.key_for(ephid, peer.aid))
        if pairs < terms.quotas.blocked_pairs:
            return peer
        if asked_by_aa:
            return whole_as
        raise TryLaterError(RetryReason.BUSY)


def _is_of_a_call(request: ShutoffRequest, source: Kind) -> bool:
    """Returns whether a server complains of a call to itself, the only thing that a block stops."""
    return (
        request.role is Requester.RECIPIENT
        and request.requester.kind is Kind.RECEIVE
        and (request.evidence.type, source) == (PacketType.INIT, Kind.DATA)
    )


def _expiring(certificate: Certificate, now: Now) -> Expiring:
    return Expiring(certificate.address.ephid, unix_time(certificate.expires, now.unix))


def _is_unprovoked(request: ShutoffRequest) -> bool:
    """Returns whether the requester cannot have made a server send the packet in evidence."""
    evidence = request.evidence
    is_echo_reply = evidence.type == PacketType.ICMP and evidence.payload[:1] == _ECHO_REPLY
    is_no_client = request.requester.kind in (Kind.RECEIVE, Kind.SERVE)
    return is_no_client and request.role is Requester.RECIPIENT and not is_echo_reply


def _check_entitled(request: ShutoffRequest, terms: Terms) -> None:
    entitled = {
        Requester.RECIPIENT: terms.shutoff.by_recipient,
        Requester.DESTINATION_AS: terms.shutoff.by_destination_as,
        Requester.TRANSIT: request.requester.address.aid in map(int, terms.shutoff.by_transit),
    }
    if not (request.role and entitled[request.role]):
        raise ProtocolError("the policy does not allow this requester to ask for a shutoff")
