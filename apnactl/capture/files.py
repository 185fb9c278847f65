"""Capture files, as tcpdump and Wireshark write and read them."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from apnactl.capture import pcap, pcapng
from apnactl.capture.pcapng import Writer
from apnactl.capture.stream import CutShortError, Stream
from apnactl.errors import UserError

__all__ = ["CutShortError", "Frame", "Writer", "read_frames"]


class Frame(NamedTuple):
    number: int  # from 1
    time: float  # Unix seconds, or 0 if the file does not say
    link_type: int
    data: bytes
    length: int  # on the wire


def read_frames(file: BinaryIO, source: str) -> Iterator[Frame]:
    """Yields the frames of a pcap or pcapng file, which may be gzipped."""
    stream = Stream(file, source)
    magic = stream.peek(4)
    if magic in pcap.MAGICS:
        records = pcap.records(stream)
    elif magic == pcapng.MAGIC:
        records = pcapng.records(stream)
    elif not magic:
        raise UserError(f"{source} is empty", "Check that the capture started")
    elif any(known.startswith(magic) for known in (*pcap.MAGICS, pcapng.MAGIC)):
        raise stream.cut_short()
    else:
        raise UserError(
            f"{source} is not a pcap or pcapng file",
            "Capture with `tcpdump -w`, or convert it with `editcap -F pcapng`",
        )
    for number, (time, link_type, data, length) in enumerate(records, 1):
        yield Frame(number, time, link_type, data, max(length, len(data)))
