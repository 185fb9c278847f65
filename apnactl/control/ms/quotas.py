"""The rate limits on a subscriber's requests. They belong to the subscriber, not to its HID."""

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


# The quotas that strikes reduce, each with its largest request, which must remain possible.
_SLOWED = {QuotaKind.DATA_EPHIDS: MAX_ISSUE_COUNT, QuotaKind.ONETIME_EPHIDS: MAX_BARE_COUNT}


class Quotas:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._buckets = {kind: TokenBuckets() for kind in QuotaKind}

    def spend(self, subscriber: str | None, kind: QuotaKind, count: int, now: Now) -> None:
        """Charges `count` to one of the subscriber's quotas, or raises TryLaterError."""
        limit, terms, has_strikes, moved = self._store.derive(_allowance, subscriber, kind)
        if has_strikes:
            strikes = sanctions.strikes_of(self._store, subscriber, terms.sanctions, now.unix)
            limit = sanctions.slowed(limit, len(strikes), terms.sanctions, _SLOWED[kind])
        if moved:  # the subscriber may have spent its whole burst at its previous MS
            limit = Limit(limit.rate, min(limit.burst, limit.rate * abs(now.unix - moved)))
        if not self._buckets[kind].take(subscriber, limit, now.monotonic, count):
            raise TryLaterError(RetryReason.QUOTA)


def _allowance(store: Store, name: str | None, kind: QuotaKind) -> tuple[Limit, Terms, bool, float]:
    """Returns the limit, the terms, whether there are strikes and when the subscriber moved.

    None of these depends on the time, so the store can cache them.
    """
    terms, known = terms_of(store, name), store.get(Subscriber, name)
    limit = _limit(terms, kind)
    if kind in _SLOWED:
        limit = sanctions.slowed(limit, 0, terms.sanctions, _SLOWED[kind])
    has_strikes = kind in _SLOWED and store.get(Standing, name) is not None
    return limit, terms, has_strikes, known.moved if known else 0


def after_new_hid(subscriber: Subscriber, terms: Terms, unix: float) -> Subscriber:
    """Returns the subscriber with one new HID charged, or raises TryLaterError.

    This quota is kept in the store, because a host may bootstrap at any of the registries.
    """
    spent_until = min(max(subscriber.new_hids_until, unix), unix + _DAY)
    spent_until += _DAY / terms.quotas.new_hids_per_day
    if round(spent_until - unix) > _DAY:
        raise TryLaterError(RetryReason.QUOTA)
    return replace(subscriber, new_hids_until=spent_until)


def _limit(terms: Terms, kind: QuotaKind) -> Limit:
    quotas = terms.quotas
    match kind:
        case QuotaKind.DATA_EPHIDS:
            return Limit(quotas.ephids_per_second, quotas.ephids_at_once)
        case QuotaKind.ONETIME_EPHIDS:
            return _per(1, quotas.onetime_ephids_per_second)
        case QuotaKind.SERVER_EPHIDS:
            return _per(3600, quotas.server_ephids_per_hour)
        case QuotaKind.REVOCATIONS:
            return _per(_DAY, quotas.revocations_per_day)
        case QuotaKind.RELAYED_EPHIDS:
            return _per(_DAY, quotas.relayed_ephids_per_day)
        case QuotaKind.RENEWALS:
            return RENEWALS


def _per(seconds: int, count: int) -> Limit:
    return Limit(count / seconds, count)
