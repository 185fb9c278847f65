"""Runs: DATA packets that one session sent back to back, and that can be judged together.

Their headers differ only in the tags, in counters that go up by one, and in the last one's length,
which may be less. Any other packet is a run of one.
"""

from collections.abc import Callable
from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import HEADER_SIZE, VERSION, PacketType

Batch = list[bytes]

_FORM = Struct("!4sBxHH")  # GRE's header, version, length and the reserved bytes
_DATA = Struct("!xB4x6sI40s16xQ")  # type, up to the time, counter, addresses, index and n


@has_speedup
def find_batches(received: list[bytes]) -> list[Batch]:
    """Takes GRE, and leaves out what holds no well-formed APNA packet."""
    runs: list[Batch] = []
    for datagram in received:
        packet = datagram[len(GRE_HEADER) :]
        form = GRE_HEADER, VERSION, len(packet), 0
        if len(packet) < HEADER_SIZE or _FORM.unpack_from(datagram) != form:
            continue
        if runs and len(runs[-1][-1]) == len(runs[-1][0]) and _follows(runs[-1][-1], packet):
            runs[-1].append(packet)
        else:
            runs.append([packet])
    return runs


def one_by_one(transmit: Callable[[bytes], object]) -> Callable[[Batch], None]:
    """For a link that takes no runs."""

    def transmit_batch(run: Batch) -> None:
        for packet in run:
            transmit(packet)

    return transmit_batch


def _follows(last: bytes, packet: bytes) -> bool:
    if not _DATA.size <= len(packet) <= len(last):
        return False
    kind, stamp, ctr, addresses, number = _DATA.unpack_from(last)
    expected = kind, stamp, ctr + 1, addresses, number + 1
    return kind == PacketType.DATA and _DATA.unpack_from(packet) == expected
