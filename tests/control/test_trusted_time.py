"""Nothing is lost to a wrong clock, and a right one is believed in the end."""

import pytest

from apnactl.base.clock import Now
from apnactl.control.aa import sanctions, tracing
from apnactl.control.housekeeping import TIDY_EVERY, Housekeeping
from apnactl.control.keys import ephid_keys
from apnactl.control.subscribers import hosts
from apnactl.control.trusted_time import TRUSTED_AFTER, TrustedClock
from apnactl.errors import UserError
from apnactl.store.records import Binding, Clock, Host, Standing, Strike
from tests.support.memory import EPOCH

DAY = 86400
WRONG = pytest.mark.parametrize("error", [3600, 200 * DAY, -3600, -200 * DAY])


def run_housekeeping(isp, confirmed=False):
    """As a daemon would that has just started."""
    housekeeping = Housekeeping(isp.provider)
    if confirmed:
        housekeeping.clock.confirm(isp.now, isp.now)
    for _ in range(TIDY_EVERY):
        isp.run(housekeeping.run_once, 0)


@WRONG
@pytest.mark.parametrize("has_known_time", [True, False])
def test_a_start_with_a_wrong_clock_loses_no_revocation_and_no_trace(s, error, has_known_time):
    ephid, hid = s.source.address.ephid, s.alice.hid
    s.send()
    hosts.retire(s.isp.store, hid, EPOCH)
    ephid_keys.rotate(s.isp.store, EPOCH)
    if has_known_time:
        run_housekeeping(s.isp)
    s.isp.time = error
    run_housekeeping(s.isp)
    s.isp.time = 60
    assert s.revoked == [ephid]
    assert tracing.trace(s.isp.store, ephid, s.isp.act).binding.subscriber == "alice"
    assert s.isp.store.count(Standing) == 1


@WRONG
def test_what_is_written_by_a_wrong_clock_is_kept_no_shorter(s, error):
    store, ephid, hid = s.isp.store, s.source.address.ephid, s.alice.hid
    s.send()
    run_housekeeping(s.isp)
    sanctions.strike(store, "alice", Strike(bytes(16), 2, EPOCH + error))
    ephid_keys.rotate(store, EPOCH + error)
    hosts.retire(store, hid, EPOCH + error)
    run_housekeeping(s.isp, confirmed=True)
    assert len(store.get(Standing, "alice").strikes) == 2
    assert store.get(Binding, hid).keep_until >= EPOCH + store.policy.retention
    assert tracing.trace(store, ephid, s.isp.act).binding.subscriber == "alice"


def test_a_host_keeps_its_hid_through_a_wrong_clock_and_a_new_one_can_be_traced_after_it(isp):
    alice = isp.customer()
    run_housekeeping(isp)
    isp.time = 200 * DAY
    isp.start()
    assert alice.bootstrap().hid_kept
    bob = isp.customer("bob", "198.51.100.11")
    isp.time = 60
    isp.start()
    assert bob.bootstrap().hid_kept
    ephid = bob.issue()[0].address.ephid
    assert tracing.trace(isp.store, ephid, isp.act).binding.subscriber == "bob"
    assert isp.store.get(Host, alice.hid)


def test_an_as_that_was_off_for_months_honours_retention_once_a_peer_agrees(s):
    s.send()
    hosts.retire(s.isp.store, hid := s.alice.hid, EPOCH)
    run_housekeeping(s.isp)
    s.isp.time = 200 * DAY
    with pytest.raises(UserError, match="past the retention"):
        tracing.trace(s.isp.store, s.source.address.ephid, s.isp.act)
    run_housekeeping(s.isp, confirmed=True)
    assert (s.isp.store.get(Binding, hid), s.revoked) == (None, [])
    assert s.isp.store.get(Clock).unix == EPOCH + 200 * DAY


def run(clock, start, seconds, error, **options):
    for second in range(start, start + seconds + 1, 30):
        clock.observe(Now(second, EPOCH + second + error), **options)
    return clock.certainly_past - EPOCH - start - seconds


def test_a_clock_is_trusted_after_a_steady_day_unless_a_peer_disputes_it():
    clock = TrustedClock(EPOCH, Now(0, EPOCH + DAY))
    assert (run(clock, 0, TRUSTED_AFTER - 30, DAY), clock.is_plausible) == (0, False)
    assert run(clock, TRUSTED_AFTER, 60, DAY, is_disputed=True) == 0
    assert run(clock, TRUSTED_AFTER + 60, TRUSTED_AFTER - 30, DAY) == 0  # the day starts anew
    assert (run(clock, 2 * TRUSTED_AFTER + 60, 30, DAY), clock.is_plausible) == (DAY, True)


def test_a_machine_never_trusts_its_clock_against_the_others_of_its_as(isp):
    run_housekeeping(isp)
    right, wrong = Housekeeping(isp.provider), Housekeeping(isp.provider)
    for second in range(0, TRUSTED_AFTER + 600, 60):
        for machine, error in ((wrong, 200 * DAY), (right, 0)):
            machine.clock.observe(Now(isp.now.monotonic + second, EPOCH + second + error))
            isp.run(machine.save_clock)
    assert max(wrong.clock.certainly_past, isp.store.get(Clock).unix) < EPOCH + 2 * DAY
    assert "+17280000 s off that of this AS's other machines" in wrong.clock.problems[0]
    assert right.clock.problems == []


def test_a_clock_that_is_behind_does_not_age_an_hid(isp):
    alice = isp.customer()
    run_housekeeping(isp)
    hosts.extend_lease(isp.store, alice.hid, bytes(16), EPOCH - 99 * DAY, EPOCH - 100 * DAY)
    assert {isp.store.get(kind, alice.hid).created for kind in (Host, Binding)} == {EPOCH}


def test_a_step_ends_the_trust_and_is_reported_until_it_is_undone():
    clock = TrustedClock(EPOCH, Now(0, EPOCH))
    clock.confirm(Now(0, EPOCH), Now(0, EPOCH))
    assert (run(clock, 30, 30, DAY), "stepped by +86400 s" in clock.problems[0]) == (0, True)
    clock.confirm(Now(0, EPOCH), Now(60, EPOCH + 60 + DAY))  # it was asked before the step
    assert not clock.is_confirmed
    assert (run(clock, 90, 30, 0), clock.problems) == (0, [])


def test_a_jump_of_both_clocks_is_not_taken_for_time_that_has_passed():
    clock = TrustedClock(EPOCH, Now(0, EPOCH))
    clock.confirm(Now(0, EPOCH), Now(0, EPOCH))
    clock.observe(Now(200 * DAY, EPOCH + 200 * DAY))
    assert clock.certainly_past <= EPOCH + 60


def test_a_clock_that_is_behind_what_has_come_is_named():
    assert "3600 s behind" in TrustedClock(EPOCH, Now(0, EPOCH - 3600)).problems[0]
