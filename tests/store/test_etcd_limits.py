"""At each limit that etcd documents."""

import os
from unittest.mock import DEFAULT, Mock

import grpc
import pytest
from aetcd import rpc

from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from apnactl.store.etcd import client as etcd_client
from apnactl.store.etcd import engine as etcd_engine
from apnactl.store.etcd import remote
from apnactl.store.etcd.client import TooLargeError
from apnactl.store.metrics import ERRORS
from apnactl.store.records import BlockedAs, Host, Peer, RestingHid, Subscriber
from apnactl.store.store import Store
from tests.support.etcd import KEY, Site, running, without_watch

REQUEST = 3 << 19


@pytest.fixture
def no_history(monkeypatch):
    monkeypatch.setattr(etcd_engine, "HISTORY", 0)


def test_a_request_can_be_nearly_full_and_a_larger_one_writes_nothing(site):
    store = site.store()
    store.put(Peer(1, bytes(REQUEST - 1000)))
    for size in (REQUEST, 2 * REQUEST):  # etcd's own limit, and that of its gRPC server
        with pytest.raises(UserError, match="too large for etcd"):
            store.put(Peer(2, b""), Peer(3, bytes(size)))
    store.put(Peer(4, b""))
    assert [peer.aid for peer in store.scan(Peer)] == [1, 4]


@pytest.mark.parametrize("count", [40, 41, 128, 129, 1601, 10_000])
def test_more_than_128_operations_are_one_revision(site, count):
    site.store(replicated=False).put(*(BlockedAs("aid", n) for n in range(count)))
    client = site.client()
    records = client.prefix + b"data/records"
    found = client.call("Range", {"key": records, "range_end": records + b"0"}).kvs
    assert (len(found), len({it.mod_revision for it in found})) == (count, 1)


def test_etcd_does_refuse_129_in_a_row(site):
    client = site.client()
    reads = [{"request_range": {"key": client.prefix}}] * 129
    with pytest.raises(TooLargeError):
        client.call("Txn", {"success": reads})


def test_too_many_requests_are_tried_again_for_a_while(site):
    """etcd says so only when it is 5,000 writes behind, so its answer is played here."""
    client, busy = site.client(), grpc.RpcError()
    busy.code = lambda: grpc.StatusCode.RESOURCE_EXHAUSTED
    busy.details = lambda: "etcdserver: too many requests"
    (methods,), entry = client._methods, {"key": client.prefix, "value": b"kept"}
    methods["Put"] = put = Mock(wraps=methods["Put"], side_effect=[busy, busy, DEFAULT])
    client.call("Put", entry, timeout=15)
    assert client.call("Range", {"key": client.prefix}).kvs[0].value == b"kept"
    put.side_effect = busy
    with pytest.raises(UserError, match="behind with its writes"):
        client.call("Put", entry, timeout=0.2)


@pytest.mark.parametrize("page", [3, 7, 100, 300])
def test_pages_leave_nothing_out_and_show_one_revision(site, monkeypatch, page):
    monkeypatch.setattr(remote, "PAGE", page)
    writer = site.store(replicated=False)
    hosts = {Host(int.from_bytes(os.urandom(3)), None, b"", 0, 0, 0, 0) for _ in range(100)}
    writer.put(*hosts, *(it for n in range(100) for it in (Peer(n, b""), Subscriber(f"{n}", 0))))
    daemon = site.store()
    assert (set(daemon.scan(Host)), daemon.count(Subscriber)) == (hosts, 100)
    peers = writer.scan(Peer)
    first = next(peers)
    daemon.delete(Peer, 99)
    assert sorted(peer.aid for peer in (first, *peers)) == list(range(100))


def test_a_page_too_large_to_receive_is_asked_for_in_parts(site, monkeypatch):
    monkeypatch.setitem(etcd_client._OPTIONS, "grpc.max_receive_message_length", 100_000)
    daemon = site.store()
    site.store(replicated=False).put(*(Peer(n, bytes(10_000)) for n in range(30)))
    daemon.refresh()
    assert daemon.count(Peer) == 30


@pytest.mark.parametrize("compacted", [False, True])
@pytest.mark.usefixtures("no_history")
def test_a_replica_catches_up_after_a_cancelled_watch(site, monkeypatch, caplog, compacted):
    monkeypatch.setattr(remote, "PAGE", 2)
    caplog.set_level("INFO")
    engine, writer = site.engine(), site.store(replicated=False)
    store = Store(engine, KEY)
    store.put(*(Peer(n, b"old") for n in range(1, 8)))
    seen = max(event.revision for event in store.changes(0, []))
    with without_watch(engine):
        with writer.transaction():
            writer.put(Peer(3, b"new"), Peer(55, b"new"))
            for aid in (1, 4, 7):
                writer.delete(Peer, aid)
        if compacted:
            writer.tidy(0, 0)
    store.refresh()
    assert {event[1:] for event in store.changes(seen, [Peer]) if event.record} == {
        *((Peer(aid, b"old"), True) for aid in (1, 4, 7)),
        *((Peer(aid, b"new"), False) for aid in (3, 55)),
    }
    assert ("from etcd again" in caplog.text) == compacted
    writer.put(Peer(9, b""))
    eventually(lambda: store.get(Peer, 9))


@pytest.mark.usefixtures("no_history")
def test_a_snapshot_that_is_compacted_away_is_explained(site):
    reader, writer = site.store(replicated=False), site.store()
    with reader.snapshot():
        writer.put(Peer(1, b""))
        writer.tidy(0, 0)
        writer.tidy(0, 0)  # as another daemon would, at the same revision
        with pytest.raises(UserError, match="compacted its history"):
            reader.get(Peer, 1)


@pytest.mark.usefixtures("no_history")
def test_idle_machines_that_compact_by_turns_count_no_error(site):
    machines, before = [site.store(), site.store()], ERRORS._value.get()
    for store in machines * 3:
        store.tidy(0, 0)
    assert ERRORS._value.get() == before


@pytest.mark.usefixtures("no_history")
def test_records_expire_where_only_root_may_compact(site, caplog):
    """etcd refuses that from 3.5.28 on, so its answer is played here."""
    engine, denied = site.engine(), grpc.RpcError()
    denied.code = lambda: grpc.StatusCode.PERMISSION_DENIED
    denied.details = lambda: "etcdserver: permission denied"
    engine._client._methods[0]["Compact"] = compact = Mock(side_effect=denied)
    store = Store(engine, KEY)
    for hid in (1, 2):
        store.put(RestingHid(hid, 100))
        store.tidy(100, 0)
    assert (store.count(RestingHid), compact.call_count) == (0, 1)
    assert "--auto-compaction-retention" in caplog.text


def test_a_full_etcd_is_explained_still_read_and_used_again_after_the_remedy(tmp_path, program):
    with (
        running(tmp_path, "--quota-backend-bytes=1000000", program=program) as etcd,
        Site(etcd) as site,
    ):
        store = site.store()
        store.put(Peer(1, b"kept"))
        with pytest.raises(UserError, match=r"NOSPACE.*defrag.*alarm disarm"):
            eventually(lambda: store.put(Peer(2, bytes(200_000))))
        with pytest.raises(UserError, match="NOSPACE"):
            store.put(Peer(3, b""))
        store.refresh()
        assert store.get(Peer, 1) == site.store().get(Peer, 1) == Peer(1, b"kept")
        eventually(lambda: "NOSPACE" in str(store.problems))

        client = site.client()
        revision = client.call("Status", {}).header.revision
        client.call("Compact", {"revision": revision, "physical": True})
        maintenance = rpc.MaintenanceStub(client._channels[0])
        maintenance.Defragment(rpc.DefragmentRequest())
        for it in maintenance.Alarm(rpc.AlarmRequest()).alarms:
            maintenance.Alarm(
                rpc.AlarmRequest(action="DEACTIVATE", memberID=it.memberID, alarm=it.alarm)
            )
        store.put(Peer(3, b"new"))
        assert site.store().get(Peer, 3) == Peer(3, b"new")
        eventually(lambda: not store.problems)
