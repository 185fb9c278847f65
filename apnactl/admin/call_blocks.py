"""Seeing and lifting the lasting blocks on subscribers' calls."""

import time
from contextlib import suppress

from apnactl.admin.context import AdminContext, Row
from apnactl.control import audit
from apnactl.control.aa import tallies
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts
from apnactl.errors import UserError
from apnactl.runtime import control_socket
from apnactl.runtime.clock import iso
from apnactl.store.records import Tally
from apnactl.wire.packet import dotted


def running(context: AdminContext, name: str | None) -> list[Row]:
    found = sorted(_running(context, name), key=lambda it: (it.subscriber, it.until))
    return list(map(_describe, found))


def lift(context: AdminContext, name: str, aid: int | None, reason: str) -> list[Row]:
    found = [it for it in _running(context, name) if aid in (None, it.aid)]
    if not found:
        where = "" if aid is None else f" towards AS {dotted(aid)}"
        raise UserError(f"{name!r} has no block{where}", "See `apnactl subscriber blocks`")
    for tally in found:  # one at a time, as they may be more than a transaction holds
        with context.store.transaction():
            tallies.lift(context.store, context.store.get(Tally, *tally.key_fields) or tally)
            subject = f"{tally.subscriber}, towards AS {dotted(tally.aid)}"
            audit.record(context.store, Act.of_the_user(reason), "lift-block", subject)
    _announce(context, found)
    return list(map(_describe, found))


def forget(context: AdminContext, name: str) -> None:
    """Lifts all of a subscriber's blocks, and clears what counts towards further ones."""
    for tally in (found := list(tallies.of_subscriber(context.store, name))):
        tallies.lift(context.store, tally)
    if lifted := [it for it in found if time.time() < it.until]:
        _announce(context, lifted)


def _announce(context: AdminContext, lifted: list[Tally]) -> None:
    context.sync_if_running()
    with suppress(control_socket.NotRunningError):
        for it in lifted:
            context.ask_daemon(
                "lifted", name=it.subscriber, aid=it.aid, destination=it.destination.hex()
            )


def _running(context: AdminContext, name: str | None) -> list[Tally]:
    name = None if name is None else accounts.find(context.store, name).name
    return [it for it in tallies.of_subscriber(context.store, name) if time.time() < it.until]


def _describe(tally: Tally) -> Row:
    return {
        "name": tally.subscriber,
        "aid": dotted(tally.aid),
        "destination": tally.destination.hex(),
        "until": iso(tally.until),
        "blocks": tally.blocks,
        "passes": len(tally.passes),
    }
