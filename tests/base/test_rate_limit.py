"""The rate limiter and the memory that it uses."""

from apnactl.base.rate_limit import RateLimiter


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
