"""Pools of EphIDs that a real MS fills."""

import pytest

from apnactl.client.ephid_pool import pools_for
from apnactl.errors import UserError
from apnactl.wire.control import Lifetime, Op, RetryReason, Status

OVER_QUOTA = Status.TRY_LATER, bytes([RetryReason.QUOTA])


def pools_of(host, per_packet=False, on_refill=lambda: None):
    return pools_for(
        host.client, Lifetime.SHORT, per_packet=per_packet, on_onetime_refill=on_refill
    )


@pytest.fixture
def pool(host):
    made = pools_of(host).data
    host.start(made.maintain())
    return made


def filled(host):
    """Returns a full pool, and the addresses in it in the order of their issue."""
    pool, issued, issue = pools_of(host).data, [], host.client.issue

    async def recording(*arguments):
        credentials = await issue(*arguments)
        issued.extend(it.certificate.address for it in credentials)
        return credentials

    host.client.issue = recording
    host.call(pool.refill())
    return pool, issued


def drain(pool):
    return list(iter(pool.take, None))


def test_it_refills_only_when_it_runs_low(host, pool):
    assert len(pool) == 36
    for _ in range(5):
        pool.take()
    host.advance(1)
    assert len(pool) == 31
    pool.take()
    host.advance(0)
    assert len(pool) == 36


def test_each_ephid_is_given_out_once_and_not_in_the_order_of_issue(host):
    pool, issued = filled(host)
    taken = [it.address for it in drain(pool)]
    assert sorted(taken) == sorted(issued)
    assert taken not in (issued, issued[::-1])


def test_spares_are_replaced_after_two_thirds_of_their_life(host, pool):
    expires = pool.take().expires
    life = expires - host.isp.now.unix
    host.advance(life * 2 / 3 - 2)
    assert len(host.times_of(Op.ISSUE)) == 6
    host.advance(4)
    assert len(pool) == 36
    assert all(spare.expires > expires for spare in drain(pool))


def test_a_waiting_flow_gets_an_ephid_as_soon_as_the_ms_issues_again(host, pool):
    host.answers[Op.ISSUE] = OVER_QUOTA
    pool.discard()
    waiting = host.start(pool.acquire())
    host.advance(5)
    assert not waiting.done()
    assert "over its quota" in pool.problem
    host.answers.clear()
    host.advance(1)
    assert waiting.result().expires > host.isp.now.unix
    assert pool.problem is None


def test_waiting_ends_after_ten_seconds_with_the_cause_and_few_requests(host, pool):
    host.answers[Op.ISSUE] = OVER_QUOTA
    pool.discard()
    with pytest.raises(UserError, match=r"within 10 s: .* over its quota"):
        host.call(pool.acquire())
    assert host.isp.time == 10
    assert len(host.times_of(Op.ISSUE)) - 6 < 30


def test_a_discarded_ephid_is_never_given_out(host):
    pool, (revoked, *_) = filled(host)
    pool.discard(revoked.ephid)
    left = [it.address for it in drain(pool)]
    assert (len(left), revoked in left) == (35, False)


def test_only_per_packet_hosts_fetch_one_time_ephids_and_hear_of_each_refill(host):
    assert pools_of(host).onetime is None
    sizes = []
    pools = pools_of(host, per_packet=True, on_refill=lambda: sizes.append(len(pools.onetime)))
    host.call(pools.onetime.refill())
    assert sizes == list(range(64, 1025, 64))
