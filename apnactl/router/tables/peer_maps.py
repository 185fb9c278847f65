"""Writes the entries of the maps `peers` and `peer_keys`, a peer at a time."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

from apnactl.base.clock import seconds_until
from apnactl.router import layout
from apnactl.router.program import bpf
from apnactl.router.program.datapath import Datapath
from apnactl.router.tables.peering import OwnKeys, Pair, address_of, origin
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.ipv6 import is_v6

ASSURED_KEYS = 2  # for each peer in `peer_keys`, whose other room all peers share

_EVERY_KEYSEL = bytes(range(256))
_KEYSELS = [layout.index(keysel) for keysel in _EVERY_KEYSEL]
_COPIED_AT_ONCE = 4096


class PeerMaps:
    """Each entry carries its expiry, so that it lapses even if the daemon is dead.

    It also carries its key's origin, so that a key is derived once and not at each rewriting.
    """

    def __init__(self, datapath: Datapath, own: OwnKeys) -> None:
        self.own = own
        self.entries = 0  # in `peers`
        self._peers, self._keys = datapath.maps["peers"], datapath.maps["peer_keys"]
        self._held: dict[int, bytes] = {}  # each peer's keysels at ingress; it is sent the first
        self._spare = self._keys.capacity - ASSURED_KEYS * self._peers.capacity

    def __contains__(self, aid: int) -> bool:
        return aid in self._held

    def write(self, peer: Descriptor, trusted_until: int | None, unix: float) -> None:
        """Raises ProtocolError, having written nothing, if the peer's keys are unusable."""
        aid, own, held = peer.aid, self.own.descriptor, self._held.get(peer.aid, b"")
        sending, accepted = self.own.pairs_with(peer, unix)
        accepted = accepted[: max(ASSURED_KEYS, len(held)) + self._spare]
        ends = [own.not_after, peer.not_after, *([trusted_until] if trusted_until else [])]
        soonest = partial(min, key=lambda end: seconds_until(end, unix))

        def fields(pair: Pair, old: dict[str, object], *, sending: bool) -> dict[str, object]:
            source = self.own.origin_of(pair)
            is_known = old.get("origin") == source
            return {
                "key": old["key"] if is_known else self.own.derive(pair, aid, sending=sending),
                "not_after": soonest(*ends, pair.ours.not_after, pair.theirs.not_after),
                "origin": source,
            }

        writes = []
        for pair in accepted:
            key_id = _key_id(aid, pair.keysel_in)
            old = _read(self._keys, key_id, layout.PEER_KEY) if pair.keysel_in in held else {}
            if (new := fields(pair, old, sending=False)) != old:
                writes.append((key_id, layout.PEER_KEY.pack(**new)))
        old = _read(self._peers, aid.to_bytes(4), layout.PEER) if held else {}
        entry = sending and old | fields(sending, old, sending=True) | _way_to(own, peer, sending)

        keysels = bytes(pair.keysel_in for pair in accepted)
        for keysel in held.translate(None, keysels):
            self._keys.delete(_key_id(aid, keysel))
        self._hold(aid, keysels)  # before a write that fails, so that no entry is ever left behind
        for write in writes:
            self._keys.put(*write)
        if not entry:
            self.entries -= self._peers.delete(aid.to_bytes(4))
        elif entry != old:
            self.entries += self._peers.put(aid.to_bytes(4), layout.PEER.pack(**entry)) and not old

    def remove(self, aids: Iterable[int]) -> None:
        self._withdraw(aids, _EVERY_KEYSEL)

    def withdraw_theirs(self, aid: int, fingerprints: Iterable[int]) -> None:
        """Removes the entries that come from these key sets of a peer."""
        self._withdraw([aid], bytes(it % 16 << 4 | n for it in fingerprints for n in range(16)))

    def change_own(self, own: OwnKeys) -> None:
        """Takes our new key sets, and removes every entry that comes from one that is gone."""
        if gone := set(self.own.fingerprints) - set(own.fingerprints):
            keysels = bytes(n << 4 | it % 16 for it in gone for n in range(16))
            self._withdraw(list(self._held), keysels)
        self.own = own

    def can_copy(self, previous: Datapath) -> bool:
        ours = {"peers": self._peers, "peer_keys": self._keys}
        return all(
            name in previous.maps and previous.maps[name].shape[0] == table.shape[0]
            for name, table in ours.items()
        )

    def copy(self, previous: Datapath, fingerprints_of: Callable[[int], Collection[int]]) -> None:
        """Takes over those entries of an earlier program whose two key sets are still listed."""
        written, ours = set(self._held), self.own.fingerprints

        def is_current(aid: int, noted: bytes) -> bool:
            source, theirs = int.from_bytes(noted, sys.byteorder), fingerprints_of(aid)
            return aid not in written and any(origin(it, source) in theirs for it in ours)

        def keys() -> Iterator[tuple[bytes, bytes]]:
            noted = layout.PEER_KEY.slice_of("origin")
            for key_id, entry in previous.maps["peer_keys"].items():
                held = self._held.get(aid := int.from_bytes(key_id[:4]), b"")
                if is_current(aid, entry[noted]) and (len(held) < ASSURED_KEYS or self._spare):
                    self._hold(aid, held + key_id[4:5])
                    yield key_id, entry

        def peers() -> Iterator[tuple[bytes, bytes]]:
            noted, sent_with = map(layout.PEER.slice_of, ("origin", "keysel"))
            for key, entry in previous.maps["peers"].items():
                held = self._held.get(aid := int.from_bytes(key), b"")
                (keysel,) = entry[sent_with]
                first = bytes([keysel % 16 << 4 | keysel >> 4])
                if first in held and is_current(aid, entry[noted]):
                    self._held[aid] = first + held.replace(first, b"")
                    self.entries += 1
                    yield key, entry

        _fill(self._keys, keys())
        _fill(self._peers, peers())

    def _withdraw(self, aids: Iterable[int], keysels: bytes) -> None:
        peers, keys = bytearray(), bytearray()
        for aid in aids:
            held = self._held.get(aid, b"")
            if (kept := held.translate(None, keysels)) != held:
                self._hold(aid, kept)
                for keysel in held.translate(None, kept):
                    keys += _key_id(aid, keysel)
                if held[0] not in kept:
                    peers += aid.to_bytes(4)
        self.entries -= self._peers.delete_many(bytes(peers))
        self._keys.delete_many(bytes(keys))

    def _hold(self, aid: int, keysels: bytes) -> None:
        before = len(self._held.get(aid, b""))
        self._spare += max(before, ASSURED_KEYS) - max(len(keysels), ASSURED_KEYS)
        if keysels:
            self._held[aid] = keysels
        elif before:
            del self._held[aid]


def _key_id(aid: int, keysel: int) -> bytes:
    return aid.to_bytes(4) + _KEYSELS[keysel]


def _read(table: bpf.Map, key: bytes, shape: layout.Layout) -> dict[str, object]:
    return shape.unpack(entry) if (entry := table.get(key)) else {}


def _way_to(own: Descriptor, peer: Descriptor, pair: Pair) -> dict[str, object]:
    address = address_of(own, peer)
    return {
        "max_length": peer.max_packet,
        "keysel": pair.keysel_out,
        "prefers_udp": peer.prefers_udp or is_v6(address),
        "address": layout.pack_address(address),
    }


def _fill(table: bpf.Map, entries: Iterable[tuple[bytes, bytes]]) -> None:
    batch: dict[bytes, bytes] = {}
    for key, value in entries:
        batch[key] = value
        if len(batch) == _COPIED_AT_ONCE:
            table.put_many(batch)
            batch.clear()
    table.put_many(batch)
