"""Tables that fill, programs that are replaced, and ports that belong to others."""

import asyncio
import errno
import random
from pathlib import Path

import pytest
from msgspec.structs import replace
from pyroute2 import AsyncIPRoute, IPRoute, NetlinkError

from apnactl.admin.routers import detach
from apnactl.control import policies
from apnactl.control.audit import Act
from apnactl.control.peers import trust
from apnactl.control.subscribers import hosts
from apnactl.crypto.mac import MacAlgorithm
from apnactl.errors import UserError
from apnactl.linux import links
from apnactl.router.interfaces import attachment
from apnactl.router.layout import Side
from apnactl.router.plan import TableSizes
from apnactl.router.program.compiler import compile_text
from apnactl.router.program.datapath import Pins
from apnactl.router.router import Router
from apnactl.store.records import Revocation, Services
from benchmarks.router.testbed import AID, INSIDE_ADDRESS, install, router_bed
from tests.support.router_network import GRE_PEER, EnrolledHost, RouterNetwork

SMALL = TableSizes(hosts=16, umac_hosts=2, revocations=4, blocked_pairs=4, peers=4, replay_sets=64)


@pytest.fixture
def w():
    with router_bed(SMALL) as bed:
        yield RouterNetwork(bed)


def restart(w, **changes):
    w.router = install(replace(w.bed.config, **changes), w.store)


def attached():
    with IPRoute() as netlink:
        found = {link.get("ifname"): dict(link.get("xdp")["attrs"]) for link in netlink.get_links()}
    return {
        name: (xdp["IFLA_XDP_ATTACHED"], xdp["IFLA_XDP_PROG_ID"])
        for name, xdp in found.items()
        if xdp["IFLA_XDP_ATTACHED"]
    }


def test_a_full_table_evicts_nothing_and_owns_up(w):
    first = w.station()
    stations = [w.revoked(w.another_ephid(first)) for _ in range(5)]
    records = [w.store.get(Revocation, station.address.ephid) for station in stations]
    assert [w.router.map_sync.sync_maps(record) for record in records] == [True] * 4 + [False]
    assert [w.verdict(w.egress(station)) for station in stations] == ["revoked"] * 4 + ["forwarded"]

    w.store.delete(Revocation, records[0].ephid)
    assert w.router.map_sync.sync_maps(records[4])
    assert [w.verdict(w.egress(station)) for station in stations] == ["forwarded"] + ["revoked"] * 4


def test_a_full_table_of_umac_keys_keeps_out_only_umac_and_only_until_one_leaves(w):
    stations = [*(w.station(mac=MacAlgorithm.UMAC) for _ in range(3)), w.station()]

    def passing():
        return [w.verdict(w.egress(station)) == "forwarded" for station in stations]

    assert passing() == [True, True, False, True]
    assert not w.router.map_sync.sync_maps(stations[2].host)
    w.retired(stations[0])
    assert passing() == [False, True, True, True]
    with pytest.raises(UserError, match="1 of the store's records do not fit"):
        restart(w, tables=replace(SMALL, umac_hosts=1))
    restart(w)
    assert passing() == [False, True, True, True]


def umac_keys(w):
    return {value for page in w.router.map_sync.umac_keys.pages for _, value in page.items()}


def test_the_table_of_umac_keys_takes_memory_only_for_the_hosts_that_are_there(w, monkeypatch):
    monkeypatch.setattr("apnactl.router.plan._UMAC_PAGE", 4)
    monkeypatch.setattr("apnactl.router.tables.umac_table._RESTING_SLOTS", 2)
    restart(w, tables=replace(SMALL, umac_hosts="all"))
    table = w.router.map_sync.umac_keys
    assert (table.capacity, table.pages) == (SMALL.hosts, [])
    for _ in range(8):
        w.retired(w.station(mac=MacAlgorithm.UMAC))
    assert len(table.pages) == 1

    stations = [w.station(mac=MacAlgorithm.UMAC) for _ in range(9)]
    assert len(table.pages) == 3
    restart(w, tables=replace(SMALL, umac_hosts="all"))  # from the cache of compiled programs
    assert {w.verdict(w.egress(it)) for it in stations} == {"forwarded"}


def test_the_table_of_umac_keys_follows_the_store_through_any_changes(w):
    chance, stations = random.Random(2), []
    for _ in range(120):
        chosen = stations.pop(chance.randrange(len(stations))) if stations else None
        action = chance.choice(["admit", "admit", "retire", "renew", "fall back"])
        if chosen and (action == "retire" or len(stations) > 5):
            w.retired(chosen)
        elif chosen:
            algorithm = MacAlgorithm.SIPHASH if action == "fall back" else chosen.host.mac_algorithm
            host = replace(
                chosen.host, lease_end=chosen.host.lease_end + 1, mac_algorithm=algorithm
            )
            w.put(host)
            stations.append(EnrolledHost(host, chosen.address))
        if action == "admit":
            stations.append(w.station(mac=MacAlgorithm.UMAC))

        placed = [it for it in stations if w.router.map_sync.sync_maps(it.host)]
        wanted = {it.keys.mac for it in placed if it.host.mac_algorithm == MacAlgorithm.UMAC}
        assert {w.verdict(w.egress(it)) for it in placed} <= {"forwarded"}
        assert w.router.map_sync.entries["umac_keys"] == len(wanted)
        assert wanted <= umac_keys(w)
        if chosen and action == "retire" and chosen.host.mac_algorithm == MacAlgorithm.UMAC:
            assert chosen.keys.mac not in umac_keys(w)


def test_a_revocation_outlasts_the_renewal_of_its_hosts_lease(w):
    station = w.revoked(w.station())
    w.put(replace(station.host, lease_end=w.now + 7200))
    assert w.verdict(w.egress(station)) == "revoked"


def test_an_overloaded_replay_filter_drops_no_original(w):
    sender = w.station()
    cases = [w.egress(sender, ctr=16 * number) for number in range(2000)]  # four times its size
    assert {w.verdict(case) for case in cases} == {"forwarded"}
    assert w.verdict(cases[-1]) == "replay"


def test_a_peer_that_is_no_longer_trusted_is_cut_off_both_ways(w):
    trust.distrust(w.store, GRE_PEER)
    assert w.verdict(w.egress()) == w.verdict(w.ingress()) == "unknown_peer"


def test_a_restart_onto_larger_tables_keeps_everything_and_catches_up(w):
    kept, revoked, gone = w.station(), w.revoked(w.station()), w.station()
    seen = w.egress(kept)
    assert w.verdict(seen) == "forwarded"
    w.put(replace(revoked.host, lease_end=w.now + 7200))  # now newer than its revocation
    hosts.retire(w.store, gone.host.hid, w.now)  # while no follower looks
    before, counters = attached(), w.router.datapath.counters()

    restart(w, tables=replace(SMALL, hosts=64, revocations=8))
    after = attached()
    assert {name: mode for name, (mode, _) in after.items()} == dict.fromkeys(
        ("inside", "outside", "apna-svc"), "xdp"
    )
    assert all(after[name] != before[name] for name in before)
    assert w.router.datapath.counters() == counters
    cases = seen, w.egress(kept), w.egress(revoked), w.egress(gone)
    assert list(map(w.verdict, cases)) == ["replay", "forwarded", "revoked", "unknown_host"]


def test_tables_too_small_for_the_store_are_refused_and_the_old_program_stays(w):
    for _ in range(2):
        w.revoked(w.station())
    before = attached()
    with pytest.raises(UserError, match=r"1 of the store's records do not fit.*Raise the sizes"):
        restart(w, tables=replace(SMALL, revocations=1))
    assert attached() == before


def test_a_port_that_left_the_configuration_is_detached_even_if_the_pins_are_lost(w):
    Pins(w.bed.config.run_dir).remove()
    restart(w, outside=("outside-far",), inside=("inside", "inside-far"))
    restart(w, outside=("outside-far",))
    assert set(attached()) == {"inside", "outside-far", "apna-svc"}


def test_an_old_program_that_cannot_be_replaced_stops_forwarding(w, monkeypatch):
    change = attachment._replace

    async def refusing(netlink, device, *programs):
        if device.name == "outside":
            raise NetlinkError(errno.EBUSY)
        await change(netlink, device, *programs)

    before = attached()
    monkeypatch.setattr(attachment, "_replace", refusing)
    install(w.bed.config, w.store)
    assert attached()["outside"] == before["outside"]
    case, old = w.ingress(), w.router.datapath
    old.program.run(case.frame, ifindex=case.ifindex)
    assert [key for key, count in old.counters().items() if count] == [("ingress", "out_of_sync")]


def test_a_daemon_that_is_stopped_while_it_attaches_leaves_its_program_pinned(w, monkeypatch):
    change = attachment._replace

    async def run():
        async def stopping(*arguments):
            await change(*arguments)
            starting.cancel()

        monkeypatch.setattr(attachment, "_replace", stopping)
        async with AsyncIPRoute() as netlink:
            starting = asyncio.create_task(
                Router.install(netlink, w.bed.config.router_plan, w.store)
            )
            await asyncio.wait([starting])
        return starting.cancelled()

    assert asyncio.run(run())
    with Pins(w.bed.config.run_dir).current() as pinned:
        assert {program for _, program in attached().values()} == {pinned.program.id}


def test_someone_elses_program_is_named_and_left_alone(w):
    module = compile_text("int firewall(struct xdp_md *ctx) { return XDP_PASS; }", {})
    with IPRoute() as netlink:
        fd = module.load_func(b"firewall", module.XDP).fd
        netlink.link("set", index=links.index_of("outside-far"), xdp_fd=fd)
    before = attached()
    with pytest.raises(UserError, match="outside-far already runs the XDP program 'firewall'"):
        restart(w, outside=("outside-far",))
    assert attached() == before

    assert sorted(detach(w.bed.config)) == ["apna-svc", "inside", "outside"]
    assert attached() == {"outside-far": before["outside-far"]}
    assert not (w.bed.config.run_dir / "bpf").exists()


def apply(w, text):
    policies.apply(w.store, text, Path("policy.toml"), Act("root", "a test", w.now))
    w.put()


def test_a_policys_windows_hold_at_once(w):
    apply(w, 'replay = { egress = "1s", ingress = "20s" }')
    cases = w.egress(lead=1), w.egress(lead=2), w.ingress(lead=-20), w.ingress(lead=-21)
    assert list(map(w.verdict, cases)) == ["forwarded", "stale_time"] * 2


def test_ephids_outlive_a_policy_that_shortens_lifetimes(w):
    w.put(Services(0, {}))
    station = w.station(expires_in=7 * 86400)
    apply(w, 'lifetimes = { published = "2d" }')
    assert w.verdict(w.egress(station)) == "forwarded"


def test_a_suspended_host_neither_sends_nor_receives(w):
    station = w.station()
    w.put(replace(station.host, suspended=True))
    assert w.verdict(w.egress(station)) == w.verdict(w.ingress(station)) == "unknown_host"


def test_an_expired_entry_leaves_its_table(w):
    w.blocked(w.revoked(w.station()), w.remote())
    tables = [w.router.datapath.maps[name] for name in ("revoked_ids", "blocked_pairs")]
    for seconds, left in ((899, 1), (900, 0)):
        w.store.tidy(w.now + seconds, 0)
        w.put()
        assert [len(list(table)) for table in tables] == [left, left]


def test_a_port_in_a_bridge_is_refused_with_the_reason(w):
    with IPRoute() as netlink:
        netlink.link("add", ifname="bridge", kind="bridge")
        netlink.link("set", index=links.index_of("outside-far"), master=links.index_of("bridge"))
    with pytest.raises(UserError, match="outside-far can be no port, because it is part of bridge"):
        restart(w, outside=("outside-far",))


def test_counters_carry_over_even_if_the_pins_are_lost(w):
    assert w.verdict(w.egress()) == "forwarded"
    Pins(w.bed.config.run_dir).remove()
    restart(w)
    assert w.router.datapath.counters()["egress", "forwarded"] == 1


def test_on_a_port_that_faces_both_ways_neither_way_skips_a_check(w):
    restart(w, inside=("inside", "outside"), outside=("inside", "outside"))
    as_a_peer = w.egress(outer={"destination": AID})
    as_a_peer.side, as_a_host = Side.OUTSIDE, w.ingress(outer={"destination": INSIDE_ADDRESS})
    as_a_host.side = Side.INSIDE
    cases = (
        w.egress(),
        w.ingress(),
        w.egress(key=bytes(16)),
        w.ingress(key=bytes(16)),
        as_a_peer,
        as_a_host,
    )
    assert (
        " ".join(map(w.verdict, cases))
        == "forwarded forwarded bad_mac bad_hop_tag wrong_destination_aid wrong_source_aid"
    )
