"""GSO and GRO: converting between Linux's long TCP segments and the frames of single packets.

The wire carries only ordinary segments, whose checksums cover no addresses.
"""

from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.wire.frames import FRAME_HEADER_SIZE, Frame, FrameType
from apnactl.wire.ipv4 import MAX_PAYLOAD, TCP, word_sum

FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
TCP_HEADER_SIZE = 20

_TCP = Struct("!4sI5sB2sH")  # ports, sequence number, ..., flags, window, checksum
_FLAGS = 13


@has_speedup
def split(segment: bytes, gso_size: int) -> list[bytes]:
    """Splits a long TCP segment (GSO) into encoded frames with `gso_size` bytes of data each.

    The last frame can have less.
    """
    header = _header_size(segment)
    if not header or gso_size <= 0 or len(segment) > 0xFFFF:
        raise ValueError("the segment cannot be split")
    ports, sequence, between, flags, window, _ = _TCP.unpack_from(segment)
    frames = []
    for at in range(header, len(segment), gso_size):
        kept = flags if at + gso_size >= len(segment) else flags & ~(FIN | PSH)
        fields = ports, (sequence + at - header) & 0xFFFFFFFF, between, kept, window
        rest = segment[_TCP.size : header] + segment[at : at + gso_size]
        check = _checksum(_TCP.pack(*fields, 0) + rest)
        frames.append(Frame(FrameType.IP, TCP, _TCP.pack(*fields, check) + rest).encode())
    return frames


@has_speedup
def coalesce(packets: list[bytes]) -> list[tuple[bytes, int]]:
    """Merges consecutive TCP segments (GRO), given each packet's encoded frames.

    A merged segment comes with its `gso_size`, and its checksum is no longer valid. All other
    frames keep their place unchanged, with a `gso_size` of 0.
    """
    groups: list[list[bytes]] = []
    segments: list[bytes] = []  # the segments of the last group, if more can follow
    for frames in packets:
        segment = frames[FRAME_HEADER_SIZE:]
        is_plain = _is_plain_data(frames, segment)
        if is_plain and segments and _continues(segments, segment):
            groups[-1].append(frames)
            segments.append(segment)
        else:
            groups.append([frames])
            segments = [segment] if is_plain else []
    return [_merged(group) if len(group) > 1 else (group[0], 0) for group in groups]


def _checksum(segment: bytes) -> int:
    return -(word_sum(segment) + TCP + len(segment)) % 0xFFFF


def _header_size(segment: bytes) -> int:
    """Returns the size of the TCP header, or 0 unless it is complete and data follows it."""
    size = (segment[12] >> 4) * 4 if len(segment) > TCP_HEADER_SIZE else 0
    return size if TCP_HEADER_SIZE <= size < len(segment) else 0


def _is_plain_data(frames: bytes, segment: bytes) -> bool:
    """Returns whether the packet is one intact TCP data segment, and so may be merged.

    The checksum is verified here, because Linux does not verify a merged segment.
    """
    return (
        int.from_bytes(frames[:FRAME_HEADER_SIZE]) == FrameType.IP << 24 | TCP << 16 | len(segment)
        and len(segment) <= 0xFFFF
        and _header_size(segment) > 0
        and segment[_FLAGS] & ~PSH == ACK
        and not _checksum(segment)
    )


def _continues(segments: list[bytes], segment: bytes) -> bool:
    """Returns whether the segment follows on from `segments`, with the same header and no gap."""
    last, header = segments[-1], _header_size(segments[-1])
    ports, sequence, between, flags, window, _ = _TCP.unpack_from(last)
    expected = ports, (sequence + len(last) - header) & 0xFFFFFFFF, between
    *found, _, its_window, _ = _TCP.unpack_from(segment)
    return (
        not flags & PSH
        and len(segment) <= len(last) == len(segments[0])
        and (*found, its_window, segment[_TCP.size : header])
        == (*expected, window, last[_TCP.size : header])
        and len(segments) * (len(last) - header) + len(segment) <= MAX_PAYLOAD
    )


def _merged(group: list[bytes]) -> tuple[bytes, int]:
    header = bytearray(group[0][FRAME_HEADER_SIZE:][: _header_size(group[0][FRAME_HEADER_SIZE:])])
    header[_FLAGS] = group[-1][FRAME_HEADER_SIZE + _FLAGS]
    data = [frame[FRAME_HEADER_SIZE + len(header) :] for frame in group]
    return Frame(FrameType.IP, TCP, b"".join([header, *data])).encode(), len(data[0])
