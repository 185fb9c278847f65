"""The management service of an access point, whose EphIDs come from a real upstream MS."""

import pytest

from apnactl.control.aa import sanctions
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms.issuer import open_ephid
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.store.records import EphidInfo, Host, Revocation, Strike
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.control import (
    IssueRequest,
    Lifetime,
    Message,
    NoticeReason,
    Op,
    RetryReason,
    Status,
    decode_strikes,
)
from tests.support.isp import AID
from tests.support.memory import EPOCH

ONE_EPHID = IssueRequest(Kind.DATA, Lifetime.SHORT, [PrivateKeys.generate().public]).encode()
PROVIDER_FAILED = Status.TRY_LATER, bytes([RetryReason.PROVIDER])
OVER_QUOTA = Status.TRY_LATER, bytes([RetryReason.QUOTA])


def answer(client, op, body=b""):
    reply = client.ask(op, body)
    return reply.status, reply.body


def test_an_ephid_has_the_clients_keys_and_only_the_access_point_knows_whose_it_is(ap, isp):
    alice = ap.customer()
    (identity,) = alice.issue()
    assert identity.certificate.keys == identity.keys.public
    assert open_ephid(isp.store, identity.address.ephid).hid == ap.upstream.customer.hid
    info = ap.store.get(EphidInfo, identity.address.ephid)
    assert (info.hid, info.kind, info.via) == (alice.hid, Kind.DATA, ap.upstream.via)
    assert info.expires == identity.expires


def test_a_bare_ephid_is_certified_only_for_the_client_that_got_it(ap):
    alice, bob = ap.customer(), ap.customer("bob", "198.51.100.11")
    ephid = alice.ask(Op.ISSUE_BARE, b"\x02").body[-EPHID_SIZE:]
    keys = PrivateKeys.generate().public
    assert bob.ask(Op.CERTIFY, ephid + b"".join(keys)).status == Status.REFUSED
    certificate = Certificate.decode(alice.ask(Op.CERTIFY, ephid + b"".join(keys)).body)
    assert (certificate.address.ephid, certificate.kind) == (ephid, Kind.ONETIME)
    assert certificate.keys == keys


@pytest.mark.parametrize(
    ("op", "body", "status"),
    [
        (Op.ISSUE, ONE_EPHID[:-1], Status.MALFORMED),
        (Op.ISSUE, bytes([Kind.SERVICE]) + ONE_EPHID[1:], Status.REFUSED),
        (Op.ISSUE_BARE, b"\x00", Status.MALFORMED),
        (Op.CERTIFY, bytes(80), Status.REFUSED),
        (Op.REVOKE, bytes(EPHID_SIZE), Status.REFUSED),
        (Op.DESCRIPTOR, b"", Status.MALFORMED),
        (Op.DESCRIPTOR, (99).to_bytes(4), Status.REFUSED),
        (Op.STRIKES, b"", Status.MALFORMED),
        (99, b"", Status.UNKNOWN_OP),
    ],
    ids=lambda it: str(len(it)) if isinstance(it, bytes) else None,
)
def test_a_bad_request_gets_the_same_answer_as_from_an_as(ap, isp, op, body, status):
    assert answer(ap.customer(), op, body) == answer(isp.customer(), op, body) == (status, b"")


@pytest.mark.parametrize("op", sorted(set(Op) - {Op.RENEW}))
def test_every_request_but_a_renewal_is_put_off_while_the_upstream_is_down(ap, op):
    alice = ap.customer()
    ap.upstream.is_up = False
    assert answer(alice, op) == PROVIDER_FAILED


def test_the_upstreams_quota_is_not_reported_as_the_clients(ap, isp):
    isp.apply("quotas.ephids_at_once = 6")
    alice = ap.customer()
    assert len(alice.issue(count=6)) == 6
    assert answer(alice, Op.ISSUE, ONE_EPHID) == PROVIDER_FAILED


def test_all_kinds_of_ephid_count_against_the_clients_daily_quota(ap):
    ap.apply("quotas.relayed_ephids_per_day = 64")
    alice, bob = ap.customer(), ap.customer("bob", "198.51.100.11")
    assert alice.ask(Op.ISSUE_BARE, b"\x40").status == Status.DONE
    assert answer(alice, Op.ISSUE, ONE_EPHID) == OVER_QUOTA
    assert bob.ask(Op.ISSUE, ONE_EPHID).status == Status.DONE


def test_a_request_that_is_repeated_while_it_waits_is_forwarded_and_charged_once(ap):
    ap.apply("quotas.ephids_at_once = 6")
    alice = ap.customer()

    def ask_three_times():
        for _ in range(3):
            ap.ms.receive(alice.packet(Message(Op.ISSUE, 1, ap.now.unix, ONE_EPHID)), ap.now)

    ap.run(ask_three_times)
    assert (alice.read().status, ap.sent) == (Status.DONE, [])
    assert len(alice.issue(count=5)) == 5


def test_a_client_revokes_only_its_own_ephid_and_the_upstream_is_not_told(ap, isp):
    alice, bob = ap.customer(), ap.customer("bob", "198.51.100.11")
    ephid = alice.issue()[0].address.ephid
    assert bob.ask(Op.REVOKE, ephid).status == Status.REFUSED
    assert ap.table.revoked == set()
    assert alice.ask(Op.REVOKE, ephid).status == Status.DONE
    assert ap.table.revoked == {ephid}
    assert isp.store.count(Revocation) == 0


def test_the_cached_descriptor_is_given_when_it_cannot_be_fetched_again(ap, isp):
    alice, expected = ap.customer(), (Status.DONE, own_descriptor(isp.store).encoded)
    # More requests than the access point may forward at once.
    assert [answer(alice, Op.DESCRIPTOR, AID.to_bytes(4)) for _ in range(10)] == [expected] * 10


def test_a_client_is_told_its_own_strikes_and_not_those_of_the_access_point(ap, isp):
    alice = ap.customer()
    sanctions.strike(isp.store, "ap0", Strike(b"a" * EPHID_SIZE, 2, EPOCH))
    sanctions.strike(ap.store, "alice", Strike(b"b" * EPHID_SIZE, 3, EPOCH))
    listed = alice.ask(Op.STRIKES, bytes(EPHID_SIZE)).body
    assert decode_strikes(listed) == [(b"b" * EPHID_SIZE, 3)]


def test_the_access_points_own_notices_reach_the_client(ap):
    alice = ap.customer()
    ephid = alice.issue()[0].address.ephid
    ap.ms.announce_revocation(alice.hid, ephid.hex())
    ap.ms.request_bootstrap(ap.store.get(Host, alice.hid))
    assert [(it.reason, it.own_ephid) for it in ap.notices_for(alice)] == [
        (NoticeReason.REVOKED, ephid),
        (NoticeReason.BOOTSTRAP, alice.grant.lease.control_ephid),
    ]
