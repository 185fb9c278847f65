"""The management service (MS), which issues EphIDs to hosts and passes notices on to them."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from apnactl.errors import ProtocolError
from apnactl.policy import Terms
from apnactl.protocol.certificate import PublicKeys
from apnactl.protocol.clock import Now, has_passed, unix_time, wire_time
from apnactl.protocol.control import (
    MAX_BARE_COUNT,
    MAX_REVOKE_COUNT,
    Channel,
    IssueRequest,
    Lifetime,
    Message,
    Notice,
    Op,
    Status,
)
from apnactl.protocol.crypto import KEY_SIZE
from apnactl.protocol.ephid import EPHID_SIZE, Contents, Kind
from apnactl.protocol.identity import Identity
from apnactl.protocol.packet import Address, Packet, PacketType
from apnactl.protocol.reader import Reader
from apnactl.services import peers
from apnactl.services.answers import DeclinedError, answer
from apnactl.services.context import Context
from apnactl.services.issuer import open_ephid
from apnactl.services.quotas import Good, Quotas
from apnactl.services.service_host import ServiceHost
from apnactl.store.records import Host, Revocation, Subscriber

NOTICE_ATTEMPTS = 3
MAX_UNANSWERED_NOTICES = 4096


@dataclass
class _UnansweredNotice:
    body: bytes
    attempts: int = 0


class ManagementService:
    def __init__(
        self, context: Context, service_host: ServiceHost, transmit: Callable[[bytes], None]
    ) -> None:
        self._context = context
        self._store = context.store
        self._service_host = service_host
        self._transmit = transmit
        self._notices: dict[tuple[int, int], _UnansweredNotice] = {}  # by HID and message id
        self._operations: dict[int, Callable[[Host, bytes, Now], bytes]] = {
            Op.ISSUE: self._issue,
            Op.ISSUE_BARE: self._issue_bare,
            Op.CERTIFY: self._certify,
            Op.REVOKE: self._revoke,
            Op.RENEW: self._renew,
            Op.DESCRIPTOR: self._descriptor,
        }
        self._quotas = Quotas(context.store)

    def receive(self, packet: Packet, now: Now) -> None:
        local = self._service_host.identity_at("ms", packet.destination.ephid)
        kind, hid, expires = open_ephid(self._store, packet.source.ephid)
        host = self._store.get(Host, hid)
        if kind is not Kind.CONTROL or has_passed(expires, now.unix) or not host or host.suspended:
            raise ProtocolError("the source is not a live control EphID")
        channel = Channel(host.k_ha, at_host=False)
        request = channel.open(packet)
        if request.is_reply:
            self._notices.pop((hid, request.id), None)
            return
        operation = self._operations.get(request.op, _unknown)
        status, body = answer("ms", lambda: operation(host, request.body, now))
        self._send(channel, request.reply(status, now.unix, body or b""), local, packet.source)

    def notify(self, hid: int, notice: Notice, now: Now) -> None:
        if len(self._notices) < MAX_UNANSWERED_NOTICES:
            key = (hid, secrets.randbits(32))
            self._notices[key] = _UnansweredNotice(notice.encode())
            self._send_notice(key, now)

    def repeat_notices(self, now: Now) -> None:
        for key in list(self._notices):
            self._send_notice(key, now)

    def _send_notice(self, key: tuple[int, int], now: Now) -> None:
        (hid, message_id), notice = key, self._notices[key]
        host = self._store.get(Host, hid)
        notice.attempts += 1
        if notice.attempts == NOTICE_ATTEMPTS:
            del self._notices[key]
        if host and host.control_ephid:
            local = self._service_host.identity("ms")
            message = Message(Op.NOTICE, message_id, now.unix, notice.body)
            to = Address(local.address.aid, host.control_ephid)
            self._send(Channel(host.k_ha, at_host=False), message, local, to)

    def _send(self, channel: Channel, message: Message, local: Identity, to: Address) -> None:
        payload = channel.seal(message, local.address, to)
        self._transmit(local.sender.packet(PacketType.CTRL, to, payload, message.unix))

    def _issue(self, host: Host, body: bytes, now: Now) -> bytes:
        kind, lifetime, keys = IssueRequest.decode(body)
        if kind not in (Kind.DATA, Kind.RECEIVE, Kind.SERVE):
            raise DeclinedError(Status.REFUSED)
        if lifetime is Lifetime.PUBLISHED and kind is not Kind.RECEIVE:
            raise DeclinedError(Status.REFUSED)
        good = Good.DATA_EPHIDS if kind is Kind.DATA else Good.SERVER_EPHIDS
        lifetimes = self._spend(host, good, len(keys), now).lifetimes
        expires = lifetimes.expiry(lifetimes.of(lifetime), now.unix)
        certificates = self._context.issuer.certify(kind, host.hid, expires, keys, now.unix)
        return b"".join(certificate.encoded for certificate in certificates)

    def _issue_bare(self, host: Host, body: bytes, now: Now) -> bytes:
        count = Reader(body, "ISSUE_BARE request").integer(1)
        if not 1 <= count <= MAX_BARE_COUNT:
            raise ProtocolError("the ISSUE_BARE request is out of range")
        lifetimes = self._spend(host, Good.ONETIME_EPHIDS, count, now).lifetimes
        expires = lifetimes.expiry(lifetimes.short, now.unix)
        ephids = self._context.issuer.ephids(Kind.ONETIME, host.hid, expires, count)
        return wire_time(expires).to_bytes(4) + b"".join(ephids)

    def _certify(self, host: Host, body: bytes, now: Now) -> bytes:
        reader = Reader(body, "CERTIFY request")
        ephid = reader.take(EPHID_SIZE)
        keys = PublicKeys(reader.take(KEY_SIZE), reader.take(KEY_SIZE))
        self._spend(host, Good.REVOCATIONS, 1, now)  # as scarce, being as much of an oracle
        kind, _, expires = self._open_own(host, ephid)
        if kind is not Kind.ONETIME:
            raise DeclinedError(Status.REFUSED)
        return self._context.issuer.sign(kind, expires, [(ephid, keys)], now.unix)[0].encoded

    def _revoke(self, host: Host, body: bytes, now: Now) -> bytes:
        ephids = Reader(body, "REVOKE request").chunks(EPHID_SIZE)
        if len(ephids) > MAX_REVOKE_COUNT:
            raise ProtocolError("the REVOKE request is too long")
        # Spent first and with one answer for all that is not the host's, so that this is no
        # oracle for guessing tags.
        self._spend(host, Good.REVOCATIONS, len(ephids), now)
        for ephid, (_, hid, moment) in [(it, self._open_own(host, it)) for it in ephids]:
            if (expires := unix_time(moment, now.unix)) > now.unix:
                self._context.enforce(Revocation(ephid, hid, expires, int(now.unix), "host"))
        return b""

    def _open_own(self, host: Host, ephid: bytes) -> Contents:
        with suppress(ProtocolError):
            if (contents := open_ephid(self._store, ephid)).hid == host.hid:
                return contents
        raise DeclinedError(Status.REFUSED)

    def _renew(self, host: Host, _: bytes, now: Now) -> bytes:
        lifetimes = self._spend(host, Good.RENEWALS, 1, now).lifetimes
        checked = self._store.require(Subscriber, host.subscriber).password_checked
        if checked is not None and now.unix >= checked + lifetimes.password:
            raise DeclinedError(Status.REFUSED)  # the host then bootstraps again
        return self._context.lease(host, now.unix).encode()

    def _spend(self, host: Host, good: Good, count: int, now: Now) -> Terms:
        terms = self._context.terms_of(host.subscriber)
        self._quotas.spend(host.subscriber, terms, good, count, now)
        return terms

    def _descriptor(self, _: Host, body: bytes, now: Now) -> bytes:
        descriptor = peers.descriptor_of(self._store, Reader(body, "DESCRIPTOR request").integer(4))
        if descriptor is None or has_passed(descriptor.not_after, now.unix):
            raise DeclinedError(Status.REFUSED)
        return descriptor.encoded


def _unknown(*_: object) -> bytes:
    raise DeclinedError(Status.UNKNOWN_OP)
