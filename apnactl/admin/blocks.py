"""Blocking ASes by AID or AS number, whether or not they are known, and whatever proves them."""

from collections.abc import Iterator

from apnactl.admin.context import AsAdminContext, Row
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys.authority import own_descriptor
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import BlockedAs, Peer
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted


def name_of(target: BlockedAs) -> str:
    return f"AS {dotted(target.number)}" if target.by == "aid" else f"AS number {target.number}"


def block(context: AsAdminContext, target: BlockedAs, reason: str) -> Row:
    store, act, config = context.store, Act.of_the_user(reason), context.config
    with store.transaction():
        own = own_descriptor(store)
        if target.key_fields in (("aid", own.aid), ("asn", own.asn), ("asn", config.asn)):
            raise UserError(f"{name_of(target)} is this AS", "Give the AID of the other AS")
        if not (stored := store.get(BlockedAs, *target.key_fields)):
            store.put(stored := BlockedAs(target.by, target.number, int(act.unix)))
            audit.record(store, act, "block", name_of(target))
    context.require_synced()
    return _describe(stored)


def unblock(context: AsAdminContext, target: BlockedAs, reason: str) -> Row:
    store = context.store
    with store.transaction():
        if not (stored := store.get(BlockedAs, *target.key_fields)):
            raise UserError(
                f"there is no block of {name_of(target)}", "See `apnactl as trust blocks`"
            )
        store.delete(BlockedAs, *target.key_fields)
        audit.record(store, Act.of_the_user(reason), "unblock", name_of(target))
    context.require_synced()
    return _describe(stored)


def block_of_its_number(context: AsAdminContext, target: BlockedAs) -> BlockedAs | None:
    """Returns the block of the AS number that the peer with this AID has, if there is one."""
    peer = context.store.get(Peer, target.number) if target.by == "aid" else None
    if peer is None:
        return None
    return context.store.get(BlockedAs, "asn", Descriptor.decode(peer.descriptor, verify=False).asn)


def listed(context: AsAdminContext) -> Iterator[Row]:
    return map(_describe, context.in_order(BlockedAs, "key_fields"))


def _describe(it: BlockedAs) -> Row:
    return {
        "aid": dotted(it.number) if it.by == "aid" else None,
        "asn": it.number if it.by == "asn" else None,
        "since": iso(it.time),
    }
