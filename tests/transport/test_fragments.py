"""Splitting frames and reassembling them, within the stated limits."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.base import limits
from apnactl.errors import ProtocolError
from apnactl.transport.fragments import Reassembler, split
from apnactl.wire.frames import Frame, FrameType

LARGE = Frame(FrameType.IP, 17, bytes(2000))


@given(st.integers(0, 0xFFFF), st.randoms())
def test_fragments_join_in_any_order(size, random):
    frame, reassembler = Frame(FrameType.IP, 17, random.randbytes(1) * size), Reassembler()
    pieces = split(frame, 1)
    random.shuffle(pieces)
    *early, last = (reassembler.add("s", piece, 0) for piece in pieces)
    assert (any(early), last) == (False, frame)


def test_fragments_do_not_join_across_sessions_or_after_five_seconds():
    first, second = split(LARGE, 1)
    reassembler = Reassembler()
    reassembler.add("s", first, 0)
    assert reassembler.add("other", second, 0) is None
    assert reassembler.add("s", second, 5) is None


def test_partial_frames_are_bounded():
    (first, second), reassembler = split(LARGE, 1), Reassembler()
    for session in range(limits.MAX_PARTIAL_FRAMES + 1):
        reassembler.add(session, first, 0)
    assert reassembler.add(1, second, 0) == LARGE
    assert reassembler.add(0, second, 0) is None


def test_one_session_cannot_flush_anothers_fragments():
    (first, second), reassembler = split(LARGE, 1), Reassembler()
    reassembler.add("honest", first, 0)
    for frame_id in range(2 * limits.MAX_PARTIAL_FRAMES):
        reassembler.add("flooder", split(LARGE, frame_id)[0], 0)
    assert reassembler.add("honest", second, 0) == LARGE


def test_a_fragment_may_not_hold_a_fragment():
    (nested,) = split(split(Frame(FrameType.IP), 1)[0], 2)
    with pytest.raises(ProtocolError, match="holds a fragment"):
        Reassembler().add("s", nested, 0)
