"""Limits on what a host sends, from the policy and its strikes to the program's verdicts."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from msgspec.structs import replace

from apnactl.control import policies
from apnactl.control.aa import sanctions
from apnactl.control.audit import Act
from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import Kind
from apnactl.router import layout
from apnactl.store.records import Host, Place, Standing, Strike, Subscriber
from apnactl.wire.packet import PacketType
from benchmarks.router.testbed import router_bed
from tests.support.router_network import REDIRECT, RouterNetwork, one_cpu

FULL = {"payload": bytes(1328)}  # which makes 1,400 bytes
BURST = 0.25  # seconds
POLICY = """
sanctions.slow_after = 4
sanctions.window = "10m"
classes.slow.quotas.megabits_per_second = 1
classes.fast.quotas.megabits_per_second = 100
classes.lenient.sanctions.slow_after = 0
"""


@pytest.fixture(scope="module")
def network():
    with router_bed() as bed:
        yield RouterNetwork(bed)


@pytest.fixture
def w(network):
    apply(network, POLICY)
    return network


def apply(w, text):
    policies.apply(w.store, text, Path("policy"), Act.of_the_user("test"))
    w.put()


def subscriber(w, class_name="default"):
    return w.subscriber(accounts.add(w.store, secrets.token_hex(4), w.now, class_name).name)


def move(w, station, class_name):
    w.put(accounts.with_class(w.store, accounts.find(w.store, station.host.subscriber), class_name))


def limit(w, station, at=None):
    """Returns the rate in the maps, after checking that the flag and `subscriber show` agree."""
    maps = w.router.datapath.maps
    key = layout.index(station.host.hid % maps["meters"].capacity)
    rate = layout.METER.unpack(maps["meters"].get(key))["megabits"]
    assert bool(layout.HOST.unpack(maps["host_info"].get(key))["flags"] & layout.HAS_LIMIT) == (
        rate > 0
    )
    known = w.store.get(Subscriber, station.host.subscriber)
    assert sanctions.limit_of(w.store, known, at or w.now)[0] == rate
    return rate


def strike(w, station, *aids, ago=0):
    for aid in aids:
        new = Strike(secrets.token_bytes(16), aid, w.now - ago)
        sanctions.strike(w.store, station.host.subscriber, new)
    w.put()


def exhaust(w, station):
    """Puts the host further in debt than a slow test could let it pay off."""
    table = w.router.datapath.maps["meters"]
    key = layout.index(station.host.hid % table.capacity)
    until = (time.monotonic_ns() + 30 * 10**9) * 256 % 2**64
    table.put(key, layout.METER.pack(**layout.METER.unpack(table.get(key)) | {"used_until": until}))


def test_a_host_over_its_limit_loses_all_but_its_control_packets(w):
    host, service = subscriber(w, "slow"), w.station(Kind.SERVICE)
    assert w.verdict(w.egress(host)) == "forwarded"
    exhaust(w, host)
    assert w.verdict(w.egress(host)) == w.verdict(w.egress(host, w.station())) == "rate_limited"
    control = w.another_ephid(host, Kind.CONTROL)
    assert w.verdict(w.egress(control, service, type=PacketType.CTRL)) == "forwarded"
    assert w.verdict(w.ingress(host)) == w.verdict(w.egress(subscriber(w, "slow"))) == "forwarded"


def test_forgeries_copies_and_control_packets_use_up_nothing(w):
    host, service = subscriber(w, "slow"), w.station(Kind.SERVICE)
    control, seen = w.another_ephid(host, Kind.CONTROL), w.egress(host, **FULL)
    table = w.router.datapath.maps["meters"]
    assert w.verdict(seen) == "forwarded"
    before = table.get(key := layout.index(host.host.hid % table.capacity))
    assert w.verdict(seen) == "replay"
    assert w.verdict(w.egress(host, key=bytes(16))) == "bad_mac"
    assert w.verdict(w.egress(control, service, type=PacketType.CTRL)) == "forwarded"
    assert table.get(key) == before


def test_all_cpus_together_forward_no_more_than_the_rate_and_its_burst(w):
    host, run = subscriber(w, "slow"), w.router.datapath.program.run
    batches = [[w.egress(host, **FULL) for _ in range(1500)] for _ in range(2)]
    ifindex = batches[0][0].ifindex

    def send(cpu):
        with one_cpu(cpu):
            return sum(run(it.frame, ifindex=ifindex).action == REDIRECT for it in batches[cpu])

    w.router.map_sync.set_clock(w.now)
    began = time.monotonic()
    with ThreadPoolExecutor(2) as pool:
        seconds_worth = sum(pool.map(send, range(2))) * 1400 * 8 / 1e6
    assert BURST <= seconds_worth <= BURST + time.monotonic() - began + 0.05


def test_the_limit_follows_the_class_and_the_policy_and_outlasts_a_new_hid(w):
    host, free, service = subscriber(w, "fast"), subscriber(w), w.bed.admit(None, Place(9), w.now)
    w.revoked(w.another_ephid(host))
    assert (limit(w, host), limit(w, free)) == (100, 0)
    apply(w, "quotas.megabits_per_second = 7" + POLICY.replace("= 100", "= 0"))
    assert (limit(w, host), limit(w, free)) == (0, 7)
    assert w.verdict(w.egress(w.revoked(w.another_ephid(host)))) == "revoked"
    meters = w.router.datapath.maps["meters"]
    assert not any(meters.get(layout.index(service.hid % meters.capacity)))
    move(w, host, "slow")
    assert limit(w, host) == 1
    limited = w.router.map_sync.meters.limited
    w.retired(host)
    assert w.router.map_sync.meters.limited == limited - 1
    assert limit(w, w.subscriber(host.host.subscriber)) == 1


def test_the_first_limit_reaches_a_host_that_an_earlier_release_admitted(w):
    host = subscriber(w, "fast")
    apply(w, "classes = {slow = {}, fast = {}, lenient = {}}")
    w.put(replace(w.store.get(Host, host.host.hid), class_name="default"))
    apply(w, POLICY)
    assert limit(w, host) == 100


def test_only_enough_strikes_from_enough_ases_slow_a_host_until_they_age_out(w):
    host = subscriber(w)
    strike(w, host, 2, ago=300)
    strike(w, host, 1, 1, 1, 1, 1)
    assert limit(w, host) == 0
    strike(w, host, 3)
    assert limit(w, host) == 10
    for later, rate in ((299, 10), (300, 0)):
        w.router.map_sync.catch_up(w.now + later)
        assert limit(w, host, at=w.now + later) == rate


def test_slowing_follows_a_new_hid_the_class_the_policy_and_a_pardon(w):
    host = subscriber(w, "lenient")
    strike(w, host, 1, 2, 3, 4)
    assert limit(w, host) == 0
    move(w, host, "fast")
    assert limit(w, host) == 10
    w.retired(host)
    host = w.subscriber(host.host.subscriber)
    assert limit(w, host) == 10
    for old, new, rate in (("= 100", "= 8", 4), ("after = 4", "after = 5", 100), ("", "", 10)):
        apply(w, POLICY.replace(old, new))
        assert limit(w, host) == rate
    accounts.pardon(w.store, host.host.subscriber)
    w.put()
    assert limit(w, host) == 100
    assert host.host.hid not in w.router.map_sync.meters.slowed


def test_by_default_a_host_is_slowed_only_with_its_new_hid(w):
    classes = "classes = {slow = {}, fast = {}, lenient.sanctions.new_hid_ases = 1024}"
    apply(w, classes)
    host, access_point = subscriber(w), subscriber(w, "lenient")
    strikes = [Strike(bytes([n]) * 16, n % 3, w.now) for n in range(99)]
    for it in (host, access_point):
        w.put(Standing(it.host.subscriber, strikes, 99, w.now + 900))
        assert limit(w, it) == 0
        strike(w, it, 1)
    assert w.verdict(w.egress(host)) == "unknown_host"
    assert (limit(w, w.subscriber(host.host.subscriber)), limit(w, access_point)) == (10, 0)


def test_an_operator_can_let_one_as_slow_a_host_and_choose_how_far(w):
    apply(w, "sanctions.slow_ases = 1\nsanctions.slowed_megabits_per_second = 2" + POLICY)
    host = subscriber(w)
    strike(w, host, 1, 1, 1, 1)
    assert limit(w, host) == 2
