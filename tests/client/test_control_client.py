"""The control client's lease, requests and notices, and what the router link tells it."""

from itertools import pairwise

import pytest

from apnactl.client.control_client import BootstrapChange, RequestFailedError, RequestRefusedError
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError, UserError
from apnactl.wire.control import Lifetime, Notice, NoticeReason, Op, RetryReason, Status
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import Address, PacketType

PEER = Address(2, b"p" * 16)


def half_life(host):
    return (host.client.lease.expires - host.isp.now.unix) / 2


def packet(host, kind, age=0):
    return host.client.sender(bytes(16)).packet(kind, PEER, b"", host.isp.now.unix - age)


def test_the_lease_is_renewed_at_half_life(host):
    first, due = host.client.lease, half_life(host)
    host.advance(due - 1)
    assert host.sent == []
    host.advance(2)
    assert host.times_of(Op.RENEW) == [pytest.approx(due, abs=1)]
    assert host.client.lease.expires > first.expires
    assert (host.client.problem, host.bootstraps) == (None, [])


def test_a_renewal_that_is_put_off_backs_off_names_the_cause_and_recovers(host):
    host.answers[Op.RENEW] = Status.TRY_LATER, bytes([RetryReason.STORE])
    host.advance(half_life(host) + 60)
    pauses = [b - a for a, b in pairwise(host.times_of(Op.RENEW))]
    assert pauses[0] <= 1
    assert 4 <= min(pauses[3:]) <= max(pauses) <= 8
    assert "cannot write to its store" in host.client.problem
    host.answers.clear()
    host.advance(8)
    assert (host.client.problem, host.bootstraps) == (None, [])


def test_a_refused_renewal_leads_to_a_bootstrap(host):
    host.answers[Op.RENEW] = Status.REFUSED, b""
    host.advance(half_life(host) + 1)
    assert (host.changes, host.client.problem) == ([BootstrapChange.NOTHING], None)


def test_a_request_is_sent_three_times_and_then_the_client_bootstraps(host):
    host.ms_is_up = False
    with pytest.raises(UserError, match="management service does not answer"):
        host.call(host.client.ping())
    assert host.times_of(Op.DESCRIPTOR) == [0, 1, 2]
    assert len({message.id for _, message in host.sent}) == 1
    assert (host.bootstraps, host.changes) == ([3], [BootstrapChange.NOTHING])


def test_a_lost_request_is_answered_when_it_is_sent_again(host):
    host.ms_is_up = False
    issuing = host.start(host.client.issue(Kind.DATA, Lifetime.SHORT, 2))
    host.ms_is_up = True
    host.advance(1)
    assert (len(issuing.result()), host.bootstraps) == (2, [])


def test_bootstrapping_goes_on_until_the_registry_is_back(host):
    host.registry_is_up = False
    host.client.after_restore()
    host.advance(60)
    assert "is unreachable" in host.client.problem
    assert 3 < len(host.bootstraps) < 12
    assert host.changes == []
    host.registry_is_up = True
    host.advance(15)
    assert (host.client.problem, host.changes) == (None, [BootstrapChange.NOTHING])


def test_after_a_restore_nothing_is_sent_until_the_next_bootstrap(host):
    host.registry_is_up = False
    host.client.after_restore()
    host.client.send_ping()
    host.advance(1)
    assert host.sent == []
    host.registry_is_up = True
    host.advance(2)
    host.call(host.client.ping())
    assert len(host.sent) == 1


def test_a_bootstrap_reports_a_step_of_the_clock(host):
    host.link.clock_offset -= 3600
    host.client.after_restore()
    host.advance(0)
    assert host.changes == [BootstrapChange.CLOCK]
    assert host.client.now().unix == pytest.approx(host.isp.now.unix, abs=0.01)


def test_a_bootstrap_from_another_address_reports_a_new_hid(host):
    fingerprint = host.client.hid_fingerprint
    host.nat_address = "198.51.100.10"
    host.client.after_restore()
    host.advance(0)
    assert host.changes == [BootstrapChange.HID]
    assert host.client.hid_fingerprint != fingerprint


def test_try_later_names_its_cause_and_is_no_refusal(host):
    host.isp.apply("quotas = { ephids_per_second = 1, ephids_at_once = 6 }")
    host.call(host.client.issue(Kind.DATA, Lifetime.SHORT, 6))
    with pytest.raises(RequestFailedError, match="ISSUE: the subscriber is over its quota") as info:
        host.call(host.client.issue(Kind.DATA, Lifetime.SHORT, 6))
    assert not isinstance(info.value, RequestRefusedError)
    assert host.bootstraps == []


@pytest.mark.parametrize("body", [b"", b"junk"])
def test_a_reply_with_other_ephids_than_were_asked_for_is_an_error(host, body):
    host.answers[Op.ISSUE] = host.answers[Op.ISSUE_BARE] = Status.DONE, body
    for request in host.client.issue(Kind.DATA, Lifetime.SHORT), host.client.issue_bare():
        with pytest.raises(UserError, match="not those that were asked for"):
            host.call(request)


def test_every_copy_of_a_notice_is_acknowledged_but_only_one_is_passed_on(host):
    notice = Notice(NoticeReason.REVOKED, b"e" * 16, PEER)
    host.notify(notice, 7)
    host.notify(notice, 7)
    assert host.notices == [notice]
    assert [(it.op, it.id, it.is_reply) for _, it in host.sent] == [(Op.NOTICE, 7, True)] * 2


def test_a_notice_can_ask_for_a_bootstrap(host):
    host.notify(Notice(NoticeReason.BOOTSTRAP, bytes(16), PEER), 7)
    assert (host.notices, host.changes) == ([], [BootstrapChange.NOTHING])


def test_behind_a_nat_the_client_keeps_the_mapping_alive(newcomer):
    newcomer.nat_address = "198.51.100.10"
    host = newcomer.join()
    host.advance(61)
    assert host.times_of(Op.DESCRIPTOR) == [20, 40, 60]


def test_unanswered_handshakes_have_the_ms_pinged_once(host):
    host.link.transmit(packet(host, PacketType.INIT))
    host.advance(3)
    assert host.sent == []
    for _ in range(5):
        host.link.transmit(packet(host, PacketType.INIT))
    host.advance(10)
    assert (host.times_of(Op.DESCRIPTOR), host.bootstraps) == ([3], [])


@pytest.mark.parametrize(("age", "pings"), [(10, 0), (60, 1)])
def test_a_timestamp_far_from_our_clock_has_the_ms_pinged(host, age, pings):
    host.link.accept(host.tagged(packet(host, PacketType.DATA, age)))
    host.advance(5)
    assert len(host.sent) == pings


def test_a_packet_without_the_routers_tag_gets_no_reaction(host):
    with pytest.raises(ProtocolError, match="did not come through our router"):
        host.link.accept(GRE_HEADER + packet(host, PacketType.DATA, age=60))
    host.advance(5)
    assert host.sent == []
