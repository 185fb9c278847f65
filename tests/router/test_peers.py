"""Which peers are in the maps, and what a change costs when they are many."""

import asyncio
from collections import Counter
from pathlib import Path

import pytest
from msgspec.structs import replace
from pyroute2 import IPRoute

from apnactl.control import policies
from apnactl.control.audit import Act
from apnactl.control.keys import authority, root_key
from apnactl.router import layout
from apnactl.router.plan import TableSizes
from apnactl.router.routing import peer_routes
from apnactl.router.routing.peer_routes import PeerRoutes
from apnactl.router.tables import peer_maps, peer_table, peering
from apnactl.store.records import BlockedAs, Peer
from benchmarks.descriptors import key_set, made_up
from benchmarks.router.testbed import OUTSIDE, install, router_bed
from tests.support.router_network import GRE_PEER, UDP_PEER, RouterNetwork

MANY = range(0x0A000001, 0x0A000001 + 300)  # from 10.0.0.1, to which there is no route
FORWARDED, CUT_OFF = ["forwarded"] * 2, ["unknown_peer"] * 2


@pytest.fixture
def w(request):
    with router_bed(TableSizes(peers=getattr(request, "param", 512))) as bed:
        network = RouterNetwork(bed)
        accept(network, "rpki")
        yield network


@pytest.fixture
def derived(monkeypatch):
    """Lists the peer of each key that is derived."""
    found, derive = [], peering.pair_key

    def noting(own, own_aid, peer, peer_aid, *, sending):
        found.append(peer_aid)
        return derive(own, own_aid, peer, peer_aid, sending=sending)

    monkeypatch.setattr(peering, "pair_key", noting)
    return found


def accept(w, *proofs):
    act = Act.of_the_user("a test")
    policies.apply(w.store, f"peer_proofs = {list(proofs)}", Path("policy.toml"), act)
    w.put()


def both_ways(w, aid=GRE_PEER, at=None):
    lead = (at or w.now) - w.now
    cases = w.egress(to=w.remote(aid), lead=lead), w.ingress(origin=w.remote(aid), lead=lead)
    return [w.verdict(it, at) for it in cases]


def pin(w, aid, *key_sets, **fields):
    return Peer(aid, made_up(aid, w.now, *key_sets, **fields).encoded)


def discovered(w, peer, seconds=600):
    return replace(peer, proof="rpki", proven_until=w.now + seconds)


def write_all(w):
    w.router.map_sync.peers.work(w.now, seconds=60)


def add_many(w):
    w.put(*(pin(w, aid) for aid in MANY))
    write_all(w)


def sent_to(w):
    aids = {int.from_bytes(aid) for aid, _ in w.router.datapath.maps["peers"].items()}
    assert len(aids) == w.router.map_sync.peers.entries
    return aids


def accepted(w):
    return {
        tuple(layout.PEER_KEY_ID.unpack(it).values()) for it in w.router.datapath.maps["peer_keys"]
    }


def rotate(w, *, at_once):
    config = w.bed.config
    draft = authority.propose(w.store, config.profile, w.now, at_once=at_once)
    authority.install(w.store, draft.signed_by(root_key.load(config.state_dir, w.store)), w.now)


def test_a_discovered_peer_is_in_force_only_by_the_policy_and_lapses_without_the_daemon(w):
    w.put(peer := discovered(w, w.store.get(Peer, GRE_PEER), 100))
    assert both_ways(w) == both_ways(w, at=w.now + 99) == FORWARDED
    assert both_ways(w, at=w.now + 100) == CUT_OFF
    accept(w, "dnssec")
    assert (both_ways(w), both_ways(w, UDP_PEER)) == (CUT_OFF, FORWARDED)
    assert not w.router.map_sync.sync_maps(peer)
    accept(w, "rpki")
    assert w.router.map_sync.sync_maps(peer)

    w.router.map_sync.catch_up(w.now + 100)
    assert sent_to(w) == {aid for aid, _ in accepted(w)} == {UDP_PEER}
    w.put()  # the clock steps back
    assert sent_to(w) == {GRE_PEER, UDP_PEER}


def test_a_block_by_aid_or_number_holds_for_pins_and_for_peers_that_come_later(w):
    w.put(BlockedAs("aid", GRE_PEER))
    assert (both_ways(w), both_ways(w, UDP_PEER)) == (CUT_OFF, FORWARDED)
    w.put(BlockedAs("asn", 64511))
    w.put(pin(w, 1, asn=64511), pin(w, 2))
    assert sent_to(w) == {aid for aid, _ in accepted(w)} == {2}
    w.store.delete(BlockedAs, "asn", 64511)
    w.put()
    assert sent_to(w) == {1, 2, UDP_PEER}


def test_a_change_derives_only_the_keys_that_are_new(w, derived):
    add_many(w)
    derived.clear()
    w.put(*(discovered(w, replace(w.store.get(Peer, aid), checked=5, used=5)) for aid in MANY))
    write_all(w)
    assert derived == []
    w.put(*(replace(w.store.get(Peer, aid), checked=6, used=6) for aid in MANY))
    assert w.router.map_sync.peers.pending == 0

    old, new = key_set(0, w.now - 9, w.now + 20), key_set(1, w.now + 10, w.now + 999)
    w.put(pin(w, 1, old))
    w.put(pin(w, 1, old, new))
    assert derived == [1] * 3
    for later, keysel, keysels in ((9, 0, {0, 16}), (10, 1, {0, 16}), (20, 1, {16})):
        w.router.map_sync.catch_up(w.now + later)
        entry = layout.PEER.unpack(w.router.datapath.maps["peers"].get((1).to_bytes(4)))
        assert (entry["keysel"], {it for aid, it in accepted(w) if aid == 1}) == (keysel, keysels)
    assert derived == [1] * 4


def test_many_new_peers_are_queued_but_a_removal_or_one_that_is_asked_for_is_not(w):
    w.put(*(pin(w, aid) for aid in MANY))
    assert len(sent_to(w)) == 2 + peer_table.WRITTEN_AT_ONCE
    asked, removed, *_ = set(MANY) - sent_to(w)
    assert w.router.map_sync.sync_maps(w.store.get(Peer, asked))
    for aid in (GRE_PEER, removed):
        w.store.delete(Peer, aid)
    w.put(pin(w, 1))
    assert sent_to(w) & {asked, 1, GRE_PEER} == {asked, 1}
    write_all(w)
    assert sent_to(w) == {*MANY, 1, UDP_PEER} - {removed}


def test_keys_that_many_peers_withdraw_at_once_are_gone_before_the_new_ones_are_there(w):
    add_many(w)
    before = [dict(w.router.datapath.maps[it].items()) for it in ("peers", "peer_keys")]
    w.put(*(pin(w, aid) for aid in MANY))
    assert w.router.map_sync.peers.pending
    for name, old in zip(("peers", "peer_keys"), before, strict=True):
        assert len(old.items() & set(w.router.datapath.maps[name].items())) == 2


def test_our_own_rotation_drops_nothing_and_an_urgent_one_leaves_no_old_key(w):
    add_many(w)
    rotate(w, at_once=False)
    w.put()
    assert w.router.map_sync.peers.pending
    assert (len(sent_to(w)), both_ways(w)) == (len(MANY) + 2, FORWARDED)
    write_all(w)
    assert Counter(keysel for _, keysel in accepted(w)) == dict.fromkeys((0, 1), len(MANY) + 2)

    rotate(w, at_once=True)
    w.put()
    assert {keysel for _, keysel in accepted(w)} == {2}
    assert len(sent_to(w)) == peer_table.WRITTEN_AT_ONCE
    assert GRE_PEER in sent_to(w)  # which is in use
    write_all(w)
    assert len(sent_to(w)) == len(accepted(w)) == len(MANY) + 2


def test_a_restart_keeps_the_marks_and_every_entry_that_is_still_good(w, derived, monkeypatch):
    monkeypatch.setattr(peer_table, "WRITTEN_AT_START", 0)
    add_many(w)
    both_ways(w)
    before, mark = dict(w.router.datapath.maps["peer_keys"].items()), w.now
    removed, blocked, rekeyed = MANY[:3]
    w.store.delete(Peer, removed)
    w.store.put(BlockedAs("aid", blocked), pin(w, rekeyed))
    monkeypatch.setattr(peer_table, "WRITTEN_AT_ONCE", 0)
    derived.clear()

    w.router = install(w.bed.config, w.store)
    assert w.router.datapath.last_sent_to(GRE_PEER) == mark
    assert sent_to(w) == {aid for aid, _ in accepted(w)} == {*MANY[3:], GRE_PEER, UDP_PEER}
    assert set(w.router.datapath.maps["peer_keys"].items()) < before.items()
    assert both_ways(w) == FORWARDED
    write_all(w)
    assert derived == [rekeyed] * 2
    w.put(BlockedAs("asn", 64500))
    assert sent_to(w) == {aid for aid, _ in accepted(w)} == {GRE_PEER, UDP_PEER}

    rotate(w, at_once=True)
    w.router = install(w.bed.config, w.store)
    assert sent_to(w) == accepted(w) == set()


def test_an_upgrade_from_other_maps_derives_every_peer_before_it_attaches(w, monkeypatch):
    add_many(w)
    monkeypatch.setattr(peer_table, "WRITTEN_AT_START", 0)
    monkeypatch.setattr(peer_maps.PeerMaps, "can_copy", lambda *_: False)
    w.router = install(w.bed.config, w.store)
    assert len(sent_to(w)) == len(MANY) + 2


def test_an_unusable_descriptor_costs_only_its_own_peer(w):
    weak = key_set(0, w.now - 9, w.now + 99)._replace(pair_key=bytes(32))
    w.put(bad := pin(w, 1, weak), Peer(2, b"nonsense"), pin(w, 3))
    assert sent_to(w) == {3, GRE_PEER, UDP_PEER}
    assert (w.router.map_sync.sync_maps(bad), w.router.map_sync.backlog) == (False, 0)


@pytest.mark.parametrize("w", [3], indirect=True)
def test_in_a_full_table_a_pin_displaces_a_discovered_peer_and_only_pins_are_a_problem(w):
    sync = w.router.map_sync
    w.put(discovered(w, pin(w, 1)))
    w.put(late := discovered(w, pin(w, 2)))
    assert (sync.sync_maps(late), sync.backlog) == (False, 0)
    w.put(pin(w, 3))
    w.put(pin(w, 4))
    assert (sent_to(w), sync.backlog) == ({3, GRE_PEER, UDP_PEER}, 1)
    w.put(BlockedAs("asn", 64511), BlockedAs("aid", 1))
    assert (sent_to(w), sync.backlog) == ({2, 3, 4}, 0)


def test_peers_with_many_key_sets_leave_every_other_its_keys_in_use(monkeypatch):
    monkeypatch.setattr(TableSizes, "peer_keys", 4 * 8)
    with router_bed(TableSizes(peers=8)) as bed:
        w = RouterNetwork(bed)
        rotate(w, at_once=False)
        for aid in range(1, 7):
            w.put(pin(w, aid, *(key_set(n, w.now - 9 + n, w.now + 99) for n in range(4))))
        assert len(sent_to(w)) == 8
        assert accepted(w) >= {(aid, 0x30) for aid in range(1, 7)}


def test_routes_are_sampled_and_the_one_peer_with_a_way_out_is_found_and_kept(w, monkeypatch):
    probed, probe = [], peer_routes.routes.probe
    monkeypatch.setattr(peer_routes, "_SAMPLE_EVERY", 0)
    monkeypatch.setattr(peer_routes, "SEARCHED_AT_ONCE", 100)
    monkeypatch.setattr(
        peer_routes.routes, "probe", lambda *it, **how: probed.append(it) or probe(*it, **how)
    )
    w.put(BlockedAs("asn", 64511))
    add_many(w)
    found = PeerRoutes(w.router.datapath, w.router.map_sync.peers)

    def probes_of(step):
        probed.clear()
        asyncio.run(step)
        return len(probed)

    def route(command):
        with IPRoute() as netlink:
            netlink.route(command, dst="10.0.0.250/32", gateway=OUTSIDE.next_hop)

    assert probes_of(found.survey()) <= 32
    assert (found.found, len(found.unrouted)) == ({}, 11)
    route("add")
    assert max(probes_of(found.search(is_silent=False)) for _ in range(4)) == 100
    for _ in range(5):
        assert probes_of(found.survey()) <= 32
        assert [(aid, it.has_gateway) for aid, it in found.found.items()] == [(MANY[249], True)]

    route("del")
    probes_of(found.survey())
    assert found.found == {}
    assert [probes_of(found.search(is_silent=False)) for _ in range(5)] == [100, 100, 100, 0, 0]
