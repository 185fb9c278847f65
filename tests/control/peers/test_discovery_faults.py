"""What must not end, prolong or prevent the trust in a stranger."""

import time

import pytest

from apnactl.control.peers import discovery
from apnactl.control.peers.budgets import Trigger
from apnactl.store.engine import StoreError
from apnactl.store.records import BlockedAs, Peer
from apnactl.store.store import Store
from tests.support.strangers import ASN, HOLDER, SIGNED, Finder, Stranger

pytestmark = pytest.mark.system

HOUR = 3600


def test_a_renewed_proof_is_taken_before_the_old_one_expires(finder, unsigned):
    ends = int(time.time()) + 2 * HOUR
    unsigned.publish(unsigned.checklist(ends=ends))
    finder.find(unsigned)
    unsigned.publish(unsigned.checklist())
    finder.wait(ends - finder.isp.now.unix - 20)
    assert finder.store.get(Peer, unsigned.aid).proven_until > ends


def test_dns_cannot_bring_back_an_older_checklist_while_the_newer_holds(finder, rpki, unsigned):
    now = int(time.time())
    older = unsigned.checklist(starts=now - 100, ends=now + 7 * HOUR)
    newer = unsigned.publish(unsigned.checklist(starts=now - 10))
    finder.find(unsigned)
    unsigned.publish(older)
    assert finder.refresh(unsigned) == "rpki"
    assert finder.store.get(Peer, unsigned.aid).checklist == newer

    unsigned.publish(older := unsigned.checklist(starts=now - 100))
    rpki.revoke(HOLDER, newer)
    assert finder.refresh(unsigned) == "rpki"
    assert finder.store.get(Peer, unsigned.aid).checklist == older


def test_a_peer_cannot_put_off_its_check_by_keeping_a_look_up_under_way(finder, rpki, unsigned):
    checklist = unsigned.publish(unsigned.checklist())
    finder.find(unsigned)
    rpki.revoke(HOLDER, checklist)
    finder.isp.time += 24 * HOUR

    async def both():
        assert finder.discovery.look_up(unsigned.aid, Trigger.PACKET)
        await finder.refresher.every_second()

    finder.isp.run(both)
    assert finder.proof_of(unsigned) is None


def test_a_peer_is_checked_again_after_the_store_has_failed(finder, rpki, unsigned, monkeypatch):
    checklist = unsigned.publish(unsigned.checklist())
    finder.find(unsigned)
    rpki.revoke(HOLDER, checklist)
    get = Store.get

    def failing(store, kind, *key):
        if kind is Peer:
            raise StoreError("the disk has failed", "Replace it")
        return get(store, kind, *key)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "get", failing)
        finder.wait(6 * HOUR)
    assert finder.refresh(unsigned) is None


def test_refusals_use_up_nothing_that_an_admission_needs(isp, zones, rpki, signed, monkeypatch):
    monkeypatch.setattr(discovery, "CHANGES_PER_BLOCK", (1 / 600, 2))
    finder = Finder(isp, zones, rpki)
    signed.publish()
    finder.store.put(BlockedAs("asn", ASN))
    assert [finder.find(signed, Trigger.PACKET) for _ in range(3)] == [None] * 3
    finder.store.delete(BlockedAs, "asn", ASN)
    assert finder.find(signed) == "dnssec"
    for is_taken in (True, False):
        signed.serial += 1
        signed.publish()
        finder.find(signed)
        assert (finder.descriptor_of(signed) == signed.descriptor) == is_taken


@pytest.fixture
def full(isp, zones, rpki):
    """Returns a finder whose only place is taken by an idle peer."""
    finder = Finder(isp, zones, rpki, capacity=1)
    (idle := Stranger(zones, rpki, "192.0.2.2", SIGNED)).publish()
    assert finder.find(idle) == "dnssec"
    isp.time += HOUR
    return finder


def test_an_as_that_is_refused_evicts_nobody(full, signed):
    signed.publish()
    full.store.put(BlockedAs("asn", ASN))
    assert (full.find(signed, Trigger.INTRODUCTION), full.store.count(Peer)) == (None, 1)


def test_packets_in_a_strangers_name_do_not_keep_it_out_of_a_full_table(full, signed):
    signed.publish()
    for trigger in (Trigger.PACKET, Trigger.HOST):
        full.isp.run(full.discovery.look_up, signed.aid, trigger)
    assert full.proof_of(signed) == "dnssec"
