"""What the program counts for `subscriber top` and `router top`."""

import time

import pytest

from apnactl.router import census, layout
from apnactl.router.census import Of
from benchmarks.router.testbed import router_bed
from tests.support.router_network import GRE_PEER, UDP_PEER, RouterNetwork


@pytest.fixture(scope="module")
def network():
    with router_bed() as bed:
        yield RouterNetwork(bed)


@pytest.fixture
def w(network):
    network.now = int(time.time())
    return network


def taking(w, of):
    return census.taking(w.router.datapath, of, w.bed.config.run_dir)


def send(w, cases, ago=0):
    w.router.map_sync.set_clock(w.now - ago)
    for case in cases:
        w.router.datapath.program.run(case.frame, ifindex=case.ifindex)


def measured(taken, monkeypatch, meanwhile):
    """Returns what was counted in an interval of one second, as the census sees it."""
    with monkeypatch.context() as patch:
        clock = iter([0, 0, 1])
        patch.setattr(census, "time", type("Time", (), {
            "time": time.time, "monotonic": lambda: next(clock), "sleep": lambda _: meanwhile()
        }))  # fmt: skip
        return taken.measure(1)


def entries(w, of):
    return list(w.router.datapath.maps[of.table])


def test_hosts_are_ranked_by_what_they_have_proved_to_send(w, monkeypatch):
    loud, quiet = w.station(), w.station()
    cases = [w.egress(loud, payload=bytes(928)) for _ in range(20)]
    cases += [w.egress(quiet, loud, payload=bytes(28)), w.egress(quiet, key=bytes(16)), cases[0]]
    with taking(w, Of.HOSTS) as hosts:
        found = measured(hosts, monkeypatch, lambda: send(w, cases))
        assert entries(w, Of.PEERS) == []
    assert found == [(160_000, 20, loud.host.hid, "egress"), (800, 1, quiet.host.hid, "egress")]


def test_peers_are_counted_both_ways_but_no_made_up_one(w, monkeypatch):
    host, size = w.station(), {"payload": bytes(28)}
    cases = [w.ingress(host, w.remote(UDP_PEER), **size) for _ in range(2)]
    cases += [w.egress(host, **size), w.egress(host, w.remote(9)), w.ingress(host, key=bytes(16))]
    with taking(w, Of.PEERS) as peers:
        found = measured(peers, monkeypatch, lambda: send(w, cases))
        assert entries(w, Of.HOSTS) == []
    assert found == [(1600, 2, UDP_PEER, "ingress"), (800, 1, GRE_PEER, "egress")]


def test_a_sample_of_many_packets_gives_a_fair_estimate(w, monkeypatch):
    first, second = w.station(), w.station()
    cases = [w.egress(first if n % 4 else second) for n in range(12_000)]
    with taking(w, Of.HOSTS) as hosts:
        found = measured(hosts, monkeypatch, lambda: send(w, cases, ago=2))  # a second of its own
    assert [it.packets_per_second for it in found] == pytest.approx([9000, 3000], abs=1700)


def test_nothing_is_counted_or_kept_once_the_last_command_has_ended(w, monkeypatch):
    with taking(w, Of.HOSTS) as first:
        with taking(w, Of.HOSTS) as second:
            assert measured(first, monkeypatch, lambda: send(w, [w.egress()]))
            assert measured(second, monkeypatch, lambda: None) == []
        assert entries(w, Of.HOSTS)
    send(w, [w.egress()])
    assert entries(w, Of.HOSTS) == []


def test_the_census_of_a_killed_command_lapses_and_the_daemon_clears_it(w, monkeypatch):
    left = census.Census(w.router.datapath, Of.HOSTS)
    measured(left, monkeypatch, lambda: send(w, [w.egress()]))
    left.tidy(w.now)
    w.now += 10
    send(w, [w.egress()])
    assert len(entries(w, Of.HOSTS)) == 1
    left.tidy(w.now)
    settings = w.router.datapath.maps["settings"].get(layout.index(0))
    assert (entries(w, Of.HOSTS), any(layout.SETTINGS.unpack(settings)["census_until"])) == ([], 0)
