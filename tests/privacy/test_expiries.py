"""Hosts that call at one moment show the same expiry, whenever they fetched their EphIDs."""

import asyncio

import pytest

from apnactl.base.clock import Now
from apnactl.client.ephid_pool import CertifiedPool, pools_for
from apnactl.crypto.ephid import Kind
from apnactl.errors import UserError
from apnactl.policy import parse
from apnactl.wire.control import Lifetime, Op, RetryReason, Status
from tests.support.memory import EPOCH, Certifier


@pytest.fixture
def pool(host):
    made = pools_for(host.client, Lifetime.SHORT, per_packet=False, on_onetime_refill=None).data
    host.start(made.maintain())
    return made


def expiry_of_a_newcomer(host):
    return host.call(host.client.issue(Kind.DATA, Lifetime.SHORT))[0].certificate.expires


@pytest.mark.parametrize("pause", [7, 47, 133, 290, 610])
def test_a_host_shows_a_newcomers_expiry_however_seldom_it_calls(host, pool, pause):
    shown = set()
    for _ in range(max(400 // pause, 4)):
        host.advance(pause + 0.01)
        shown.add(expires := host.call(pool.acquire()).expires)
        assert expires == expiry_of_a_newcomer(host)
    assert len(shown) > 1


def test_an_idle_host_asks_for_nothing_when_the_expiry_changes(host, pool):
    host.advance(590)
    assert len(host.times_of(Op.ISSUE)) == 6


def test_one_batch_confirms_the_spares_for_the_rest_of_the_minute(host, pool):
    host.advance(301 - host.isp.now.unix % 300)
    host.call(pool.acquire())
    host.advance(60)
    before = len(host.times_of(Op.ISSUE))
    assert pool.take() is None
    host.advance(58)
    assert all(pool.take() for _ in range(5))
    assert len(host.times_of(Op.ISSUE)) == before + 1


def test_older_spares_serve_only_while_the_ms_is_out_of_service(host, pool):
    old = host.call(pool.acquire()).expires
    host.advance(310)
    host.ms_is_up = False
    assert host.call(pool.acquire()).expires == old
    host.ms_is_up = True
    host.advance(5)
    assert host.call(pool.acquire()).expires == expiry_of_a_newcomer(host) > old


def test_a_host_over_its_quota_does_not_fall_back_on_older_spares(host, pool):
    host.advance(310)
    host.answers[Op.ISSUE] = Status.TRY_LATER, bytes([RetryReason.QUOTA])
    with pytest.raises(UserError, match="over its quota"):
        host.call(pool.acquire())


@pytest.mark.parametrize(("short", "warns"), [("12m", False), ("100s", True)])
def test_a_policy_whose_expiries_change_between_minutes_gets_a_warning(short, warns):
    warnings = parse(f'lifetimes.short = "{short}"').warnings()
    assert any("when its host fetched it" in it for it in warnings) == warns


def test_a_pool_stops_fetching_when_each_batch_has_another_expiry():
    certifier, lifetimes = Certifier(1), iter(range(100, 120))

    async def fetch():
        return [certifier.identity(Kind.DATA, next(lifetimes))] * 6

    pool = CertifiedPool(lambda: Now(0, EPOCH), fetch, refill_at=30)
    asyncio.run(pool.refill())
    assert (len(pool), next(lifetimes)) == (6, 106)
