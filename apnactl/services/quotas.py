"""What each subscriber may still ask for. A new HID changes nothing of that."""

from enum import Enum, auto

from apnactl.policy import Terms
from apnactl.protocol.clock import Now
from apnactl.protocol.control import MAX_BARE_COUNT, MAX_ISSUE_COUNT, Status
from apnactl.protocol.ratelimit import Buckets, Limit
from apnactl.services import sanctions
from apnactl.services.answers import DeclinedError
from apnactl.store.store import Store

RENEWALS = Limit(1, 10)  # since each is a write to disk


class Good(Enum):
    DATA_EPHIDS = auto()
    ONETIME_EPHIDS = auto()
    SERVER_EPHIDS = auto()
    REVOCATIONS = auto()
    RENEWALS = auto()
    NEW_HIDS = auto()
    RELAYED_EPHIDS = auto()


class Quotas:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._buckets = {good: Buckets() for good in Good}

    def spend(self, subscriber: str | None, terms: Terms, good: Good, count: int, now: Now) -> None:
        limit = _limit(terms, good)
        if good in (Good.DATA_EPHIDS, Good.ONETIME_EPHIDS):
            strikes = sanctions.strikes_of(self._store, subscriber, terms.sanctions, now.unix)
            batch = MAX_ISSUE_COUNT if good is Good.DATA_EPHIDS else MAX_BARE_COUNT
            limit = sanctions.slowed(limit, len(strikes), terms.sanctions, batch)
        if not self._buckets[good].take(subscriber, limit, now.monotonic, count):
            raise DeclinedError(Status.TRY_LATER)


def _limit(terms: Terms, good: Good) -> Limit:
    quotas = terms.quotas
    match good:
        case Good.DATA_EPHIDS:
            return Limit(quotas.ephids_per_second, quotas.ephids_at_once)
        case Good.ONETIME_EPHIDS:
            return _in(1, quotas.onetime_ephids_per_second)
        case Good.SERVER_EPHIDS:
            return _in(3600, quotas.server_ephids_per_hour)
        case Good.REVOCATIONS:
            return _in(86400, quotas.revocations_per_day)
        case Good.NEW_HIDS:
            return _in(86400, quotas.new_hids_per_day)
        case Good.RELAYED_EPHIDS:
            return _in(86400, quotas.relayed_ephids_per_day)
        case Good.RENEWALS:
            return RENEWALS


def _in(seconds: int, count: int) -> Limit:
    return Limit(count / seconds, count)
