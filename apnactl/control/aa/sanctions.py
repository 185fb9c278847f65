"""Counts strikes against a subscriber, and escalates as they add up.

The steps are slower issuance, a new HID, a lower rate, a report to the operator, and suspension.
"""

import logging
from typing import Literal

from apnactl.base.limits import EVIDENCE_MAX_AGE, EVIDENCE_MAX_LEAD
from apnactl.base.rate_limit import Limit
from apnactl.base.reader import Reader
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.metrics import SANCTIONS
from apnactl.control.subscribers import accounts, hosts
from apnactl.control.trusted_time import certainly_past, not_before
from apnactl.crypto.ephid import EPHID_SIZE
from apnactl.policy import MAX_STRIKES, Sanctions, Terms
from apnactl.store.records import Authority, Report, Standing, Strike, Subscriber
from apnactl.store.store import Store
from apnactl.wire.control import MAX_STRIKES_LISTED, encode_strikes

log = logging.getLogger(__name__)

Cause = Literal["strikes", "guessing", "guessing_as"]

REPLAYABLE = EVIDENCE_MAX_AGE + EVIDENCE_MAX_LEAD  # seconds for which evidence can be sent again


def strikes_of(store: Store, name: str | None, rules: Sanctions, unix: float) -> list[Strike]:
    """Returns the subscriber's strikes that lie within the policy's window."""
    standing = store.get(Standing, name)
    return [it for it in standing.strikes if unix < it.time + rules.window] if standing else []


def listed_after(store: Store, name: str | None, request: bytes) -> bytes:
    """Returns the reply to STRIKES, which lists the strikes after the EphID in `request`.

    If that EphID has no strike, the list starts with the oldest.
    """
    latest = Reader(request, "STRIKES request").take(EPHID_SIZE)
    standing = store.get(Standing, name)
    strikes = standing.strikes if standing else []
    first = next((n for n, it in enumerate(strikes, 1) if it.ephid == latest), 0)
    return encode_strikes([it[:2] for it in strikes[first : first + MAX_STRIKES_LISTED]])


def slowed(limit: Limit, strikes: int, rules: Sanctions, smallest_burst: int) -> Limit:
    """Returns the limit with its rate and burst halved as often as the strikes require."""
    share = 0.5 ** (strikes // rules.halve_rate_every)
    slowest = min(limit.rate, rules.slowest_ephids_per_minute / 60)
    return Limit(max(limit.rate * share, slowest), max(limit.burst * share, smallest_burst))


def limit_of(store: Store, subscriber: Subscriber, unix: float) -> tuple[int, int]:
    """Returns the megabits a second that routers allow, and until when strikes lower them.

    Each is 0 for none. An access point has no router, and so limits nobody.
    """
    terms, standing = (
        store.policy.terms(subscriber.class_name),
        store.get(Standing, subscriber.name),
    )
    until = standing.slowed_until(terms.sanctions) if standing else 0
    if unix < until and store.count(Authority):
        return terms.slowed_megabits, until
    return terms.quotas.megabits_per_second, 0


def strike(store: Store, name: str, new: Strike) -> None:
    """Records a strike and applies the sanctions that are due. An EphID counts only once."""
    with store.transaction():
        subscriber = store.get(Subscriber, name)
        standing = store.get(Standing, name) or Standing(name, [], 0, 0)
        if subscriber is None or any(it.ephid == new.ephid for it in standing.strikes):
            return
        terms = store.policy.terms(subscriber.class_name)
        rules, known_for = terms.sanctions, max(terms.sanctions.window, REPLAYABLE)
        past = certainly_past(store, new.time)
        known = [it for it in standing.strikes if past < it.time + known_for]
        known = [*known, new][-MAX_STRIKES:]
        counted = [it for it in known if new.time < it.time + rules.window]
        unpunished = counted[-standing.since_new_hid - 1 :]
        if len(unpunished) >= rules.new_hid_after and _count_ases(unpunished) >= rules.new_hid_ases:
            _replace_hid(store, subscriber, unpunished)
            unpunished = []
        keep_until = int(not_before(store, new.time)) + known_for
        store.put(after := Standing(name, known, len(unpunished), keep_until))
        if standing.slowed_until(rules) <= new.time < after.slowed_until(rules):
            _note_slowing(store, subscriber, new.time)
        if len(counted) >= rules.report_after:
            report(store, "strikes", name, len(counted), terms, new.time)
        if 0 < rules.suspend_after <= len(counted) and not subscriber.suspended:
            _suspend(store, subscriber, Act.of_the_daemon(f"{len(counted)} strikes", new.time))
    SANCTIONS.labels("strike").inc()


def report(store: Store, cause: Cause, subject: str, count: int, terms: Terms, unix: float) -> None:
    """Creates or updates the report that asks an operator to look at a subscriber or an AS."""
    with store.transaction():
        if store.get(Report, cause, subject) is None:
            log.warning("%r needs an operator's attention, for %s", subject, cause)
            SANCTIONS.labels("report").inc()
        keep_until = int(not_before(store, unix)) + terms.retention
        store.put(Report(cause, subject, count, int(unix), keep_until))


def _count_ases(strikes: list[Strike]) -> int:
    return len({strike.aid for strike in strikes})


def _note_slowing(store: Store, subscriber: Subscriber, unix: float) -> None:
    """Only tells the operator, since routers work a host's limit out from its strikes."""
    megabits, until = limit_of(store, subscriber, unix)
    if until:
        log.warning("subscriber %r is slowed to %d Mbit/s", subscriber.name, megabits)
        SANCTIONS.labels("slowing").inc()


def _suspend(store: Store, subscriber: Subscriber, act: Act) -> None:
    store.put(accounts.with_suspension(store, subscriber, suspended=True))
    audit.record(store, act, "suspend", subscriber.name)
    log.warning("subscriber %r is suspended after %s", subscriber.name, act.reason)
    SANCTIONS.labels("suspension").inc()


def _replace_hid(store: Store, subscriber: Subscriber, strikes: list[Strike]) -> None:
    act = Act.of_the_daemon(
        f"{len(strikes)} strikes from {_count_ases(strikes)} ASes", strikes[-1].time
    )
    if host := hosts.of(store, subscriber):
        hosts.retire(store, host.hid, act.unix)
        audit.record(store, act, "new-hid", subscriber.name)
        log.warning("subscriber %r loses its HID after %s", subscriber.name, act.reason)
        SANCTIONS.labels("new_hid").inc()
