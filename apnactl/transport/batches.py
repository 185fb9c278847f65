"""Batches: DATA packets that one session sent back to back, and that can be checked together.

Their headers differ only in the tags, in counters that go up by one, and in the length of the last
packet, which may be shorter. Any other packet is a batch of one.
"""

from collections.abc import Callable
from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import HEADER_SIZE, VERSION, PacketType

Batch = list[bytes]

_PREAMBLE = Struct("!4sBxHH")  # GRE's header, version, length and the reserved bytes
_DATA = Struct("!xB4x6sI40s16xQ")  # type, up to the time, counter, addresses, index and n


@has_speedup
def find_batches(received: list[bytes]) -> list[Batch]:
    """Strips the GRE header of each datagram, drops malformed packets and groups the others."""
    batches: list[Batch] = []
    for datagram in received:
        packet = datagram[len(GRE_HEADER) :]
        form = GRE_HEADER, VERSION, len(packet), 0
        if len(packet) < HEADER_SIZE or _PREAMBLE.unpack_from(datagram) != form:
            continue
        if (
            batches
            and len(batches[-1][-1]) == len(batches[-1][0])
            and _follows(batches[-1][-1], packet)
        ):
            batches[-1].append(packet)
        else:
            batches.append([packet])
    return batches


def one_by_one(transmit: Callable[[bytes], object]) -> Callable[[Batch], None]:
    """Adapts a function that sends one packet into one that sends a batch."""

    def transmit_batch(batch: Batch) -> None:
        for packet in batch:
            transmit(packet)

    return transmit_batch


def _follows(last: bytes, packet: bytes) -> bool:
    """Returns whether `packet` is the DATA packet that its session sent right after `last`."""
    if not _DATA.size <= len(packet) <= len(last):
        return False
    kind, stamp, ctr, addresses, number = _DATA.unpack_from(last)
    expected = kind, stamp, ctr + 1, addresses, number + 1
    return kind == PacketType.DATA and _DATA.unpack_from(packet) == expected
