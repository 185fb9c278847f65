import asyncio

import pytest

from apnactl.base.clock import Now
from apnactl.control.peers import skew
from apnactl.control.peers.skew import SkewMonitor
from apnactl.control.trusted_time import TrustedClock
from apnactl.errors import UserError
from tests.support.memory import EPOCH

SKEWED, OTHER = 1, 2


@pytest.mark.parametrize(("others_answer_until", "is_ours"), [(10**6, False), (5, True)])
def test_a_skew_is_ours_only_while_no_other_peer_agrees(monkeypatch, others_answer_until, is_ours):
    now = Now(0, EPOCH)
    monkeypatch.setattr(skew, "system_now", lambda: now)

    async def call(aid):
        if aid == SKEWED or now.monotonic > others_answer_until:
            raise UserError("it does not answer", "Try again")

    async def watch():
        nonlocal now
        monitor, seen = SkewMonitor(TrustedClock(EPOCH, now), lambda _: [SKEWED, OTHER], call), []
        for second in range(200):
            now = Now(second, EPOCH + second)
            if second >= 10:
                monitor.note_stale(SKEWED, 30, now)
            monitor.every_second(now)
            await asyncio.sleep(0)
            seen.append(bool(monitor.problems))
        return seen

    seen = asyncio.run(watch())
    assert set(seen[:10]) == {False}
    assert set(seen[15:]) == {is_ours}
