"""How an access point passes its upstream's shutoffs and strikes on to the responsible client."""

import pytest

from apnactl.control.peers import trust
from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.store.records import BlockedPair, Revocation, Standing
from apnactl.wire.control import Notice, NoticeReason, Op, Status
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import Address, Packet, PacketType
from apnactl.wire.shutoff import ANY_EPHID, AaOp, ShutoffRequest
from tests.support.memory import EPOCH, Certifier

VICTIM = Address(2, b"v" * EPHID_SIZE)


@pytest.fixture
def alice(ap):
    return ap.customer()


def ephid_of(client, kind=Kind.DATA):
    return client.issue(kind)[0].address.ephid


def notify(ap, ephid, reason=NoticeReason.REVOKED, peer=VICTIM):
    notice = Notice(reason, ephid, peer)
    ap.run(ap.attribution.notice_received, ap.upstream, notice)
    return notice


def strike(ap, ephid):
    ap.run(ap.attribution.strike_received, ap.upstream, ephid, VICTIM.aid)


def strikes_of(ap, name):
    standing = ap.store.get(Standing, name)
    return [(it.ephid, it.aid) for it in standing.strikes] if standing else []


def test_a_victims_complaint_to_the_upstream_stops_and_strikes_the_client(ap, isp, alice):
    abroad, bob = Certifier(2), ap.customer("bob", "198.51.100.11")
    trust.trust(isp.store, abroad.descriptor, EPOCH)
    victim, (source,) = abroad.credential(Kind.SERVE), alice.issue()
    ephid, to = source.address.ephid, victim.certificate.address
    ephid_of(bob)
    isp.time += 10
    packet = source.sender.packet(PacketType.DATA, to, b"unwanted", ap.now.unix)
    ap.relay.from_client(GRE_HEADER + packet, (alice.address, 0))
    request = ShutoffRequest.sign(Packet.decode(ap.upstream.sent.pop()), *victim)

    assert isp.run(isp.aa.handle, AaOp.SHUTOFF, request.encode(), to, isp.now)[0] == Status.DONE
    ap.run(ap.upstream.deliver_control)

    revocation = ap.store.get(Revocation, ephid)
    assert (revocation.hid, revocation.cause, revocation.requester_aid) == (alice.hid, "shutoff", 2)
    assert ap.table.revoked == {ephid}
    assert ap.notices_for(alice) == [Notice(NoticeReason.REVOKED, ephid, to)]
    assert (strikes_of(ap, "alice"), strikes_of(ap, "bob")) == ([(ephid, 2)], [])


def test_repeated_notices_and_the_upstreams_strike_count_once_even_after_a_pardon(ap, alice):
    ephid = ephid_of(alice)
    notice = notify(ap, ephid)
    assert strikes_of(ap, "alice") == [(ephid, VICTIM.aid)]
    accounts.pardon(ap.store, "alice")
    notify(ap, ephid)
    strike(ap, ephid)
    assert (ap.notices_for(alice), strikes_of(ap, "alice")) == ([notice], [])


def test_a_strike_whose_notice_was_lost_revokes_the_ephid(ap, alice):
    ephid = ephid_of(alice)
    strike(ap, ephid)
    assert ap.table.revoked == {ephid}
    assert [it.peer for it in ap.notices_for(alice)] == [Address(VICTIM.aid, ANY_EPHID)]
    assert strikes_of(ap, "alice") == [(ephid, VICTIM.aid)]


def test_a_strike_for_an_expired_ephid_counts_but_revokes_nothing(ap, isp, alice):
    ephid = ephid_of(alice)
    isp.time += 3600
    strike(ap, ephid)
    assert (ap.table.revoked, strikes_of(ap, "alice")) == (set(), [(ephid, VICTIM.aid)])


def test_a_revocation_by_the_upstreams_operator_earns_no_strike(ap, alice):
    ephid = ephid_of(alice)
    notify(ap, ephid, peer=Address(0, ANY_EPHID))
    revocation = ap.store.get(Revocation, ephid)
    assert (revocation.cause, revocation.requester_aid) == ("operator", None)
    assert strikes_of(ap, "alice") == []


def test_a_server_is_blocked_for_one_peer_and_struck_only_on_the_upstreams_word(ap, alice):
    ephid = ephid_of(alice, Kind.SERVE)
    notice = notify(ap, ephid, NoticeReason.PAIR_BLOCKED)
    assert ap.store.get(BlockedPair, ephid, *VICTIM)
    assert (ap.notices_for(alice), strikes_of(ap, "alice")) == ([notice], [])
    strike(ap, ephid)
    assert (ap.table.revoked, strikes_of(ap, "alice")) == (set(), [(ephid, VICTIM.aid)])


def test_a_burst_of_shutoffs_of_one_time_ephids_earns_one_strike(ap, alice):
    reply = alice.ask(Op.ISSUE_BARE, b"\x02").body
    first, second = reply[4:-EPHID_SIZE], reply[-EPHID_SIZE:]
    notify(ap, first)
    notify(ap, second)
    assert ap.table.revoked == {first, second}
    assert strikes_of(ap, "alice") == [(first, VICTIM.aid)]


@pytest.mark.parametrize("revokes_first", [True, False])
def test_a_client_cannot_hide_a_shutoff_by_revoking_the_ephid_itself(ap, alice, revokes_first):
    ephid = ephid_of(alice)
    if revokes_first:
        alice.ask(Op.REVOKE, ephid)
    notify(ap, ephid)
    assert alice.ask(Op.REVOKE, ephid).status == Status.DONE
    assert ap.store.get(Revocation, ephid).cause == "shutoff"
    assert strikes_of(ap, "alice") == [(ephid, VICTIM.aid)]


def test_a_client_hears_of_the_shutoff_that_suspends_it_and_is_cut_off_at_once(ap, alice):
    ap.apply("sanctions = { report_after = 1, suspend_after = 1 }")
    notice = notify(ap, ephid_of(alice))
    assert (ap.notices_for(alice), ap.table.clients) == ([notice], {})


def test_an_icmp_notice_is_only_passed_on(ap, alice):
    notice = notify(ap, ephid_of(alice), NoticeReason.ICMP)
    assert ap.notices_for(alice) == [notice]
    assert (ap.table.revoked, strikes_of(ap, "alice")) == (set(), [])


def test_news_of_an_ephid_that_this_upstream_did_not_issue_is_ignored(ap, alice):
    ephid = ephid_of(alice)
    notify(ap, b"?" * EPHID_SIZE)
    strike(ap, b"?" * EPHID_SIZE)
    ap.upstream.via = b"another"
    notify(ap, ephid)
    assert (ap.sent, ap.table.revoked, strikes_of(ap, "alice")) == ([], set(), [])
