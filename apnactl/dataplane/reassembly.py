"""Reassembles the IP fragments of a local program's datagram, since no IP header is sent."""

from dataclasses import dataclass, field

from apnactl.base.limits import REASSEMBLY_TIMEOUT
from apnactl.base.ttl_cache import TtlCache
from apnactl.dataplane import drops
from apnactl.errors import Drop, ProtocolError
from apnactl.wire import ipv4
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.ipv6 import is_v6

MAX_PARTIAL_DATAGRAMS = 64
MAX_PAYLOAD = 0xFFFF


@dataclass
class _Partial:
    fragments: dict[int, bytes] = field(default_factory=dict)  # by offset
    received: int = 0
    length: int | None = None


def _lose(partial: _Partial) -> None:
    why = "the rest of a datagram did not come"
    drops.EGRESS.note(Drop.LOST_FRAGMENT, why, len(partial.fragments))


class IpReassembler:
    def __init__(self) -> None:
        self.partial: TtlCache[_Partial] = TtlCache(
            MAX_PARTIAL_DATAGRAMS, REASSEMBLY_TIMEOUT, _lose
        )

    def add(self, fragment: Datagram, monotonic: float) -> Datagram | None:
        key = (fragment.source, fragment.destination, fragment.protocol, fragment.id)
        partial = self.partial.get(key, monotonic)
        partial = partial or self.partial.add(key, _Partial(), monotonic, fragment.source)
        if fragment.offset not in partial.fragments:
            partial.fragments[fragment.offset] = fragment.payload
            partial.received += len(fragment.payload)
        if not fragment.more_fragments:
            partial.length = fragment.offset + len(fragment.payload)
        if partial.received < (partial.length or MAX_PAYLOAD + 1):
            return None

        self.partial.discard(key)
        payload, largest = b"", MAX_PAYLOAD if is_v6(fragment.source) else ipv4.MAX_PAYLOAD
        for offset, data in sorted(partial.fragments.items()):
            if offset != len(payload) or offset + len(data) > largest:
                raise ProtocolError("the IP fragments overlap or are too long")
            payload += data
        return Datagram(fragment.source, fragment.destination, fragment.protocol, payload)
