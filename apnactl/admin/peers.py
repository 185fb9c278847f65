"""This AS's descriptor, and those of the ASes that it trusts."""

import time
from collections.abc import Container, Iterator
from operator import attrgetter

from msgspec.structs import replace

from apnactl.admin.context import AsAdminContext, Row
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys import root_key
from apnactl.control.peers import trust as peers
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import iso
from apnactl.runtime.spool import Spool
from apnactl.store.records import BlockedAs, Peer
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import dotted


def current_descriptor(context: AsAdminContext, reason: str) -> Descriptor:
    return root_key.current_descriptor(
        context.config.state_dir, context.config.profile, context.store, Act.of_the_user(reason)
    )


def own(context: AsAdminContext, reason: str) -> Row:
    descriptor = current_descriptor(context, reason)
    return describe(descriptor) | {"descriptor": descriptor.to_text()}


def read(text: str, printed_by: str) -> Descriptor:
    try:
        return Descriptor.from_text(text)
    except ProtocolError as error:
        raise UserError(str(error), f"Give a file with the whole output of {printed_by}") from None


def distrust(context: AsAdminContext, aid: int, reason: str) -> None:
    with context.store.transaction():
        peers.distrust(context.store, aid)
        audit.record(context.store, Act.of_the_user(reason), "distrust", f"AS {dotted(aid)}")
    context.require_synced()


def trusted(context: AsAdminContext) -> Iterator[Row]:
    """Yields the peers whose proof suffices, by AID and in constant memory."""
    store, unix = context.store, time.time()
    with Spool(Peer, attrgetter("aid"), context.config.state_dir) as spool:
        with store.snapshot():
            accepted = store.policy.peer_proofs
            blocks = {it.key_fields for it in store.scan(BlockedAs)}
            for peer in store.scan(Peer):
                if peer.is_proven(accepted, unix):
                    spool.add(replace(peer, checklist=b""))
        for peer in spool:
            descriptor = Descriptor.decode(peer.descriptor, verify=False)
            yield describe(descriptor) | {
                "proof": peer.proof,
                "proven_until": None if peer.is_pinned else iso(peer.proven_until),
                "blocked": is_among(blocks, descriptor),
            }


def is_among(blocks: Container[tuple[object, ...]], descriptor: Descriptor) -> bool:
    """Says whether one of these keys of blocks matches, which saves reads when peers are many."""
    return ("aid", descriptor.aid) in blocks or ("asn", descriptor.asn) in blocks


def describe(descriptor: Descriptor) -> Row:
    return {
        "aid": dotted(descriptor.aid),
        "address6": address_text(descriptor.address6) if descriptor.address6 else None,
        "asn": descriptor.asn,
        "serial": descriptor.serial,
        "expires": iso(descriptor.not_after),
        "encapsulation": "udp" if descriptor.prefers_udp else "gre",
        "max_packet": descriptor.max_packet,
        "root_key": descriptor.root_key.hex(),
    }
