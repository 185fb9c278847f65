"""Splitting a frame that does not fit in a packet into FRAG frames, and joining them again."""

from collections.abc import Hashable
from struct import Struct
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.limits import FRAGMENT_SIZE
from apnactl.base.reader import Reader
from apnactl.base.ttl_cache import TtlCache
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.drops import NO_OBSERVERS, NoteDrops
from apnactl.wire.frames import FRAME_HEADER_SIZE, MAX_FRAME_SIZE, Frame, FrameType, decode_frames

_HEADER = Struct("!IBB")
_MAX_PIECES = -(-MAX_FRAME_SIZE // FRAGMENT_SIZE)


def split(frame: Frame, frame_id: int) -> list[Frame]:
    data = frame.encode()
    pieces = [data[start : start + FRAGMENT_SIZE] for start in range(0, len(data), FRAGMENT_SIZE)]
    return [
        Frame(FrameType.FRAG, 0, _HEADER.pack(frame_id, index, len(pieces)) + piece)
        for index, piece in enumerate(pieces)
    ]


class _Partial(NamedTuple):
    id: int
    total: int
    pieces: dict[int, bytes]


class Reassembler:
    """Collects the fragments of all sessions, within fixed limits of memory and time."""

    def __init__(self, note_drops: NoteDrops = NO_OBSERVERS.ingress) -> None:
        def lose(partial: _Partial) -> None:
            note_drops(Drop.LOST_FRAGMENT, "the rest of a frame did not come", len(partial.pieces))

        self.partial: TtlCache[_Partial] = TtlCache(
            limits.MAX_PARTIAL_FRAMES, limits.REASSEMBLY_TIMEOUT, lose
        )

    def add(
        self, session: Hashable, fragment: Frame, monotonic: float, aid: int = 0
    ) -> Frame | None:
        """Stores a fragment, and returns the whole frame if no other fragment is missing."""
        reader = Reader(fragment.body, "fragment")
        frame_id, index, count = reader.unpack(_HEADER)
        if not index < count <= _MAX_PIECES or reader.remaining > FRAGMENT_SIZE:
            raise ProtocolError(f"fragment {index} of {count} is out of range or too long")

        # A session has a fixed number of keys, so it can evict only its own partial frames.
        key = (session, frame_id % limits.MAX_PARTIAL_FRAMES_PER_SESSION)
        partial = self.partial.get(key, monotonic)
        if partial is None or (partial.id, partial.total) != (frame_id, count):
            partial = self.partial.add(key, _Partial(frame_id, count, {}), monotonic, aid)
        pieces = partial.pieces
        pieces[index] = reader.rest()
        if len(pieces) < count:
            return None
        self.partial.discard(key)
        return _one_frame(b"".join(pieces[index] for index in range(count)))


def _one_frame(data: bytes) -> Frame:
    frames = decode_frames(data)
    if not frames or FRAME_HEADER_SIZE + len(frames[0].body) != len(data):
        raise ProtocolError("the fragments do not make exactly one frame")
    if frames[0].type == FrameType.FRAG:
        raise ProtocolError("a fragment holds a fragment")
    return frames[0]
