"""The pcap format, which tcpdump writes."""

from collections.abc import Iterator
from struct import Struct, unpack

from apnactl.capture.stream import Stream

Record = tuple[float, int, bytes, int]  # time, link type, captured bytes, length on the wire

# The byte order, and the ticks in a second.
MAGICS = {
    bytes.fromhex("a1b2c3d4"): (">", 10**6),
    bytes.fromhex("d4c3b2a1"): ("<", 10**6),
    bytes.fromhex("a1b23c4d"): (">", 10**9),
    bytes.fromhex("4d3cb2a1"): ("<", 10**9),
}


def records(stream: Stream) -> Iterator[Record]:
    order, rate = MAGICS[stream.take(4)]
    major, minor, link = unpack(f"{order}HH12xI", stream.take(20))
    if major != 2:
        raise stream.damaged(f"it claims to be pcap {major}.{minor}")
    link_type = link & 0xFFFF  # the upper bits tell of a frame check sequence
    header = Struct(f"{order}IIII")
    while stream.peek(1):
        seconds, ticks, captured, length = header.unpack(stream.take(header.size))
        yield (seconds * rate + ticks) / rate, link_type, stream.take(captured), length
