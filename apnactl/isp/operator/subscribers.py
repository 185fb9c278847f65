"""One subscriber at a time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.isp.operator.desk import Desk, Row
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.invitation import TOKEN_SIZE, Invitation
from apnactl.protocol.packet import dotted
from apnactl.services import audit, hosts, sanctions, subscribers
from apnactl.services.audit import Act
from apnactl.store.records import RegistryKey, Report, Revocation, Subscriber
from apnactl.system.clock import iso

_UNDELIVERED = "the invitation could not be printed"


def public_invitation(desk: Desk) -> Invitation:
    """It has no token, and only says where the registry is."""
    key = ExchangeKey(desk.store.require(RegistryKey).secret).public
    return Invitation(
        int(desk.config.inside_address), desk.config.registry_port, key, bytes(TOKEN_SIZE)
    )


@contextmanager
def adding(
    desk: Desk, name: str, class_name: str, lifetime: int | None, reason: str
) -> Iterator[Row]:
    """The block hands the invitation over. If it fails, there is no such subscriber."""
    store, act = desk.store, Act.of_the_user(reason)
    with store.transaction():
        name = subscribers.add(store, name, act.unix, class_name).name
        row, added = _invite(desk, name, lifetime)
        audit.record(store, act, "add", name)
    try:
        yield row
    except BaseException:
        with store.transaction():
            if store.get(Subscriber, name) == added:
                subscribers.remove(store, added, act.unix)
                audit.record(store, act._replace(reason=_UNDELIVERED), "remove", name)
        raise


@contextmanager
def inviting(desk: Desk, name: str, lifetime: int | None, reason: str) -> Iterator[Row]:
    """The block hands the invitation over. If it fails, the earlier invitation holds again."""
    store, act = desk.store, Act.of_the_user(reason)
    with store.transaction():
        before = subscribers.find(store, name)
        row, invited = _invite(desk, name, lifetime)
        audit.record(store, act, "invite", invited.name)
    try:
        yield row
    except BaseException:
        with store.transaction():
            if store.get(Subscriber, invited.name) == invited:
                subscribers.restore_invitation(store, invited, before)
                audit.record(store, act._replace(reason=_UNDELIVERED), "uninvite", invited.name)
        raise


def _invite(desk: Desk, name: str, lifetime: int | None) -> tuple[Row, Subscriber]:
    token = subscribers.invite(desk.store, name, time.time(), lifetime)
    invited = subscribers.find(desk.store, name)
    invitation = public_invitation(desk)._replace(token=token).to_text()
    row: Row = {"name": invited.name, "invitation": invitation}
    return row | {"expires": iso(invited.token_expires)}, invited


def listed(desk: Desk) -> Iterator[Row]:
    return (describe(desk, it) for it in desk.in_order(Subscriber, "name"))


def show(desk: Desk, name: str) -> Row:
    store, unix = desk.store, time.time()
    subscriber = subscribers.find(store, name)
    host, rules = hosts.of(store, subscriber), store.policy.terms(subscriber.class_name).sanctions
    strikes = sanctions.strikes_of(store, subscriber.name, rules, unix)
    revoked = store.scan(Revocation) if host else ()
    return describe(desk, subscriber) | {
        "invitation_state": _invitation_state(subscriber, unix),
        "hid": host.hid if host else None,
        "lease_ends": iso(host.lease_end) if host else None,
        "revoked_ephids": sum(entry.hid == subscriber.hid for entry in revoked),
        "strikes": len(strikes),
        "strikes_from": sorted({dotted(strike.aid) for strike in strikes}),
    }


def suspend(desk: Desk, name: str, reason: str, *, suspended: bool) -> Row:
    store = desk.store
    with store.transaction():
        subscriber = subscribers.with_suspension(store, subscribers.find(store, name), suspended)
        store.put(subscriber)
        audit.record(
            store, Act.of_the_user(reason), "suspend" if suspended else "resume", subscriber.name
        )
    desk.require_in_force()
    return describe(desk, subscriber)


def set_class(desk: Desk, name: str, class_name: str, reason: str) -> Row:
    store = desk.store
    with store.transaction():
        class_name = subscribers.known_class(store.policy, class_name)
        store.put(subscriber := replace(subscribers.find(store, name), class_name=class_name))
        audit.record(store, Act.of_the_user(reason), "class", f"{subscriber.name}: {class_name}")
    return describe(desk, subscriber)


def pardon(desk: Desk, name: str, reason: str) -> Row:
    with desk.store.transaction():
        name = subscribers.find(desk.store, name).name
        subscribers.pardon(desk.store, name)
        audit.record(desk.store, Act.of_the_user(reason), "pardon", name)
    return {"name": name}


def remove(desk: Desk, name: str, reason: str) -> Row:
    with desk.store.transaction():
        subscriber = subscribers.find(desk.store, name)
        subscribers.remove(desk.store, subscriber, time.time())
        audit.record(desk.store, Act.of_the_user(reason), "remove", subscriber.name)
    desk.require_in_force()
    return {"name": subscriber.name}


def reports(desk: Desk, dismiss: str | None) -> list[Row]:
    found = sorted(desk.store.scan(Report), key=lambda report: report.time)
    dismissed = [report for report in found if report.subject == dismiss]
    if dismiss and not dismissed:
        raise UserError(f"there is no report about {dismiss!r}", "See `apnactl as reports`")
    for report in dismissed:
        desk.store.delete(Report, *report.key_fields)
    return [
        {"time": iso(it.time), "subject": it.subject, "cause": it.cause, "count": it.count}
        for it in found
        if it not in dismissed
    ]


def describe(desk: Desk, subscriber: Subscriber) -> Row:
    host = hosts.of(desk.store, subscriber)
    leased = host if host and host.lease_end > time.time() else None
    return {
        "name": subscriber.name,
        "class": subscriber.class_name,
        "state": _state(subscriber, is_leased=bool(leased)),
        "address": dotted(leased.address) if leased else None,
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
