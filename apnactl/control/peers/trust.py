"""The other ASes that this one trusts."""

import time
from collections.abc import Iterable
from typing import Literal, NamedTuple

from apnactl.base.clock import has_passed, seconds_until
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys.authority import decode_descriptor, own_descriptor
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import BlockedAs, Peer
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted

_EXPIRY_WARNING = 7 * 86400  # seconds
_ASK_AGAIN = "Ask its operator for the current output of `apnactl as descriptor`"

Outcome = Literal["added", "updated", "unchanged", "outdated", "own"]


class Verdict(NamedTuple):
    outcome: Outcome
    descriptor: Descriptor  # that is to be in the store afterwards

    @property
    def is_change(self) -> bool:
        return self.outcome in ("added", "updated")


def descriptor_of(store: Store, aid: int) -> Descriptor | None:
    """Returns the descriptor of this AS or of a peer that is in force, and None for any other."""
    if peer := store.get(Peer, aid):
        descriptor = decode_descriptor(peer.descriptor)
        is_proven = peer.is_pinned or peer.is_proven(store.policy.peer_proofs, time.time())
        return descriptor if is_proven and not is_blocked(store, aid, descriptor.asn) else None
    own = own_descriptor(store)
    return own if own.aid == aid else None


def is_blocked(store: Store, aid: int, asn: int) -> bool:
    return bool(store.get(BlockedAs, "aid", aid) or store.get(BlockedAs, "asn", asn))


def trust(store: Store, descriptor: Descriptor, unix: float) -> bool:
    """Stores a peer's descriptor, and returns whether that changed the descriptor or the proof.

    The first one of an AS pins that AS's root key, whatever had been discovered about it.
    """
    _require_unexpired(descriptor, unix)
    with store.transaction():
        peer = store.get(Peer, descriptor.aid)
        verdict = judge(own_descriptor(store), descriptor, peer, unix, is_alone=True)
        store.put(Peer(descriptor.aid, verdict.descriptor.encoded, int(unix)))
    return verdict.is_change


def judge(
    own: Descriptor, listed: Descriptor, peer: Peer | None, unix: float, *, is_alone: bool = False
) -> Verdict:
    """Says what becomes of a descriptor, or raises the reason why it cannot be pinned.

    A shared list may have this AS, and ages while the daemon fetches newer descriptors. Either is
    a mistake only in a descriptor that is given alone.
    """
    name = f"AS {dotted(listed.aid)}"
    if listed.aid == own.aid:
        if is_alone:
            raise UserError(f"{name} is this AS", "Give the descriptor of the other AS")
        return Verdict("own", own)
    known = Descriptor.decode(peer.descriptor, verify=False) if peer else None
    is_pinned = bool(peer and peer.is_pinned)
    if known and known.root_key == listed.root_key and known.serial >= listed.serial:
        if is_pinned and known == listed:
            return Verdict("unchanged", known)
        if is_pinned and is_alone:
            raise UserError(f"serial {known.serial} of {name} is newer than this one", _ASK_AGAIN)
        if is_pinned:
            return Verdict("outdated", known)
        listed = known  # discovery has found a newer one, under the key that is to be pinned
    if known and is_pinned and known.root_key != listed.root_key:
        raise UserError(
            f"{name} is pinned to another root key",
            f"If its operator confirms the change, run `apnactl as trust remove "
            f"{dotted(listed.aid)}` first",
        )
    _require_unexpired(listed, unix)
    return Verdict("updated" if is_pinned else "added", listed)


def _require_unexpired(descriptor: Descriptor, unix: float) -> None:
    if has_passed(descriptor.not_after, unix):
        raise UserError(f"the descriptor of AS {dotted(descriptor.aid)} has expired", _ASK_AGAIN)


def refresh(store: Store, aid: int, fetched: Descriptor, unix: float) -> bool:
    """Stores a descriptor fetched from a peer that is pinned.

    Returns whether it differs from the one that was stored.
    """
    with store.transaction():
        known = store.get(Peer, aid)
        if known is None or not known.is_pinned or fetched.aid != aid:
            raise UserError("the answer is about an AS that was not asked for", "Tell its operator")
        if is_new := trust(store, fetched, unix):
            act = Act.of_the_daemon("its AA gave a newer descriptor", unix)
            audit.record(store, act, "trust", describe(fetched))
    return is_new


def describe(descriptor: Descriptor) -> str:
    """Returns the text by which the audit log identifies a descriptor."""
    aid, serial = dotted(descriptor.aid), descriptor.serial
    return f"AS {aid}, serial {serial}, root key {descriptor.root_key.hex()}"


def distrust(store: Store, aid: int) -> None:
    with store.transaction():
        if store.get(Peer, aid) is None:
            raise UserError(f"AS {dotted(aid)} is not trusted", "See `apnactl as trust list`")
        store.delete(Peer, aid)


def expiry_warnings(descriptors: Iterable[Descriptor]) -> list[str]:
    """Returns a warning for each descriptor that expires within a week."""
    return [
        f"the descriptor of AS {dotted(known.aid)} expires at {iso(known.not_after)}"
        for known in descriptors
        if seconds_until(known.not_after, time.time()) < _EXPIRY_WARNING
    ]
