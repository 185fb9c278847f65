"""What only many machines need, and what etcd alone gives away."""

import sys
import threading
import time

import pytest
from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.lab.etcd import EtcdCluster
from apnactl.lab.waiting import eventually
from apnactl.store.etcd import lock
from apnactl.store.etcd.client import under
from apnactl.store.followers import Announcement
from apnactl.store.records import Host, Peer, RestingHid, Subscriber
from apnactl.store.store import Store
from tests.support.etcd import KEY


def follow(store, name, ttl=30):
    store.refresh()
    revision = max(event.revision for event in store.changes(0, []))
    return store.followers.announce(name, revision, ttl)


def have_followed(writer):
    live = writer.followers.live()
    return {name: it.position >= writer.followers.position for name, it in live.items()}


def test_a_daemon_hears_of_changes_and_stays_in_touch(site):
    daemon, heard = site.store(), threading.Event()
    daemon.on_change(heard.set)
    site.store(replicated=False).put(Peer(1, b"a"))
    assert heard.wait(15)
    assert daemon.get(Peer, 1)
    now = time.monotonic()
    eventually(lambda: daemon.in_touch_at > now)


@pytest.mark.parametrize("replicated", [True, False])
def test_a_change_is_followed_once_every_live_router_has_announced_it(site, replicated):
    writer, one, two = site.store(replicated=replicated), site.store(), site.store()
    follow(one, "one")
    follow(two, "two")
    writer.put(Peer(1, b"a"))
    follow(one, "one")
    assert have_followed(writer) == {"one": True, "two": False}
    follow(two, "two")
    assert have_followed(writer) == {"one": True, "two": True}


def test_half_a_transaction_does_not_count_as_followed(site):
    store = site.store()
    store.put(Peer(1, b"a"), Peer(2, b"b"))
    store.followers.announce("one", next(store.changes(0, [Peer])).revision, 30)
    assert have_followed(store) == {"one": False}


def test_a_silent_router_is_waited_for_as_long_as_it_was_told_and_can_come_back(site):
    writer, router = site.store(), site.store()
    live_until = follow(router, "one", ttl=1)
    writer.put(Peer(1, b"a"))
    eventually(lambda: not writer.followers.live())
    assert time.monotonic() >= live_until
    asked = time.monotonic()
    assert follow(router, "one", ttl=1) >= asked + 1
    assert have_followed(writer) == {"one": True}


def test_a_writer_that_was_taken_for_dead_writes_nothing(site, monkeypatch):
    monkeypatch.setattr(lock, "LONGEST_TURN", 0)
    slow, other = site.store(), site.store()

    def overstay():
        with slow.transaction():
            slow.put(Peer(1, b"stale"))
            other.put(Peer(1, b"fresh"))

    with pytest.raises(UserError, match="lost its turn"):
        overstay()
    slow.put(Peer(2, b""))
    assert slow.get(Peer, 1) == Peer(1, b"fresh")


def test_a_writer_does_not_wait_for_ever(site, monkeypatch):
    monkeypatch.setattr(lock, "LONGEST_WAIT", 0.05)
    first, second = site.store(), site.store()
    with first.transaction(), pytest.raises(UserError, match="busy"):
        second.put(Peer(1, b""))
    first.put(Peer(1, b""))


def test_a_commit_that_is_sent_twice_counts_once_and_succeeds(site, monkeypatch):
    engine, other = site.engine(), site.store()
    send = engine._client.call

    def twice(name, fields, **options):
        if "compare" in fields:
            send(name, fields, **options)
            other.put(Peer(1, b"later"))
        return send(name, fields, **options)

    monkeypatch.setattr(engine._client, "call", twice)
    (store := Store(engine, KEY)).put(Peer(1, b"first"), Peer(2, b""))
    store.refresh()
    assert list(store.scan(Peer)) == [Peer(1, b"later"), Peer(2, b"")]


def test_a_transaction_inside_a_scan_reads_the_present(site):
    store, other = site.store(), site.store()
    store.put(Peer(1, b"old"), Peer(2, b"old"), Peer(3, b"old"))
    for peer in store.scan(Peer):
        other.put(Peer(peer.aid, b"new"))
        with store.transaction():
            assert store.get(Peer, peer.aid).descriptor == b"new"


def test_clearing_leaves_another_prefix_alone(site):
    engine, neighbour = site.engine(), site.store(prefix=site.settings.prefix[:-1] + "2/")
    assert engine.is_empty
    for store in (neighbour, own := Store(engine, KEY)):
        store.put(Peer(1, b""))
    assert not engine.is_empty
    engine.clear()
    neighbour.refresh()
    assert (engine.is_empty, own.count(Peer), neighbour.count(Peer)) == (True, 0, 1)


def test_a_replica_leaves_no_file(site, tmp_path):
    site.store(replica_dir=tmp_path).put(Peer(1, b""))
    assert list(tmp_path.iterdir()) == []


def test_etcd_shows_no_name_or_key(site):
    k_ha = b"a host's very secret key 32 long"
    site.store().put(Subscriber("Alice Liddell", 0), Host(5, "Alice Liddell", k_ha, 1, 9, 0, 0))
    client = site.client()
    stored = client.call("Range", under(client.prefix)).SerializeToString()
    assert b"subscriber/" in stored
    assert b"Alice" not in stored
    assert k_ha not in stored


@pytest.mark.parametrize(
    "change", [bytes, lambda it: it[:-1], lambda it: b"", lambda it: b"\xff" * 9]
)
def test_a_record_that_is_copied_or_made_up_is_refused(site, change):
    store, client = site.store(), site.client()
    store.put(RestingHid(1, 100))
    (found,) = client.call("Range", under(client.prefix + b"data/records/")).kvs
    client.call("Put", {"key": found.key[:-2] + b"2/", "value": change(found.value)})
    eventually(lambda: store.count(RestingHid) == 2)
    for reader in (store, site.store(replicated=False)):
        with pytest.raises(UserError, match="was altered"):
            reader.get(RestingHid, 2)


def test_an_announcement_that_is_copied_or_raised_does_not_count(site):
    store, client = site.store(), site.client()
    follow(store, "one")
    (found,) = client.call("Range", under(client.prefix + b"routers/")).kvs
    client.call("Put", {"key": found.key + b"2", "value": found.value})
    client.call("Put", {"key": found.key, "value": b"\1" + found.value[1:]})
    assert store.followers.live() == dict.fromkeys(("one", "one2"), Announcement(-1))


def test_a_client_without_a_certificate_from_its_ca_is_refused(site, tmp_path, monkeypatch):
    import grpc

    (strangers := EtcdCluster(tmp_path, site.etcd.cluster.members)).make_certificates()
    theirs = strangers.settings()
    with pytest.raises(UserError, match="accept this certificate"):
        site.engine(cert_file=theirs.cert_file, key_file=theirs.key_file)
    credentials = grpc.ssl_channel_credentials
    monkeypatch.setattr(grpc, "ssl_channel_credentials", lambda ca, *_: credentials(ca))
    with pytest.raises(UserError, match="accept this certificate"):
        site.engine()


def test_mistakes_in_setting_it_up_are_explained(site, tmp_path, monkeypatch):
    for endpoints in ([], ["http://127.0.0.1:2379"], ["https://127.0.0.1"]):
        with pytest.raises(ValueError, match="endpoint"):
            replace(site.settings, endpoints=endpoints)
    for key_file in (tmp_path / "missing", site.settings.ca_file):
        with pytest.raises(UserError, match=r"names no file|for etcd are unusable|anyone may read"):
            site.engine(key_file=key_file)
    client = site.client()
    client.call("Put", {"key": client.prefix + b"data/head", "value": b"3"})
    with pytest.raises(UserError, match="Upgrade apnactl"):
        site.engine()
    monkeypatch.setitem(sys.modules, "aetcd", None)
    with pytest.raises(UserError, match=r"apnactl\[etcd\]"):
        site.engine()
