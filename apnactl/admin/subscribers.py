"""Adding, inviting, suspending and removing single subscribers."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from apnactl.admin import call_blocks
from apnactl.admin.context import AdminContext, Row
from apnactl.control import audit
from apnactl.control.aa import sanctions
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import RegistryKey, Report, Revocation, Subscriber
from apnactl.wire.invitation import TOKEN_SIZE, Invitation
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import dotted

_UNDELIVERED = "the invitation could not be printed"


def public_invitation(context: AdminContext, *, ipv4_only: bool = False) -> Invitation:
    """Returns an invitation without a token, which only gives the registry's address and key."""
    key = ExchangeKey(context.store.require(RegistryKey).secret).public
    config, token = context.config, bytes(TOKEN_SIZE)
    if ipv4_only and config.inside_address.is_unspecified:
        raise UserError("hosts can come only by IPv6", "Leave out --ipv4, or set `inside_address`")
    address6 = 0 if ipv4_only else int(config.inside_address6 or 0)
    return Invitation(int(config.inside_address), config.registry_port, key, token, address6)


@contextmanager
def adding(
    context: AdminContext,
    name: str,
    class_name: str,
    lifetime: int | None,
    reason: str,
    *,
    ipv4_only: bool = False,
) -> Iterator[Row]:
    """Adds a subscriber and yields its invitation. If the block fails, it is removed again."""
    store, act = context.store, Act.of_the_user(reason)
    with store.transaction():
        name = accounts.add(store, name, act.unix, class_name).name
        row, added = _invite(context, name, lifetime, ipv4_only)
        audit.record(store, act, "add", name)
    try:
        yield row
    except BaseException:
        with store.transaction():
            if store.get(Subscriber, name) == added:
                accounts.remove(store, added, act.unix)
                audit.record(store, act._replace(reason=_UNDELIVERED), "remove", name)
        raise


@contextmanager
def inviting(
    context: AdminContext, name: str, lifetime: int | None, reason: str, *, ipv4_only: bool = False
) -> Iterator[Row]:
    """Yields a new invitation. If the block fails, the earlier invitation is valid again."""
    store, act = context.store, Act.of_the_user(reason)
    with store.transaction():
        before = accounts.find(store, name)
        row, invited = _invite(context, name, lifetime, ipv4_only)
        audit.record(store, act, "invite", invited.name)
    try:
        yield row
    except BaseException:
        with store.transaction():
            if store.get(Subscriber, invited.name) == invited:
                accounts.restore_invitation(store, invited, before)
                audit.record(store, act._replace(reason=_UNDELIVERED), "uninvite", invited.name)
        raise


def _invite(
    context: AdminContext, name: str, lifetime: int | None, ipv4_only: bool
) -> tuple[Row, Subscriber]:
    token = accounts.invite(context.store, name, time.time(), lifetime)
    invited = accounts.find(context.store, name)
    invitation = public_invitation(context, ipv4_only=ipv4_only)._replace(token=token).to_text()
    row: Row = {"name": invited.name, "invitation": invitation}
    return row | {"expires": iso(invited.token_expires)}, invited


def listed(context: AdminContext) -> Iterator[Row]:
    return (describe(context, it) for it in context.in_order(Subscriber, "name"))


def show(context: AdminContext, name: str) -> Row:
    store, unix = context.store, time.time()
    subscriber = accounts.find(store, name)
    host, rules = hosts.of(store, subscriber), store.policy.terms(subscriber.class_name).sanctions
    strikes = sanctions.strikes_of(store, subscriber.name, rules, unix)
    megabits, slowed_until = sanctions.limit_of(store, subscriber, unix)
    revoked = store.scan(Revocation) if host else ()
    return describe(context, subscriber) | {
        "invitation_state": _invitation_state(subscriber, unix),
        "hid": host.hid if host else None,
        "lease_ends": iso(host.lease_end) if host else None,
        "revoked_ephids": sum(entry.hid == subscriber.hid for entry in revoked),
        "strikes": len(strikes),
        "strikes_from": sorted({dotted(strike.aid) for strike in strikes}),
        "megabits_per_second": megabits or None,
        "slowed_until": iso(slowed_until) if slowed_until else None,
    }


def suspend(context: AdminContext, name: str, reason: str, *, suspended: bool) -> Row:
    store = context.store
    with store.transaction():
        subscriber = accounts.with_suspension(store, accounts.find(store, name), suspended)
        store.put(subscriber)
        audit.record(
            store, Act.of_the_user(reason), "suspend" if suspended else "resume", subscriber.name
        )
    context.require_synced()
    return describe(context, subscriber)


def set_class(context: AdminContext, name: str, class_name: str, reason: str) -> Row:
    store = context.store
    with store.transaction():
        class_name = accounts.known_class(store.policy, class_name)
        store.put(subscriber := accounts.with_class(store, accounts.find(store, name), class_name))
        audit.record(store, Act.of_the_user(reason), "class", f"{subscriber.name}: {class_name}")
    context.sync_if_running()
    return describe(context, subscriber)


def pardon(context: AdminContext, name: str, reason: str) -> Row:
    with context.store.transaction():
        name = accounts.find(context.store, name).name
        accounts.pardon(context.store, name)
        audit.record(context.store, Act.of_the_user(reason), "pardon", name)
    call_blocks.forget(context, name)
    context.sync_if_running()
    return {"name": name}


def remove(context: AdminContext, name: str, reason: str) -> Row:
    with context.store.transaction():
        subscriber = accounts.find(context.store, name)
        accounts.remove(context.store, subscriber, time.time())
        audit.record(context.store, Act.of_the_user(reason), "remove", subscriber.name)
    call_blocks.forget(context, subscriber.name)
    context.require_synced()
    return {"name": subscriber.name}


def reports(context: AdminContext, dismiss: str | None) -> list[Row]:
    found = sorted(context.store.scan(Report), key=lambda report: report.time)
    dismissed = [report for report in found if report.subject == dismiss]
    if dismiss and not dismissed:
        raise UserError(f"there is no report about {dismiss!r}", "See `apnactl as reports`")
    for report in dismissed:
        context.store.delete(Report, *report.key_fields)
    return [
        {"time": iso(it.time), "subject": it.subject, "cause": it.cause, "count": it.count}
        for it in found
        if it not in dismissed
    ]


def describe(context: AdminContext, subscriber: Subscriber) -> Row:
    host = hosts.of(context.store, subscriber)
    leased = host if host and host.lease_end > time.time() else None
    return {
        "name": subscriber.name,
        "class": subscriber.class_name,
        "state": _state(subscriber, is_leased=bool(leased)),
        "address": address_text(leased.address) if leased else None,
        "created": iso(subscriber.created),
    }


def _state(subscriber: Subscriber, *, is_leased: bool) -> str:
    if subscriber.suspended:
        return "suspended"
    if is_leased:
        return "leased"
    if subscriber.host_key:
        return "enrolled"
    return "invited" if subscriber.token_hash else "new"


def _invitation_state(subscriber: Subscriber, unix: float) -> str | None:
    if not subscriber.token_hash:
        return None
    if subscriber.token_used:
        return "used"
    return "open" if unix < subscriber.token_expires else "expired"
