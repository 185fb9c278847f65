"""What each subscriber may still ask for. A new HID changes nothing of that."""

from enum import IntEnum, auto

from msgspec.structs import replace

from apnactl.base.clock import Now
from apnactl.base.rate_limit import Limit, TokenBuckets
from apnactl.control.aa import sanctions
from apnactl.control.answers import TryLaterError
from apnactl.control.provider import terms_of
from apnactl.policy import Terms
from apnactl.store.records import Standing, Subscriber
from apnactl.store.store import Store
from apnactl.wire.control import MAX_BARE_COUNT, MAX_ISSUE_COUNT, RetryReason

RENEWALS = Limit(1, 10)  # since each is a write to disk

_DAY = 86400


class QuotaKind(IntEnum):
    DATA_EPHIDS = auto()
    ONETIME_EPHIDS = auto()
    SERVER_EPHIDS = auto()
    REVOCATIONS = auto()
    RENEWALS = auto()
    RELAYED_EPHIDS = auto()


# What strikes slow down, with the largest request, which must stay possible.
_SLOWED = {QuotaKind.DATA_EPHIDS: MAX_ISSUE_COUNT, QuotaKind.ONETIME_EPHIDS: MAX_BARE_COUNT}


class Quotas:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._buckets = {good: TokenBuckets() for good in QuotaKind}

    def spend(self, subscriber: str | None, good: QuotaKind, count: int, now: Now) -> None:
        limit, terms, has_strikes, moved = self._store.derive(_allowance, subscriber, good)
        if has_strikes:
            strikes = sanctions.strikes_of(self._store, subscriber, terms.sanctions, now.unix)
            limit = sanctions.slowed(limit, len(strikes), terms.sanctions, _SLOWED[good])
        if moved:  # the MS that it left may have given it all that it had saved
            limit = Limit(limit.rate, min(limit.burst, limit.rate * abs(now.unix - moved)))
        if not self._buckets[good].take(subscriber, limit, now.monotonic, count):
            raise TryLaterError(RetryReason.QUOTA)


def _allowance(store: Store, name: str | None, good: QuotaKind) -> tuple[Limit, Terms, bool, float]:
    """All that does not depend on the time."""
    terms, known = terms_of(store, name), store.get(Subscriber, name)
    limit = _limit(terms, good)
    if good in _SLOWED:
        limit = sanctions.slowed(limit, 0, terms.sanctions, _SLOWED[good])
    has_strikes = good in _SLOWED and store.get(Standing, name) is not None
    return limit, terms, has_strikes, known.moved if known else 0


def after_new_hid(subscriber: Subscriber, terms: Terms, unix: float) -> Subscriber:
    """This quota is in the store, since a host may go to any registry."""
    spent_until = min(max(subscriber.new_hids_until, unix), unix + _DAY)
    spent_until += _DAY / terms.quotas.new_hids_per_day
    if round(spent_until - unix) > _DAY:
        raise TryLaterError(RetryReason.QUOTA)
    return replace(subscriber, new_hids_until=spent_until)


def _limit(terms: Terms, good: QuotaKind) -> Limit:
    quotas = terms.quotas
    match good:
        case QuotaKind.DATA_EPHIDS:
            return Limit(quotas.ephids_per_second, quotas.ephids_at_once)
        case QuotaKind.ONETIME_EPHIDS:
            return _in(1, quotas.onetime_ephids_per_second)
        case QuotaKind.SERVER_EPHIDS:
            return _in(3600, quotas.server_ephids_per_hour)
        case QuotaKind.REVOCATIONS:
            return _in(_DAY, quotas.revocations_per_day)
        case QuotaKind.RELAYED_EPHIDS:
            return _in(_DAY, quotas.relayed_ephids_per_day)
        case QuotaKind.RENEWALS:
            return RENEWALS


def _in(seconds: int, count: int) -> Limit:
    return Limit(count / seconds, count)
