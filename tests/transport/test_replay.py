"""The replay window, against a plain set."""

from hypothesis import given
from hypothesis import strategies as st

from apnactl.transport.replay import ReplayWindow


@given(st.lists(st.integers(0, 3) | st.integers(2045, 2051) | st.integers(0, 2**28)))
def test_replay_window_agrees_with_a_set(numbers):
    window, seen = ReplayWindow(), set()
    for n in numbers:
        fresh = n not in seen and n > max(seen, default=0) - 2048
        assert window.is_fresh(n) == fresh
        if fresh:
            window.record(n)
            seen.add(n)
