import pytest

from apnactl.control.peers import index as peer_index
from apnactl.control.peers.index import FIRST_RETRY, PeerIndex
from apnactl.store.records import Peer
from apnactl.store.store import Store
from tests.support.memory import EPOCH, Certifier

HOUR = 3600
DESCRIPTOR = Certifier(2).descriptor


@pytest.fixture
def index(isp):
    return PeerIndex(isp.store)


def pin(isp, index, aids, descriptor=DESCRIPTOR):
    isp.store.fill(Peer(aid, descriptor.encoded, int(isp.now.unix)) for aid in aids)
    while not index.catch_up(isp.now):
        pass


def due_after(isp, index, seconds, checks=10**6, retries=10**6):
    isp.time += seconds
    return index.pop_due(isp.now, checks, retries)


def test_peers_that_were_added_together_come_due_apart_and_once(isp, index):
    pin(isp, index, range(1000))
    assert due_after(isp, index, 4.4 * HOUR) == []
    rounds = [due_after(isp, index, 0.4 * HOUR) for _ in range(4)]
    assert max(map(len, rounds)) < 400
    assert sorted(aid for due in rounds for aid in due) == list(range(1000))


def test_an_idle_index_reads_no_peer_and_a_change_reads_one(isp, index, monkeypatch):
    pin(isp, index, range(1000))
    opened, real = [], Store._open
    monkeypatch.setattr(Store, "_open", lambda *it: opened.append(it[1]) or real(*it))
    assert index.catch_up(isp.now)
    assert (len(index), len(index.sample(3)), opened.count(Peer)) == (1000, 3, 0)
    pin(isp, index, [5])
    assert opened.count(Peer) == 1


def test_a_large_change_is_taken_in_by_slices(isp, index):
    isp.store.fill(Peer(aid, DESCRIPTOR.encoded) for aid in range(1000))
    assert (index.catch_up(isp.now), len(index)) == (False, peer_index._SLICE)


def test_silent_peers_are_asked_ever_more_rarely_and_take_no_turn_from_others(isp, index):
    pin(isp, index, [1, 2])
    silent = isp.store.get(Peer, 1)
    for doublings in range(3):
        index.retry(silent, isp.now)
        assert due_after(isp, index, 0.7 * (FIRST_RETRY << doublings)) == []
        assert due_after(isp, index, 0.3 * (FIRST_RETRY << doublings) + 1) == [1]
    index.retry(silent, isp.now)
    assert due_after(isp, index, 6 * HOUR, checks=1, retries=0) == [2]


def test_a_shorter_interval_applies_to_the_peers_that_are_known(isp, index):
    pin(isp, index, [1, 2])
    isp.apply('keys.refresh_peers = "1m"')
    index.catch_up(isp.now)
    assert sorted(due_after(isp, index, 60)) == [1, 2]


def test_the_counts_and_the_first_expiry_follow_removals(isp, index):
    sooner = Certifier(2, EPOCH - 5).descriptor
    assert index.first_expiry == 0
    pin(isp, index, [1, 2])
    isp.store.put(Peer(9, Certifier(2, EPOCH - 9).descriptor.encoded, proof="rpki"))
    pin(isp, index, [3], sooner)
    assert (index.first_expiry, +index.counts) == (sooner.not_after, {"pinned": 3, "rpki": 1})
    for aid in (1, 3):
        isp.store.delete(Peer, aid)
    index.catch_up(isp.now)
    assert (index.first_expiry, sorted(index.sample(5))) == (DESCRIPTOR.not_after, [2, 9])
    assert sorted(due_after(isp, index, 6 * HOUR)) == [2, 9]


def test_a_policy_that_is_about_something_else_reads_no_peer(isp, index, monkeypatch):
    pin(isp, index, [1, 2])
    isp.apply('keys.announce = "3d"', 'peers.forget_after = "9d"')
    asked, real = [], Store.get
    monkeypatch.setattr(Store, "get", lambda *it: asked.append(it[1]) or real(*it))
    assert index.catch_up(isp.now)
    assert Peer not in asked
