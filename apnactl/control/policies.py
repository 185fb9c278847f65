"""Checks a new policy against the store, and applies it."""

from hashlib import sha256
from pathlib import Path

from msgspec.structs import replace

from apnactl import policy
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts, hosts
from apnactl.control.trusted_time import not_before
from apnactl.errors import UserError
from apnactl.policy import Policy
from apnactl.runtime import config
from apnactl.store.records import (
    AppliedPolicy,
    Authority,
    Binding,
    EphidInfo,
    EphidKey,
    OldEphidKey,
    Services,
    Subscriber,
)
from apnactl.store.store import MAX_BATCH, Store

_KEYS_AUDITED = 20
# These differ from the defaults of the keys, which are what a store of release 0.1.0 keeps.
_NEW_DEFAULTS = {"packet_mac": '"umac"', "peer_proofs": '["rpki", "dnssec"]'}

Difference = tuple[str, object, object]  # a key, its old value and its new value


def first(text: str = "") -> AppliedPolicy:
    """Returns the policy of a new store, with the defaults that every later one gets too."""
    return AppliedPolicy(_with_defaults(text, _NEW_DEFAULTS), defaults=_NEW_DEFAULTS)


def differences(old: Policy, new: Policy) -> list[Difference]:
    before, after = old.settings(), new.settings()
    return [
        (key, before.get(key), after.get(key))
        for key in after | before
        if before.get(key) != after.get(key)
    ]


def check(store: Store, text: str, path: Path) -> list[Difference]:
    """Returns what the policy would change. It is refused if it lacks a class that is in use."""
    policy.parse(text, path)  # so that a mistake is reported with its line in the file
    old, new = store.policy, policy.parse(_as_stored(store, text).text, path)
    if _limits_a_rate(new) and not store.count(Authority):
        raise UserError(
            f"{path} sets quotas.megabits_per_second, which an access point cannot enforce",
            "Remove the key, and shape the clients' link with `tc` instead",
        )
    if dropped := old.classes.keys() - new.classes.keys():
        for subscriber in store.scan(Subscriber):
            if subscriber.class_name in dropped:
                raise UserError(
                    f"{path} lacks the class {subscriber.class_name!r} of {subscriber.name!r}",
                    "Keep the class, or move its subscribers with `apnactl subscriber set`",
                )
    return differences(old, new)


def apply(store: Store, text: str, path: Path, act: Act) -> list[Difference]:
    """Stores the policy with an audit entry, and returns what it has changed."""
    changed = check(store, text, path)
    if _limits_a_rate(policy.parse(text, path)) and not _limits_a_rate(store.policy):
        _give_hosts_their_classes(store)
    with store.transaction():
        has_issued = store.count(Services) > 0
        earlier_until = store.latest_expiry(not_before(store, act.unix)) if has_issued else 0
        store.put(replace(_as_stored(store, text), earlier_ephids_until=earlier_until))
        if changed:
            digest = sha256(text.encode()).hexdigest()[:16]
            keys = ", ".join(f"{key} = {value}" for key, _, value in changed[:_KEYS_AUDITED])
            if len(changed) > _KEYS_AUDITED:
                keys += ", ..."
            audit.record(store, act, "policy", f"{digest}: {keys}")
    if any(key.endswith("retention") for key, *_ in changed):
        _apply_retention(store)
    return changed


def _limits_a_rate(current: Policy) -> bool:
    return any(it.quotas.megabits_per_second for it in (current, *current.classes.values()))


def _give_hosts_their_classes(store: Store) -> None:
    """Completes the hosts that release 0.1.0 admitted, whose records name no class."""
    names = [
        it.name
        for it in store.scan(Subscriber)
        if it.class_name != policy.DEFAULT_CLASS
        and (host := hosts.of(store, it))
        and host.class_name != it.class_name
    ]
    for first in range(0, len(names), store.max_batch):
        with store.transaction():
            for name in names[first : first + store.max_batch]:
                if subscriber := store.get(Subscriber, name):
                    accounts.with_class(store, subscriber, subscriber.class_name)


def _as_stored(store: Store, text: str) -> AppliedPolicy:
    applied = store.get(AppliedPolicy) or AppliedPolicy("")
    return replace(applied, text=_with_defaults(text, applied.defaults))


def _with_defaults(text: str, defaults: dict[str, str]) -> str:
    """Adds the keys that a valid policy lacks, so that the text alone is its meaning."""
    given = config.untyped(text, Path("the policy"))
    return "".join(f"{k} = {value}\n" for k, value in defaults.items() if k not in given) + text


def _apply_retention(store: Store) -> None:
    """Gives the records that are already being retained the new policy's period."""
    current = store.policy
    ends: list[tuple[EphidKey | Binding | EphidInfo, int]] = [
        (key, key.last_expiry + current.longest_retention)
        for key in (*store.scan(EphidKey), *store.scan(OldEphidKey))
        if key.last_expiry
    ]
    ends += [
        (binding, binding.retired + current.terms(binding.class_name).retention)
        for binding in store.scan(Binding)
        if binding.retired
    ]
    ends += [(it, it.expires + current.longest_retention) for it in store.scan(EphidInfo)]
    for first in range(0, len(ends), MAX_BATCH):
        with store.transaction():
            for kept, end in ends[first : first + MAX_BATCH]:
                if store.get(type(kept), *kept.key_fields) == kept:
                    store.put(replace(kept, keep_until=end))
