"""How an access point leases to its clients, and shares them among its upstreams."""

from contextlib import closing

import pytest

from apnactl.control.answers import TryLaterError
from apnactl.control.ap_provider import EARLIER_LEASES
from apnactl.crypto.ephid import Kind
from apnactl.store.records import EphidInfo, Host
from apnactl.wire.control import Lease, Op, RetryReason, Status
from tests.support.access_point import ADDRESS, AccessPoint
from tests.support.isp import AID, Customer


@pytest.fixture
def ap(tmp_path, isp):
    with closing(AccessPoint(tmp_path, isp, upstreams=2)) as made:
        yield made


def host_of(client):
    return client.isp.store.get(Host, client.hid)


def upstream_of(client):
    return client.isp.provider.upstream_of(host_of(client))


def test_a_client_gets_the_upstreams_services_and_the_access_point_as_its_router(ap):
    alice = ap.customer()
    ours, hers = upstream_of(alice).customer.grant, alice.grant
    assert (hers.aid, hers.router, hers.max_packet) == (AID, ADDRESS, ours.max_packet)
    assert (hers.lease.ms, hers.lease.dns) == (ours.lease.ms, ours.lease.dns)
    assert hers.k_ha != ours.k_ha
    assert hers.lease.control_ephid != ours.lease.control_ephid


def test_new_clients_are_spread_over_the_upstreams_that_are_up(ap):
    def admit(*numbers):
        return {upstream_of(ap.customer(f"c{n}", f"198.51.100.{n}")) for n in numbers}

    assert admit(1, 2) == set(ap.upstreams)
    ap.upstreams[0].is_up = False
    assert admit(3, 4) == {ap.upstreams[1]}


def test_a_new_client_is_told_to_try_later_while_no_upstream_is_up(ap):
    for upstream in ap.upstreams:
        upstream.is_up = False
    alice = Customer(ap)
    assert alice.bootstrap(ap.invite("alice")) == Status.TRY_LATER
    assert alice.side.detail == bytes([RetryReason.PROVIDER])


def test_a_client_of_a_failed_upstream_must_bootstrap_and_keeps_its_hid(ap):
    alice = ap.customer()
    failed = upstream_of(alice)
    failed.is_up = False
    assert ap.provider.must_move(host_of(alice))
    assert alice.ask(Op.RENEW).status == Status.REFUSED
    assert alice.bootstrap().hid_kept
    assert upstream_of(alice) is not failed
    assert not ap.provider.must_move(host_of(alice))


def test_a_client_can_renew_while_all_upstreams_are_down(ap):
    alice = ap.customer()
    for upstream in ap.upstreams:
        upstream.is_up = False
    assert not ap.provider.must_move(host_of(alice))
    assert alice.ask(Op.RENEW).status == Status.DONE


def test_a_client_gets_a_new_hid_when_the_access_point_has_lost_its_own(ap):
    alice = ap.customer()
    upstream = upstream_of(alice)
    upstream.customer.bootstrap(wants_new_hid=True)
    upstream.connect()
    assert upstream_of(alice) is None
    assert not alice.bootstrap().hid_kept


def test_only_the_latest_control_ephids_of_a_client_are_kept(ap):
    alice = ap.customer()
    ephids = []
    for _ in range(EARLIER_LEASES + 3):
        lease = Lease.decode(alice.ask(Op.RENEW).body)
        alice.grant = alice.grant._replace(lease=lease)
        ephids.append(lease.control_ephid)
    assert {it.ephid for it in ap.store.scan(EphidInfo)} == set(ephids[-EARLIER_LEASES - 1 :])


def test_an_ephid_that_an_upstream_issues_twice_stays_with_its_first_client(ap):
    alice, bob = ap.customer(), ap.customer("bob", "198.51.100.11")
    (identity,) = alice.issue()
    again = [(identity.address.ephid, Kind.DATA, identity.expires)]
    with pytest.raises(TryLaterError):
        ap.run(ap.provider.record_ephids, host_of(bob), upstream_of(bob), again)
    assert ap.store.get(EphidInfo, identity.address.ephid).hid == alice.hid
