"""The small pieces, each against a plain model or its stated limit."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.base import limits
from apnactl.base.clock import has_passed, seconds_until
from apnactl.base.rate_limit import RateLimiter
from apnactl.crypto.ephid import Contents, EphidCipher, Kind
from apnactl.errors import ProtocolError
from apnactl.transport.fragments import Reassembler, split
from apnactl.transport.replay import ReplayWindow
from apnactl.wire.frames import Frame, FrameType

CIPHER = EphidCipher(bytes(32), slot=2)
LARGE = Frame(FrameType.IP, 17, bytes(2000))


def test_ivs_are_distinct_carry_their_slot_and_hide_their_order():
    ivs = CIPHER.ivs(range(200_000))
    assert len(set(ivs)) == len(ivs)  # random ones would have collided about 18 times
    assert {iv >> 30 for iv in ivs} == {2}
    assert 0.49 < sum(a < b for a, b in pairwise(ivs)) / len(ivs) < 0.51
    assert all(0.49 < sum(iv >> bit & 1 for iv in ivs) / len(ivs) < 0.51 for bit in range(30))
    assert CIPHER.ivs(range(1 << 30, (1 << 30) + 2)) == ivs[:2]


def test_a_counter_has_the_same_iv_in_every_version():
    ivs = [*CIPHER.ivs(range(2)), *CIPHER.ivs(range(32767, 32769))]
    assert ivs == [0xA83D8BFC, 0x966292CC, 0xADAF5CC9, 0x884017FA]


def test_no_bit_of_an_ephid_can_change():
    ephid = CIPHER.seal(Contents(Kind.DATA, 5, 1000), *CIPHER.ivs(range(1)))
    for bit in range(128):
        with pytest.raises(ProtocolError):
            CIPHER.open((int.from_bytes(ephid) ^ 1 << bit).to_bytes(16))


def test_times_compare_across_the_wrap():
    assert seconds_until(5, 2**32 - 5) == 10
    assert has_passed(2**32 - 5, 2**32 + 5)
    assert has_passed(100, 100)
    assert not has_passed(100, 99.9)


@given(st.lists(st.integers(0, 3) | st.integers(2045, 2051) | st.integers(0, 2**28)))
def test_replay_window_agrees_with_a_set(numbers):
    window, seen = ReplayWindow(), set()
    for n in numbers:
        fresh = n not in seen and n > max(seen, default=0) - 2048
        assert window.is_fresh(n) == fresh
        if fresh:
            window.record(n)
            seen.add(n)


def test_rate_limiter_refills_and_forgets_its_quietest_key():
    limiter = RateLimiter(rate=2, burst=3, max_keys=2)
    assert [limiter.take("a", 0) for _ in range(4)] == [True, True, True, False]
    assert [limiter.take("a", 0.5) for _ in range(2)] == [True, False]
    assert limiter.available("a", 100) == 3
    limiter.take("b", 0.5)
    limiter.take("c", 0.5)
    assert (limiter.available("a", 0.5), limiter.available("b", 0.5)) == (3, 2)


def test_rate_limiter_keeps_only_the_keys_that_it_still_holds_back():
    limiter = RateLimiter(rate=1, burst=3)
    for second in range(1000):
        limiter.take(second, second, count=3)
    assert len(limiter._buckets) == 3
    assert [limiter.available(key, 999) for key in range(996, 1000)] == [3, 2, 1, 0]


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
