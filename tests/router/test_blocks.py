"""Lasting blocks, from the store's records to the program's verdicts."""

import secrets
from contextlib import closing, suppress

import pytest
from msgspec.structs import replace

from apnactl.crypto.ephid import Kind
from apnactl.router import errors, metrics
from apnactl.router.plan import TableSizes
from apnactl.router.program.ring import Ring
from apnactl.store.records import Destination, Expiring, Tally
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address, PacketType
from benchmarks.router.testbed import install, router_bed
from tests.support.router_network import GRE_PEER, UDP_PEER, RouterNetwork, one_cpu

CALL = {"type": PacketType.INIT, "payload": bytes(80)}
ROOM = 64


@pytest.fixture(scope="module")
def network():
    with router_bed(TableSizes(blocks=ROOM)) as bed:
        yield RouterNetwork(bed)


@pytest.fixture
def w(network):
    yield network
    for tally in list(network.store.scan(Tally)):
        network.store.delete(Tally, *tally.key_fields)
    network.put()
    requests(network)
    table, maps = network.router.map_sync.blocks, network.router.datapath.maps
    assert not any([table.callers, table.running, table.unplaced, *table.entries.values()])
    assert [*maps["blocks"], *maps["passes"]] == []


def subscriber(w):
    return w.subscriber(secrets.token_hex(4))


def block(w, caller, *addresses, lasting=600, passes=()):
    aid, first = addresses[0]
    ephids = [Expiring(it.ephid, w.now + 900) for it in addresses]
    tally = Tally(caller.host.subscriber, aid, first, w.now + 900, until=w.now + lasting)
    tally = replace(tally, passes=[Expiring(it.address.ephid, w.now + 60) for it in passes])
    w.put(tally, Destination(aid, first, ephids, [], w.now + 900))
    return tally


def call(w, caller, to, at=None, **fields):
    return w.verdict(w.egress(caller, to, lead=at - w.now if at else 0, **CALL | fields), at)


def requests(w):
    found = []
    with closing(Ring(w.router.datapath.maps["icmp_requests"])) as ring, suppress(BlockingIOError):
        while True:
            found.append(ring.read())
    return found


def test_only_that_subscribers_calls_to_that_destination_are_refused(w):
    caller, other, server = subscriber(w), subscriber(w), w.remote()
    block(w, caller, server)
    block(w, other, w.remote())
    assert call(w, caller, server) == call(w, w.another_ephid(caller), server) == "blocked_call"
    assert call(w, caller, server, type=200) == "blocked_call"
    for kind in (PacketType.DATA, PacketType.RESP, PacketType.ICMP, 0, 100):
        assert call(w, caller, server, type=kind) == "forwarded"
    assert call(w, caller, w.remote()) == call(w, other, server) == "forwarded"
    assert call(w, caller, Address(UDP_PEER, server.ephid)) == "forwarded"


def test_a_server_of_the_same_as_is_protected_too(w):
    caller, server = subscriber(w), w.station(Kind.RECEIVE)
    assert call(w, caller, server) == "forwarded"
    block(w, caller, server.address)
    assert call(w, caller, server) == "blocked_call"


def test_a_pass_serves_one_ephid_and_one_block_until_it_expires(w):
    caller, server, later, other = subscriber(w), w.remote(), w.remote(), w.remote()
    block(w, caller, server, later, passes=[caller])
    block(w, caller, other)
    assert call(w, caller, server) == call(w, caller, later) == "forwarded"
    assert call(w, caller, other) == call(w, w.another_ephid(caller), server) == "blocked_call"
    w.router.map_sync.catch_up(w.now + 60)
    assert w.router.map_sync.blocks.entries == {"blocks": 3, "passes": 0}


def test_a_block_lapses_without_the_daemon_which_then_frees_its_room(w):
    caller, server = subscriber(w), w.remote()
    block(w, caller, server, lasting=10)
    assert call(w, caller, server, at=w.now + 9) == "blocked_call"
    assert call(w, caller, server, at=w.now + 10) == "forwarded"
    w.router.map_sync.catch_up(w.now + 10)
    assert not w.router.map_sync.blocks.callers


@pytest.mark.parametrize("is_deleted", [True, False])
def test_a_block_can_be_lifted(w, is_deleted):
    caller, server = subscriber(w), w.remote()
    tally = block(w, caller, server)
    if is_deleted:
        w.store.delete(Tally, *tally.key_fields)
    else:
        w.store.put(replace(tally, until=w.now))
    assert w.router.map_sync.sync_maps(tally)
    assert call(w, caller, server) == "forwarded"


def test_a_further_ephid_extends_every_block_on_its_destination(w):
    callers, server, later = [subscriber(w), subscriber(w)], w.remote(), w.remote()
    for caller in callers:
        block(w, caller, server)
    known = w.store.get(Destination, *server)
    w.put(replace(known, ephids=[*known.ephids, Expiring(later.ephid, w.now + 900)]))
    assert [call(w, caller, later) for caller in callers] == ["blocked_call"] * 2


def test_a_new_hid_is_blocked_before_its_entry_is_written(w, monkeypatch):
    caller, server, maps = subscriber(w), w.remote(), w.router.datapath.maps
    block(w, caller, server)
    w.retired(caller)
    assert list(maps["blocks"]) == []
    seen, write = [], maps["host_info"].put_many
    monkeypatch.setattr(
        maps["host_info"],
        "put_many",
        lambda entries: (entries and seen.append(len(list(maps["blocks"]))), write(entries)),
    )
    assert call(w, w.subscriber(caller.host.subscriber), server) == "blocked_call"
    assert set(seen) == {1}


def test_a_block_outlasts_a_restart():
    with router_bed() as bed:
        w = RouterNetwork(bed)
        caller, server = subscriber(w), w.remote()
        block(w, caller, server)
        w.router = install(bed.config, bed.store)
        with w.router.datapath, closing(w.router.ports.device_table):
            assert call(w, caller, server) == "blocked_call"


def test_a_full_table_is_no_backlog_and_room_goes_to_a_block_that_waits(w, caplog):
    first, second, server = subscriber(w), subscriber(w), w.remote()
    filling = block(w, first, *(w.remote() for _ in range(ROOM)))
    waiting = block(w, second, server)
    assert (w.router.map_sync.sync_maps(waiting), w.router.map_sync.backlog) == (True, 0)
    assert "raise `tables.blocks`" in caplog.text
    assert metrics._entries(w.router)["blocks"] == metrics._capacities(w.router)["blocks"]
    assert call(w, second, server) == "forwarded"
    w.put(replace(filling, until=0))
    assert call(w, second, server) == "blocked_call"


def test_the_daemon_hears_of_a_refused_call_but_not_of_a_forged_or_replayed_one(w):
    caller, server = subscriber(w), w.remote()
    block(w, caller, server)
    case = w.egress(caller, server, **CALL)
    assert [w.verdict(case), w.verdict(case)] == ["blocked_call", "replay"]
    assert call(w, caller, server, key=bytes(16)) == "bad_mac"
    assert call(w, caller, server, payload=b"short") == "blocked_call"
    (record,) = requests(w)
    assert errors.is_blocked_call(record)
    assert errors.from_program(record) == Icmp.error(IcmpType.UNREACHABLE, 0, case.frame[38:])


def flood(w, caller, servers, count, second):
    for n in range(count):
        case = w.egress(caller, servers[n % len(servers)], lead=second, **CALL)
        w.router.map_sync.set_clock(w.now + second + 0.3)
        w.router.datapath.program.run(case.frame, ifindex=case.ifindex)


def test_one_flood_of_calls_leaves_notices_for_others(w):
    caller, server = subscriber(w), w.remote()
    block(w, caller, server)
    flood(w, caller, [server], 300, second=20)
    assert len(requests(w)) == 16


def test_refused_calls_leave_other_errors_their_budget_and_room(w):
    caller, servers = subscriber(w), [w.remote() for _ in range(ROOM)]
    block(w, caller, *servers)
    with one_cpu():
        flood(w, caller, servers, 1100, second=30)
        assert len(requests(w)) == 500
        for second in (31, 32, 33):
            flood(w, caller, servers, 1100, second)
        assert call(w, caller, w.remote(GRE_PEER + 9), at=w.now + 33) == "unknown_peer"
    assert not errors.is_blocked_call(requests(w)[-1])
