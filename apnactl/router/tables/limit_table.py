"""Decides how fast each host may send: by its class, or slower while its strikes say so."""

import heapq
from dataclasses import dataclass

from apnactl.policy import DEFAULT_CLASS, MAX_STRIKES, Policy
from apnactl.router.tables.host_table import HostTable
from apnactl.store.records import Host, Standing, Subscriber
from apnactl.store.store import Store


@dataclass
class _Offender:
    hid: int = 0
    slowed_until: int = 0


class LimitTable:
    def __init__(self, store: Store, host_table: HostTable) -> None:
        self.offenders: dict[str | None, _Offender] = {}  # who has enough strikes for some class
        self._store = store
        self._hosts = host_table
        self._policy = Policy()
        self._fewest_strikes = _fewest_strikes(self._policy)
        self._timers: list[tuple[int, str]] = []

    def note_policy(self, policy: Policy, unix: float) -> None:
        before, self._policy = self._policy, policy
        if policy is before or _terms_of(policy) == _terms_of(before):
            return
        self._fewest_strikes = _fewest_strikes(policy)
        names = DEFAULT_CLASS, *policy.classes
        self._hosts.set_quotas({it: policy.terms(it).quotas.megabits_per_second for it in names})
        for standing in self._store.scan(Standing):
            self.note_standing(standing, False, unix)

    def note_standing(self, standing: Standing, deleted: bool, unix: float) -> None:
        name = standing.subscriber
        if not deleted and len(standing.strikes) >= self._fewest_strikes:
            subscriber = self._store.get(Subscriber, name)
            host = self._store.get(Host, subscriber.hid) if subscriber and subscriber.hid else None
            self._judge(standing, host.hid if host and host.subscriber == name else 0, unix)
        elif offender := self.offenders.pop(name, None):
            self._hosts.slow(offender.hid, 0)

    def note_host(self, host: Host, deleted: bool, unix: float) -> None:
        """Follows one of the `offenders` to a new HID or class."""
        offender = self.offenders[host.subscriber]
        if deleted and offender.hid == host.hid:
            self._hosts.slow(host.hid, 0)
            offender.hid = 0
        elif not deleted and (standing := self._store.get(Standing, host.subscriber)):
            self._judge(standing, host.hid, unix)

    def settle(self, unix: float) -> None:
        """Ends the slowing of those whose strikes have aged out."""
        while self._timers and self._timers[0][0] <= unix:
            _, name = heapq.heappop(self._timers)
            if (offender := self.offenders.get(name)) and offender.slowed_until <= unix:
                self._hosts.slow(offender.hid, 0)

    def _judge(self, standing: Standing, hid: int, unix: float) -> None:
        name = standing.subscriber
        offender = self.offenders.setdefault(name, _Offender())
        subscriber = self._store.get(Subscriber, name)
        terms = self._policy.terms(subscriber.class_name if subscriber else DEFAULT_CLASS)
        until = standing.slowed_until(terms.sanctions)
        if unix < until != offender.slowed_until:
            heapq.heappush(self._timers, (until, name))
        if hid != offender.hid:
            self._hosts.slow(offender.hid, 0)
        offender.hid, offender.slowed_until = hid, until
        self._hosts.slow(hid, terms.slowed_megabits if unix < until else 0)


def _terms_of(policy: Policy) -> dict[str, object]:
    """Returns the parts of a policy on which limits depend."""
    every = {DEFAULT_CLASS: policy, **policy.classes}
    return {name: (it.quotas.megabits_per_second, it.sanctions) for name, it in every.items()}


def _fewest_strikes(policy: Policy) -> int:
    every = policy, *policy.classes.values()
    return min(it.sanctions.slowing[0] or MAX_STRIKES + 1 for it in every)
