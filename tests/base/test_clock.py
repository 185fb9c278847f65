"""The 32-bit timestamps on the wire."""

from apnactl.base.clock import has_passed, seconds_until


def test_times_compare_across_the_wrap():
    assert seconds_until(5, 2**32 - 5) == 10
    assert has_passed(2**32 - 5, 2**32 + 5)
    assert has_passed(100, 100)
    assert not has_passed(100, 99.9)
