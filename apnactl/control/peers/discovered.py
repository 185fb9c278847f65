"""Writes what was found out about a discovered AS to the store, and audits each decision."""

from msgspec.structs import replace

from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.peers import trust
from apnactl.control.peers.proofs import Proven
from apnactl.errors import UserError
from apnactl.store.records import Peer
from apnactl.store.store import Store
from apnactl.wire.packet import dotted

MAX_PEERS_PER_BLOCK = 16  # in one /24, or the holder of a /15 could fill the router's table


class NotAdmittedError(UserError):
    """An AS has proved its key, and is kept out all the same."""


def admit(store: Store, proven: Proven, before: Peer | None, unix: float) -> Peer | None:
    """Stores a peer whose proof has just held. `before` is the record that the check began with.

    Returns None if the operator or another machine has decided otherwise meanwhile.
    """
    descriptor = proven.descriptor
    known = store.get(Peer, descriptor.aid)
    if not _is_unchanged(known, before):
        return None
    if known is None:
        require_admissible(store, descriptor.aid, descriptor.asn)
    peer = replace(
        known or Peer(descriptor.aid, b"", found=int(unix)),
        descriptor=descriptor.encoded,
        checked=int(unix),
        proof=proven.proof,
        proven_until=min(proven.expires, int(unix) + store.policy.peers.grace),
        checklist=proven.checklist,
        signed=proven.signed,
    )
    store.put(peer)
    if not _is_unchanged(known, peer):
        act = Act.of_the_daemon(f"{proven.proof.upper()} proves its root key", unix)
        audit.record(store, act, "trust", trust.describe(descriptor))
    return peer


def drop(store: Store, peer: Peer, why: str, unix: float) -> bool:
    """Ends the trust in a discovered peer, unless it has changed or been checked since."""
    known = store.get(Peer, peer.aid)
    if known is None or replace(known, used=0) != replace(peer, used=0):
        return False
    store.delete(Peer, peer.aid)
    audit.record(store, Act.of_the_daemon(why, unix), "distrust", f"AS {dotted(peer.aid)}")
    return True


def refuse(store: Store, aid: int, why: str, unix: float) -> None:
    audit.record(store, Act.of_the_daemon(why, unix), "refuse", f"AS {dotted(aid)}")


def note_use(store: Store, aid: int, unix: float) -> None:
    if (known := store.get(Peer, aid)) and not known.is_pinned and known.used < unix:
        store.put(replace(known, used=int(unix)))


def _is_unchanged(one: Peer | None, other: Peer | None) -> bool:
    if one is None or other is None:
        return one is other
    return (one.descriptor, one.proof) == (other.descriptor, other.proof)


def require_admissible(store: Store, aid: int, asn: int) -> None:
    if trust.is_blocked(store, aid, asn):
        raise NotAdmittedError("it is blocked", "See `apnactl as trust unblock`")
    first = aid & ~0xFF
    neighbours = (store.get(Peer, it) for it in range(first, first + 256))
    if sum(not it.is_pinned for it in neighbours if it) >= MAX_PEERS_PER_BLOCK:
        raise NotAdmittedError(
            f"{dotted(first)}/24 has {MAX_PEERS_PER_BLOCK} discovered ASes already",
            "Pin it with `apnactl as trust add`",
        )
