"""What every engine does alike."""

import io
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from apnactl.control.audit import Act
from apnactl.control.subscribers import imports
from apnactl.lab.waiting import eventually
from apnactl.store import backup
from apnactl.store.records import Change, IvCounter, Peer, RestingHid, Subscriber
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import MAX_BATCH, Store
from tests.support.backups import read_backup
from tests.support.etcd import KEY

followed = pytest.mark.parametrize("connect", ["sqlite", "etcd"], indirect=True)


@pytest.fixture(params=["sqlite", "etcd", "etcd without a replica"])
def connect(request, tmp_path, site):
    """Opens the store as one more process would."""
    if request.param == "sqlite":
        SqliteEngine.create(tmp_path / "db").close()
        return lambda: Store(SqliteEngine(tmp_path / "db"), KEY)
    return lambda: site.store(replicated=request.param == "etcd")


@pytest.fixture
def store(connect):
    with closing(connect()) as opened:
        yield opened


@pytest.fixture
def other(connect):
    with closing(connect()) as opened:
        yield opened


def events(store, after=0):
    return [event for event in store.changes(after, [Peer]) if event.record]


def latest(store):
    return max(event.revision for event in store.changes(0, []))


def test_a_transaction_is_all_or_nothing(store, other):
    def fail_halfway():
        with store.transaction():
            store.put(Peer(2, b"new"))
            store.delete(Peer, 1)
            raise KeyboardInterrupt

    store.put(Peer(1, b"old"))
    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert not store.in_transaction
    with other.transaction():
        assert list(other.scan(Peer)) == list(store.scan(Peer)) == [Peer(1, b"old")]


def test_a_transaction_reads_its_own_writes_and_nobody_else_does(store, other):
    store.put(Peer(1, b"a"), Peer(3, b"c"), Peer(5, b"e"))
    wanted = [Peer(2, b"b"), Peer(3, b"new"), Peer(5, b"e")]
    with store.transaction():
        store.put(Peer(3, b"new"), Peer(2, b"b"), Peer(4, b"d"), IvCounter(0, 0))
        for aid in (1, 4, 9):
            store.delete(Peer, aid)
        assert store.in_transaction
        assert (store.get(Peer, 1), store.get(Peer, 2)) == (None, Peer(2, b"b"))
        assert (list(store.scan(Peer)), store.count(Peer)) == (wanted, 3)
        assert other.get(Peer, 2) is None
    assert list(store.scan(Peer)) == wanted
    other.refresh()
    assert list(other.scan(Peer)) == wanted


def test_writers_lose_no_update(store, connect):
    def count_up(_):
        with closing(connect()) as own:
            for _ in range(20):
                with own.transaction():
                    own.put(IvCounter(0, own.require(IvCounter, 0).next + 1))

    store.put(IvCounter(0, 0))
    with ThreadPoolExecutor() as pool:
        list(pool.map(count_up, range(3)))
    store.refresh()
    assert store.get(IvCounter, 0).next == 60


def test_a_snapshot_sees_one_moment_and_holds_up_no_writer(store, other):
    store.put(Peer(1, b"old"))
    with store.snapshot():
        assert store.count(Peer) == 1
        other.put(Peer(1, b"new"), Peer(2, b"new"))
        store.refresh()
        assert list(store.scan(Peer)) == [store.get(Peer, 1)] == [Peer(1, b"old")]
    assert store.count(Peer) == 2


def test_a_prefix_selects_whole_fields(store):
    store.put(Peer(1, b"a"), Peer(10, b"b"))
    assert list(store.scan(Peer, Peer.key_for(1))) == [Peer(1, b"a")]
    assert store.count(Peer, Peer.key_for(1)) == 1
    assert store.size > 0


def test_records_go_when_their_time_is_up_unless_they_were_renewed(store, other):
    store.put(RestingHid(1, 100), RestingHid(2, 100), RestingHid(3, 101), Peer(1, b""))
    other.put(RestingHid(2, 200))
    for each in (store, other):
        each.tidy(100, 0)
    assert [it.hid for it in store.scan(RestingHid)] == [2, 3]
    assert store.count(Peer) == 1


def test_an_import_of_many_batches_is_applied(store):
    names = [f"{n:064}" for n in range(store.max_batch + 1)]
    changes = [Change(name, None, True, True, name[-32:].encode()) for name in names]
    imports.commit(store, changes, "a file", Act("root", "r" * 1000, 1000))
    assert list(imports.apply_pending(store, 1000)) == [store.max_batch, 1]
    assert sorted(it.name for it in store.scan(Subscriber) if it.suspended) == names


def test_a_backup_restores_into_it_and_is_taken_from_it(store, tmp_path):
    records = [Peer(n, bytes(100_000 if n < 40 else 9)) for n in range(MAX_BATCH + 50)]
    store.fill(records)
    backup.write(file := io.BytesIO(), store, backup.Contents(0, "", None))
    (path := tmp_path / "backup").write_bytes(file.getvalue())
    assert set(read_backup(path)[1]) == set(records)


@followed
def test_a_follower_sees_the_latest_state_of_what_changed_in_order(store):
    store.put(Peer(1, b"a"), Peer(2, b"b"), Peer(10, b"c"))
    seen = latest(store)
    store.delete(Peer, 2)
    store.put(Peer(1, b"x"), IvCounter(0, 0), Peer(3, b"z"), Peer(1, b"y"))
    assert [event[1:] for event in events(store, seen)] == [
        (Peer(2, b"b"), True),
        (Peer(3, b"z"), False),
        (Peer(1, b"y"), False),
    ]


@followed
def test_a_follower_can_stop_after_any_record(store):
    store.put(*(Peer(n, b"") for n in range(MAX_BATCH + 5)))
    first, *rest = events(store)
    assert len(rest) == MAX_BATCH + 4
    assert events(store, first.revision) == rest


@followed
def test_other_kinds_only_move_the_revision_on(store):
    store.put(IvCounter(0, 0), IvCounter(1, 0))
    ((revision, record, _),) = store.changes(0, [Peer])
    assert record is None
    assert list(store.changes(revision, [Peer, IvCounter])) == []


@followed
def test_a_deletion_is_kept_until_it_was_followed_and_its_revision_is_not_reused(store):
    store.put(Peer(1, b"a"))
    store.delete(Peer, 1)
    (deletion,) = events(store)
    store.tidy(0, deletion.revision - 1)
    assert events(store) == [deletion]
    store.tidy(0, deletion.revision)
    assert events(store) == []
    store.put(Peer(2, b"b"))
    assert [event.revision > deletion.revision for event in events(store)] == [True]


@followed
def test_a_lone_router_waits_for_nobody(store):
    before = time.monotonic()
    assert store.followers.announce("r1", 0, 5) >= before + 5
    store.put(Peer(1, b"a"))
    assert set(store.followers.live()) <= {"r1"}
    assert store.in_touch_at >= before


def test_cached_reads_see_what_others_committed_before_them(store, other):
    def read():
        store.refresh()
        with store.cached():
            return store.get(Peer, 1)

    for peer in (Peer(1, b"a"), Peer(1, b"b")):
        assert read() != peer
        other.put(peer)
        assert read() == peer
    other.delete(Peer, 1)
    other.tidy(0, followed_up_to=1 << 40)  # which leaves no trace of the deletion
    assert read() is None


def test_cached_reads_see_our_own_writes_and_nothing_that_was_rolled_back(store):
    def abandon():
        with store.transaction():
            store.put(RestingHid(1, 9))
            assert store.get(RestingHid, 1).until == 9
            raise KeyError

    with store.cached():
        for end in (lambda: store.delete(RestingHid, 1), lambda: store.tidy(6, 0)):
            store.put(RestingHid(1, 5))
            with pytest.raises(KeyError):
                abandon()
            assert store.get(RestingHid, 1).until == 5
            end()
            assert store.get(RestingHid, 1) is None


@followed
def test_a_follower_reads_nothing_older_than_the_change_that_it_was_given(store, other):
    with store.cached():
        assert store.get(Peer, 1) is None
        other.put(Peer(1, b"a"))
        eventually(lambda: events(store))
        assert store.get(Peer, 1) == Peer(1, b"a")


def test_a_refresh_empties_the_cache(store, other):
    with store.cached():
        assert store.get(Peer, 1) is None
        other.put(Peer(1, b"a"))
        store.refresh()
        assert store.get(Peer, 1) == Peer(1, b"a")


def test_a_transaction_reads_bypassing_cache(store, other):
    store.put(IvCounter(0, 0))
    with store.cached():
        assert store.get(IvCounter, 0).next == 0
        other.put(IvCounter(0, 8))
        with store.transaction():
            assert store.get(IvCounter, 0).next == 8


@followed
def test_the_cache_saves_reads_and_is_bounded(store, monkeypatch):
    monkeypatch.setattr("apnactl.store.cache.MAX_CACHED", 4)
    store.put(*(Peer(aid, b"") for aid in range(5)))
    with store.cached():
        first = store.get(Peer, 0)
        assert store.get(Peer, 0) is first
        for aid in range(5):
            store.get(Peer, aid)
        assert store.get(Peer, 0) is not first
