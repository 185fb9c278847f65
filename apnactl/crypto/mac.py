"""The packet MAC, which authenticates a host to its AS, and the hop tag, which authenticates a
router.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from hmac import compare_digest
from typing import Self

from apnactl._speedups import has_speedup
from apnactl.crypto.primitives import ExchangeKey, kdf, kdf_each, label, siphash
from apnactl.crypto.umac import Umac

_HOPS, _TIME, _MAC, _HOP_TAG, _PAYLOAD = 6, 8, 56, 64, 72  # offsets in a packet
_TIME_AND_CTR, _SOURCE_IV = slice(8, 16), slice(32, 36)
_MAC_LABEL, _DOWN_LABEL = label("mac"), label("down")

MacKey = bytes  # the 16 bytes of a SipHash key, or a `Umac`


class MacAlgorithm(IntEnum):
    SIPHASH = 1
    UMAC = 2


@dataclass(frozen=True)
class HostKeys:
    """The keys that a host and its AS each derive from their shared secret, k_HA.

    `mac` is for the packet MAC of what the host sends, and `down` for the hop tag of what it
    receives.
    """

    mac: MacKey = field(repr=False)
    down: bytes = field(repr=False)

    @classmethod
    def derive(cls, k_ha: bytes, mac_algorithm: int = MacAlgorithm.SIPHASH) -> Self:
        mac, down = host_secrets(k_ha, mac_algorithm)
        return cls(Umac(mac) if mac_algorithm == MacAlgorithm.UMAC else mac, down)


def host_secrets(k_ha: bytes, mac_algorithm: int) -> tuple[bytes, bytes]:
    """Returns the raw 16-byte keys of the packet MAC and of the hop tag."""
    mac, down = kdf_each(k_ha, (_MAC_LABEL + mac_algorithm.to_bytes(2), _DOWN_LABEL))
    return mac[:16], down[:16]


def pair_key(own: ExchangeKey, own_aid: int, peer: bytes, peer_aid: int, *, sending: bool) -> bytes:
    """Derives the hop tag's key for one direction between two ASes."""
    if sending:
        src_aid, src_key, dst_aid, dst_key = own_aid, own.public, peer_aid, peer
    else:
        src_aid, src_key, dst_aid, dst_key = peer_aid, peer, own_aid, own.public
    info = label("pair") + src_aid.to_bytes(4) + dst_aid.to_bytes(4) + src_key + dst_key
    return kdf(own.exchange(peer), info, 16)


def keysel(source_key_id: int, destination_key_id: int) -> int:
    """Returns the header byte that names the key sets of both ASes, four bits for each."""
    return (source_key_id % 16) << 4 | (destination_key_id % 16)


def _mac(key: MacKey, packet: bytes) -> bytes:
    covered = packet[:_HOPS], bytes(2), packet[_TIME:_MAC], bytes(16), packet[_PAYLOAD:]
    if isinstance(key, Umac):
        return key.tag(packet[_SOURCE_IV] + packet[_TIME_AND_CTR], b"".join(covered))
    return siphash(key, b"".join(covered))


def with_mac(key: MacKey, packet: bytes) -> bytes:
    return packet[:_MAC] + _mac(key, packet) + packet[_HOP_TAG:]


@has_speedup
def has_valid_mac(key: MacKey, packet: bytes, /) -> bool:
    return len(packet) >= _PAYLOAD and compare_digest(_mac(key, packet), packet[_MAC:_HOP_TAG])


def _hop_tag(key: bytes, packet: bytes) -> bytes:
    return siphash(key, packet[:_HOPS] + b"\0" + packet[_HOPS + 1 : _HOP_TAG])


def with_hop_tag(key: bytes, packet: bytes) -> bytes:
    return packet[:_HOP_TAG] + _hop_tag(key, packet) + packet[_PAYLOAD:]


@has_speedup
def has_valid_hop_tag(key: bytes, packet: bytes, /) -> bool:
    tag = packet[_HOP_TAG:_PAYLOAD]
    return len(packet) >= _PAYLOAD and compare_digest(_hop_tag(key, packet), tag)
