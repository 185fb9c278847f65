"""Decodes and checks a host's requests to the management service, and charges its quotas."""

from contextlib import suppress
from typing import NamedTuple

from apnactl.base.clock import Now, unix_time
from apnactl.base.reader import Reader
from apnactl.control.answers import DeclinedError
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.ms.quotas import QuotaKind, Quotas
from apnactl.control.provider import Provider
from apnactl.crypto.ephid import EPHID_SIZE, Contents, Kind
from apnactl.crypto.primitives import KEY_SIZE
from apnactl.errors import ProtocolError
from apnactl.store.records import Expiring, Host, Revocation
from apnactl.wire.blocks import PassRequest
from apnactl.wire.certificate import PublicKeys
from apnactl.wire.control import MAX_BARE_COUNT, MAX_REVOKE_COUNT, IssueRequest, Lifetime, Status


class CertifyRequest(NamedTuple):
    ephid: bytes
    keys: PublicKeys
    expires: int  # as the EphID itself says


class RequestValidator:
    """Has one method per operation, which raises if the request must be declined."""

    def __init__(self, provider: Provider) -> None:
        self._provider = provider
        self._quotas = Quotas(provider.store)

    def issue(self, host: Host, body: bytes, now: Now) -> IssueRequest:
        kind, lifetime, keys = request = IssueRequest.decode(body)
        if kind not in (Kind.DATA, Kind.RECEIVE, Kind.SERVE):
            raise DeclinedError(Status.REFUSED)
        if lifetime is Lifetime.PUBLISHED and kind is not Kind.RECEIVE:
            raise DeclinedError(Status.REFUSED)
        quota = QuotaKind.DATA_EPHIDS if kind is Kind.DATA else QuotaKind.SERVER_EPHIDS
        self._spend(host, quota, len(keys), now)
        return request

    def issue_bare(self, host: Host, body: bytes, now: Now) -> int:
        count = Reader(body, "ISSUE_BARE request").integer(1)
        if not 1 <= count <= MAX_BARE_COUNT:
            raise ProtocolError("the ISSUE_BARE request is out of range")
        self._spend(host, QuotaKind.ONETIME_EPHIDS, count, now)
        return count

    def certify(self, host: Host, body: bytes, now: Now) -> CertifyRequest:
        reader = Reader(body, "CERTIFY request")
        ephid = reader.take(EPHID_SIZE)
        keys = PublicKeys(reader.take(KEY_SIZE), reader.take(KEY_SIZE))
        # Like REVOKE, this reveals whether an EphID is valid, so it shares that small quota.
        self._spend(host, QuotaKind.REVOCATIONS, 1, now)
        kind, _, expires = self._open_own(host, ephid)
        if kind is not Kind.ONETIME:
            raise DeclinedError(Status.REFUSED)
        return CertifyRequest(ephid, keys, expires)

    def revoke(self, host: Host, body: bytes, now: Now) -> list[Revocation]:
        ephids = Reader(body, "REVOKE request").chunks(EPHID_SIZE)
        if len(ephids) > MAX_REVOKE_COUNT:
            raise ProtocolError("the REVOKE request is too long")
        # The quota is charged first, and invalid and foreign EphIDs get the same answer, so that
        # a host cannot use this request to guess tags.
        self._spend(host, QuotaKind.REVOCATIONS, len(ephids), now)
        expiries = {it: unix_time(self._open_own(host, it).expires, now.unix) for it in ephids}
        return [
            Revocation(ephid, host.hid, expires, int(now.unix), "host")
            for ephid, expires in expiries.items()
            if expires > now.unix
        ]

    def passes(self, host: Host, request: PassRequest, now: Now) -> list[Expiring]:
        """Leaves out what is not the host's own EphID, silently, so that no tag can be guessed."""
        own = []
        for ephid in request.own_ephids:
            with suppress(DeclinedError):
                own.append(
                    Expiring(ephid, unix_time(self._open_own(host, ephid).expires, now.unix))
                )
        return own

    def renew(self, host: Host, now: Now) -> None:
        self._spend(host, QuotaKind.RENEWALS, 1, now)
        if self._provider.must_bootstrap(host, now.unix):
            raise DeclinedError(Status.REFUSED)

    def _spend(self, host: Host, quota: QuotaKind, count: int, now: Now) -> None:
        self._quotas.spend(host.subscriber, quota, count, now)

    def _open_own(self, host: Host, ephid: bytes) -> Contents:
        with suppress(ProtocolError):
            if (contents := open_ephid(self._provider.store, ephid)).hid == host.hid:
                return contents
        raise DeclinedError(Status.REFUSED)
