"""Frames, which are what a session encrypts."""

from collections.abc import Iterable
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from apnactl.errors import ProtocolError

_HEADER = Struct("!BBH")
FRAME_HEADER_SIZE = _HEADER.size
MAX_FRAME_SIZE = FRAME_HEADER_SIZE + 0xFFFF
ID_SIZE = 4  # of the id that begins a PING, PONG, REQUEST or REPLY


class FrameType(IntEnum):
    PADDING = 0
    IP = 1
    FRAG = 2
    PING = 3
    PONG = 4
    REQUEST = 5
    REPLY = 6
    NEW_CERT = 7
    TOKEN_KEY = 8
    EPHIDS = 9
    CLOSE = 10


class Frame(NamedTuple):
    type: int
    arg: int = 0
    body: bytes = b""

    def encode(self) -> bytes:
        return _HEADER.pack(self.type, self.arg, len(self.body)) + self.body


def encode_frames(frames: Iterable[Frame]) -> bytes:
    return b"".join(frame.encode() for frame in frames)


def decode_frames(data: bytes) -> list[Frame]:
    """Decodes a packet's frames up to its padding. One that overruns it voids them all."""
    frames = []
    offset = 0
    while offset < len(data) and data[offset] != FrameType.PADDING:
        start = offset + FRAME_HEADER_SIZE
        if start > len(data):
            raise ProtocolError("a frame's header overruns the packet")
        kind, arg, length = _HEADER.unpack_from(data, offset)
        offset = start + length
        if offset > len(data):
            raise ProtocolError("a frame overruns the packet")
        frames.append(Frame(kind, arg, data[start:offset]))
    return frames
