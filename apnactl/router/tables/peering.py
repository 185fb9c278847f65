"""The hop tag keys that two ASes derive from each other's descriptors."""

from hashlib import blake2s
from typing import NamedTuple

from apnactl.base.clock import NEVER, seconds_until
from apnactl.crypto.mac import has_valid_hop_tag, keysel, pair_key
from apnactl.crypto.primitives import ExchangeKey
from apnactl.router import layout
from apnactl.router.program import bpf
from apnactl.store.records import Authority
from apnactl.wire.descriptor import Descriptor, KeySet
from apnactl.wire.packet import Packet


class Pair(NamedTuple):
    """A key set of each AS, from which come the keys of both directions."""

    ours: KeySet
    theirs: KeySet

    @property
    def keysel_in(self) -> int:
        return keysel(self.theirs.id, self.ours.id)

    @property
    def keysel_out(self) -> int:
        return keysel(self.ours.id, self.theirs.id)


class OwnKeys:
    """This AS's half of every pair.

    A fingerprint names a key set in 32 bits. It is keyed, so that nobody can make a key set that
    passes for another.
    """

    def __init__(self, authority: Authority) -> None:
        self.descriptor = Descriptor.decode(authority.descriptor, verify=False)
        self._secrets = {it.id: ExchangeKey(it.pair) for it in authority.key_sets}
        self._hash = blake2s(digest_size=4, key=authority.replay_key, person=b"key set")
        self.fingerprints = self.fingerprints_of(self.descriptor)

    def fingerprints_of(self, descriptor: Descriptor) -> tuple[int, ...]:
        """Returns those of an AS's key sets. The low four bits of each are those of its id."""
        return tuple(map(self._fingerprint, descriptor.key_sets))

    def origin_of(self, pair: Pair) -> int:
        return origin(self._fingerprint(pair.ours), self._fingerprint(pair.theirs))

    def derive(self, pair: Pair, aid: int, *, sending: bool) -> bytes:
        secret = self._secrets[pair.ours.id]
        return pair_key(secret, self.descriptor.aid, pair.theirs.pair_key, aid, sending=sending)

    def pairs_with(self, peer: Descriptor, unix: float) -> tuple[Pair | None, list[Pair]]:
        """Returns the pair to send with, and all that are accepted, the likeliest first."""
        own = self.descriptor
        source, destination = own.current_key_set(unix), peer.current_key_set(unix)
        accepted = [
            Pair(ours, theirs)
            for ours in reversed(own.accepted_key_sets(unix))
            for theirs in reversed(peer.accepted_key_sets(unix))
        ]
        accepted.sort(key=lambda it: (it.ours != source) + (it.theirs != destination))
        return (Pair(source, destination) if source and destination else None), accepted

    def _fingerprint(self, key_set: KeySet) -> int:
        digest = self._hash.copy()
        digest.update(key_set.pair_key)
        return int.from_bytes(digest.digest()) & ~15 | key_set.id % 16


def origin(ours: int, theirs: int) -> int:
    """Returns what a map entry notes of the fingerprints from which its key was derived."""
    return ours ^ theirs


def address_of(own: Descriptor, peer: Descriptor) -> int:
    """Returns where a peer is sent to: its IPv6 address if both ASes have one, or else its AID."""
    return peer.address6 if own.address6 and peer.address6 else peer.aid


def is_tagged_by_peer(peer_keys: bpf.Map, packet: Packet) -> bool:
    entry = peer_keys.get(layout.PEER_KEY_ID.pack(aid=packet.source.aid, keysel=packet.keysel))
    return bool(entry and has_valid_hop_tag(layout.PEER_KEY.unpack(entry)["key"], packet.encode()))


def next_change(descriptor: Descriptor, unix: float) -> float:
    """Returns the Unix time at which a key set next comes into use or expires."""
    second = int(unix)
    waits = (
        seconds_until(moment, second)
        for key_set in descriptor.key_sets
        for moment in (key_set.use_from, key_set.not_after, descriptor.not_after)
    )
    return second + min((wait for wait in waits if wait > 0), default=NEVER)
