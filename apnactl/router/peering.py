"""The hop tag keys that two ASes derive from each other's descriptors, as map entries."""

from collections.abc import Iterable, Iterator

from apnactl.base.clock import NEVER, seconds_until
from apnactl.crypto.mac import has_valid_hop_tag, keysel, pair_key
from apnactl.crypto.primitives import ExchangeKey
from apnactl.router import bpf, layout
from apnactl.store.records import SecretKeySet
from apnactl.wire.descriptor import Descriptor, KeySet
from apnactl.wire.ipv6 import is_v6
from apnactl.wire.packet import Packet


def peer_entries(
    own: Descriptor, secrets: list[SecretKeySet], peer: Descriptor, unix: float
) -> Iterator[tuple[str, bytes, bytes]]:
    """Yields the map name, key and value of each entry for one peer.

    Each entry carries its expiry, so that it lapses even if the daemon is dead.
    """
    pair_secrets = {secret.id: ExchangeKey(secret.pair) for secret in secrets}

    def shared(ours: KeySet, theirs: KeySet, *, sending: bool) -> dict[str, object]:
        ends = own.not_after, ours.not_after, peer.not_after, theirs.not_after
        key = pair_key(pair_secrets[ours.id], own.aid, theirs.pair_key, peer.aid, sending=sending)
        return {"key": key, "not_after": min(ends, key=lambda end: seconds_until(end, unix))}

    for ours in own.accepted_key_sets(unix):
        for theirs in peer.accepted_key_sets(unix):
            key_id = layout.PEER_KEY_ID.pack(aid=peer.aid, keysel=keysel(theirs.id, ours.id))
            yield "peer_keys", key_id, layout.PEER_KEY.pack(**shared(ours, theirs, sending=False))

    source, destination = own.current_key_set(unix), peer.current_key_set(unix)
    if source and destination:
        entry = layout.PEER.pack(
            **shared(source, destination, sending=True),
            max_length=peer.max_packet,
            keysel=keysel(source.id, destination.id),
            prefers_udp=peer.prefers_udp or is_v6(address_of(own, peer)),
            address=layout.pack_address(address_of(own, peer)),
        )
        yield "peers", peer.aid.to_bytes(4), entry


def address_of(own: Descriptor, peer: Descriptor) -> int:
    """Returns where a peer is sent to: its IPv6 address if both ASes have one, or else its AID."""
    return peer.address6 if own.address6 and peer.address6 else peer.aid


def is_tagged_by_peer(peer_keys: bpf.Map, packet: Packet) -> bool:
    entry = peer_keys.get(layout.PEER_KEY_ID.pack(aid=packet.source.aid, keysel=packet.keysel))
    return bool(entry and has_valid_hop_tag(layout.PEER_KEY.unpack(entry)["key"], packet.encode()))


def next_change(descriptors: Iterable[Descriptor], unix: float) -> float:
    """Returns the Unix time at which a key set next comes into use or expires."""
    waits = (
        seconds_until(moment, unix)
        for descriptor in descriptors
        for key_set in descriptor.key_sets
        for moment in (key_set.use_from, key_set.not_after, descriptor.not_after)
    )
    return unix + min((wait for wait in waits if wait > 0), default=NEVER)
