import pytest

from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms import issuer, quotas
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.peers import trust
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.store.records import Host, Revocation
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Channel, Lease, Lifetime, Op, Status
from apnactl.wire.descriptor import verify_certificate
from tests.support.memory import EPOCH, Certifier


@pytest.fixture
def alice(isp):
    return isp.customer()


@pytest.mark.parametrize(
    ("kind", "lifetime", "seconds"),
    [
        (Kind.DATA, Lifetime.SHORT, 900),
        (Kind.SERVE, Lifetime.MEDIUM, 7200),
        (Kind.DATA, Lifetime.LONG, 86400),
        (Kind.RECEIVE, Lifetime.PUBLISHED, 604800),
    ],
)
def test_an_ephid_names_its_host_and_expires_on_a_five_minute_mark(
    isp, alice, kind, lifetime, seconds
):
    isp.time = 17
    for certificate, keys, _ in alice.issue(kind, lifetime, count=6):
        verify_certificate(certificate, {1: own_descriptor(isp.store)}.get, isp.now.unix)
        expires = EPOCH + seconds + 300
        assert certificate[::3] == (kind, expires)
        assert certificate.keys == keys.public
        assert open_ephid(isp.store, certificate.address.ephid) == (kind, alice.hid, expires)


def test_lifetimes_follow_the_policy(isp):
    isp.apply(
        "[lifetimes]",
        'short = "3s"',
        'medium = "5s"',
        'long = "7s"',
        'published = "40s"',
        'lease = "11s"',
        'rounding = "1s"',
    )
    alice = isp.customer()
    issued = [alice.issue(Kind.RECEIVE, lifetime)[0].certificate for lifetime in Lifetime]
    lease = alice.grant.lease
    assert [it.expires - EPOCH for it in (*issued, lease)] == [3, 5, 7, 40, 11]


def test_hosts_get_only_their_own_kinds(alice):
    for kind in (Kind.CONTROL, Kind.SERVICE, Kind.ONETIME):
        assert alice.issue(kind) == Status.REFUSED
    for kind in (Kind.DATA, Kind.SERVE):
        assert alice.issue(kind, Lifetime.PUBLISHED) == Status.REFUSED


def test_bad_requests_get_their_status(alice):
    assert alice.issue(count=0) == alice.issue(count=7) == Status.MALFORMED
    for op in (Op.ISSUE, Op.REVOKE, Op.DESCRIPTOR):
        assert alice.ask(op, b"x").status == Status.MALFORMED
    assert alice.ask(99).status == Status.UNKNOWN_OP


def test_only_a_live_control_ephid_with_its_key_is_answered(isp, alice):
    with pytest.raises(ProtocolError, match="not a live control EphID"):
        alice.ask(Op.RENEW, source=alice.issue()[0].address)
    true_channel, alice.channel = alice.channel, Channel(bytes(32), at_host=True)
    with pytest.raises(ProtocolError, match="not authentic"):
        alice.ask(Op.RENEW)
    alice.channel, isp.time = true_channel, 86400
    with pytest.raises(ProtocolError, match="not a live control EphID"):
        alice.ask(Op.RENEW)
    assert isp.sent == []


def test_quotas_belong_to_the_subscriber_and_not_to_the_hid(isp):
    isp.apply("quotas = { ephids_per_second = 2, ephids_at_once = 6, server_ephids_per_hour = 1 }")
    alice, bob = isp.customer(), isp.customer("bob", "198.51.100.11")
    assert (len(alice.issue(count=6)), len(alice.issue(Kind.SERVE))) == (6, 1)
    alice.bootstrap(wants_new_hid=True)
    assert alice.issue() == alice.issue(Kind.RECEIVE) == Status.TRY_LATER
    assert len(bob.issue()) == 1
    isp.time = 1
    assert (len(alice.issue(count=2)), alice.issue()) == (2, Status.TRY_LATER)


def test_renewal_extends_the_lease_of_the_same_hid(isp, alice):
    isp.time = 43200
    lease = Lease.decode(alice.ask(Op.RENEW).body)
    assert open_ephid(isp.store, lease.control_ephid) == (Kind.CONTROL, alice.hid, lease.expires)
    assert isp.store.get(Host, alice.hid).lease_end == lease.expires == EPOCH + 43200 + 86400


def test_a_host_revokes_only_its_own_ephids_and_only_so_many(isp):
    isp.apply("quotas.revocations_per_day = 4")
    alice, bob = isp.customer(), isp.customer("bob", "198.51.100.11")
    mine, also_mine, his = (it.issue()[0].address.ephid for it in (alice, alice, bob))
    statuses = [
        alice.ask(Op.REVOKE, body).status for body in (mine + his, bytes(16), mine, also_mine)
    ]
    assert statuses == [Status.REFUSED, Status.REFUSED, Status.DONE, Status.TRY_LATER]
    assert [(it.ephid, it.cause) for it in isp.store.scan(Revocation)] == [(mine, "host")]


def test_a_revocation_names_64_ephids_at_most_and_stores_none_that_has_expired(isp, alice):
    ephid = alice.issue()[0].address.ephid
    isp.time = 900
    statuses = [alice.ask(Op.REVOKE, ephid * count).status for count in (65, 64)]
    assert (statuses, isp.store.count(Revocation)) == ([Status.MALFORMED, Status.DONE], 0)


def test_certifying_spends_the_quota_of_revocations(isp):
    isp.apply("quotas.revocations_per_day = 1")
    alice = isp.customer()
    body = alice.ask(Op.ISSUE_BARE, b"\1").body[4:] + bytes(range(64))
    assert [alice.ask(Op.CERTIFY, body).status for _ in range(2)] == [Status.DONE, Status.TRY_LATER]


def test_a_lease_is_renewed_only_so_often(alice):
    statuses = [alice.ask(Op.RENEW).status for _ in range(quotas.RENEWALS.burst + 1)]
    assert statuses[-2:] == [Status.DONE, Status.TRY_LATER]


def test_descriptors_are_served_for_this_as_and_those_it_trusts(isp, alice):
    peer = Certifier(2).descriptor
    trust.trust(isp.store, peer, EPOCH)
    replies = [alice.ask(Op.DESCRIPTOR, aid.to_bytes(4)) for aid in (1, 2, 3)]
    assert [reply.body for reply in replies] == [
        own_descriptor(isp.store).encoded,
        peer.encoded,
        b"",
    ]
    assert replies[2].status == Status.REFUSED


def test_the_services_keep_their_ephids_over_a_restart_and_replace_them_at_half_life(isp):
    isp.time = 3.4 * 86400
    alice = isp.customer()
    isp.start()
    assert isp.services.identity("ms").certificate == alice.grant.lease.ms
    isp.time = 3.6 * 86400
    isp.run(isp.services.renew, isp.now.unix)
    assert Lease.decode(alice.ask(Op.RENEW).body).ms != alice.grant.lease.ms  # the old one answered


def test_no_iv_is_used_twice_by_restarted_issuers_or_those_of_other_machines(isp):
    ivs = []
    for _ in range(5):
        machines = [issuer.Issuer(isp.store, isp.has_room, address) for address in range(3)]
        ivs += [it.ephid(Kind.DATA, 1, 0)[8:12] for _ in range(11) for it in machines]
    assert len(set(ivs)) == len(ivs) == 165


def test_issuing_writes_nothing(isp, alice):
    revision = max(change.revision for change in isp.store.changes(0, []))
    isp.start()
    assert len(alice.issue(count=6)) == 6
    assert list(isp.store.changes(revision, [])) == []


def test_one_time_ephids_come_in_bulk_under_a_quota_of_their_own(isp):
    isp.apply("quotas.onetime_ephids_per_second = 100")
    alice = isp.customer()
    body = alice.ask(Op.ISSUE_BARE, bytes([64])).body
    opened = [open_ephid(isp.store, body[at : at + 16]) for at in range(4, len(body), 16)]
    assert opened == [(Kind.ONETIME, alice.hid, int.from_bytes(body[:4]))] * 64
    statuses = [alice.ask(Op.ISSUE_BARE, bytes([count])).status for count in (0, 65, 37, 36)]
    assert statuses == [Status.MALFORMED, Status.MALFORMED, Status.TRY_LATER, Status.DONE]
    assert len(alice.issue()) == 1


def test_only_its_holder_has_a_one_time_ephid_certified(isp, alice):
    bob, keys = isp.customer("bob", "198.51.100.11"), bytes(range(64))
    ephid = alice.ask(Op.ISSUE_BARE, b"\1").body[4:]
    certificate = Certificate.decode(alice.ask(Op.CERTIFY, ephid + keys).body)
    assert (certificate.address.ephid, b"".join(certificate.keys)) == (ephid, keys)
    lasting = alice.issue()[0].address.ephid
    assert bob.ask(Op.CERTIFY, ephid + keys).status == Status.REFUSED
    assert alice.ask(Op.CERTIFY, lasting + keys).status == Status.REFUSED


def test_even_a_clock_that_is_rolled_back_too_shows_nothing_of_two_hids(isp, monkeypatch):
    monkeypatch.setattr(issuer.time, "time", lambda: EPOCH)
    one, other = (issuer.Issuer(isp.store, bool).ephid(Kind.DATA, hid, EPOCH) for hid in (5, 6))
    assert one[8:12] == other[8:12]
    assert one[4:8] != other[4:8]  # the same expiry, under another keystream
    assert [open_ephid(isp.store, it).hid for it in (one, other)] == [5, 6]


def test_quotas_hold_for_a_host_that_goes_from_machine_to_machine(isp):
    isp.apply("quotas = { ephids_at_once = 6, ephids_per_second = 1, new_hids_per_day = 1 }")
    alice, first_ms = isp.customer(), isp.ms
    assert len(alice.issue(count=6)) == 6
    first_grant = alice.grant
    isp.start(address="169.254.0.2")
    assert alice.bootstrap(wants_new_hid=True) == Status.TRY_LATER
    assert alice.bootstrap().hid_kept
    assert alice.issue() == Status.TRY_LATER
    isp.time += 2
    assert (len(alice.issue(count=2)), alice.issue()) == (2, Status.TRY_LATER)
    alice.grant, isp.ms = first_grant, first_ms
    with pytest.raises(ProtocolError, match="another machine's MS"):
        alice.issue()
