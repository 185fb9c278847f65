"""Frames that pass every check, and that a real veth then refuses."""

import asyncio
import errno
import os
import socket
from collections import Counter

import pytest
from msgspec.structs import replace

from apnactl.lab.waiting import eventually
from apnactl.linux import btf, links
from apnactl.router import layout
from apnactl.router.interfaces import losses
from apnactl.router.interfaces.losses import Loss
from apnactl.router.plan import TableSizes
from benchmarks.router.testbed import OUTSIDE, install, router_bed
from tests.support.namespaces import ip
from tests.support.router_network import RouterNetwork

SMALL = TableSizes(hosts=16, umac_hosts=2, revocations=4, blocked_pairs=4, peers=4, replay_sets=64)


@pytest.fixture
def w():
    with router_bed(SMALL) as bed:
        links.accept_redirected_frames("inside-far")
        links.accept_redirected_frames("outside-far", enabled=False)
        cpus = os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(cpus)])  # each CPU keeps its own batch
        yield RouterNetwork(bed)
        os.sched_setaffinity(0, cpus)


def send(w, cases):
    """Puts the frames on the wire, and returns how the counts of packets changed."""
    datapath = w.router.datapath
    before = Counter(datapath.counters())
    w.router.map_sync.set_clock(w.now)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        for case in cases:
            wire.sendto(case.frame, (f"{case.side.name.lower()}-far", 0))
    eventually(lambda: (Counter(datapath.counters()) - before).total() >= len(cases))
    return Counter(datapath.counters()) - before


def problems_after(w, seconds, *builders):
    for _ in range(seconds):
        send(w, [build() for build in builders])
        asyncio.run(w.router.losses.every_second(w.router.ports.topology.nics.values()))
    return w.router.losses.problems


def assert_lasting_loss_is_a_problem_until_it_ends(w):
    station = w.station()
    traffic = lambda: w.egress(station), lambda: w.ingress(station)
    assert problems_after(w, losses.WINDOW + 1) == []
    assert problems_after(w, losses.LASTING - 1, *traffic) == []
    (problem,) = problems_after(w, 1, *traffic)
    assert problem.startswith("outside loses")
    assert "`ethtool -K PEER gro on`" in problem
    links.accept_redirected_frames("outside-far")
    assert problems_after(w, losses.WINDOW, *traffic) == []


def test_a_refused_frame_is_lost_and_not_forwarded_even_across_a_reload(w):
    station = w.station()
    cases = [build(station) for _ in range(20) for build in (w.egress, w.ingress)]
    assert send(w, cases) == {("egress", "lost"): 20, ("ingress", "forwarded"): 20}
    sizes = w.router.datapath.counters("bytes")
    assert (sizes["egress", "lost"], sizes["egress", "forwarded"]) == (20 * len(cases[0].frame), 0)

    send(w, [w.ingress(station) for _ in range(200)])  # which must not share in the next loss
    w.router = install(w.bed.config, w.store)
    assert send(w, [w.egress(station)]) == {("egress", "lost"): 1}
    assert w.router.losses.status == "counted"
    assert_lasting_loss_is_a_problem_until_it_ends(w)


def test_only_the_router_whose_driver_drops_a_frame_counts_it(w):
    """The other router has the same interface indices, in another namespace."""
    assert send(w, [w.ingress()]) == {("ingress", "forwarded"): 1}
    index, before = links.index_of("outside"), w.router.datapath.counters()
    with router_bed(SMALL) as bed:
        other = RouterNetwork(bed)
        assert links.index_of("outside") == index
        links.accept_redirected_frames("outside-far", enabled=False)
        assert send(other, [other.egress()]) == {("egress", "lost"): 1}

        links.accept_redirected_frames("outside-far")
        ip("link set outside-far mtu 68")  # which only the driver sees
        assert send(other, [other.egress()]) == {("egress", "lost"): 1}
        assert list(other.router.datapath.maps["device_losses"]) == [layout.index(index)]
    assert w.router.datapath.counters() == before
    assert list(w.router.datapath.maps["device_losses"]) == []


def test_a_frame_that_linux_cannot_send_on_from_the_relay_is_lost(w):
    ip(
        "link add name br0 up type bridge",
        "address flush dev outside",
        "link set outside master br0",
        "address add 203.0.113.1/29 dev br0",
        f"neighbour add {OUTSIDE.next_hop} lladdr {OUTSIDE.next_hop_mac} dev br0",
        f"route add {OUTSIDE.leads_to} via {OUTSIDE.next_hop}",
    )
    w.router = install(replace(w.bed.config, outside=("br0",)), w.store)
    station = w.station()
    eventually(lambda: not w.reconcile())
    assert send(w, [w.egress(station)]) == {("egress", "forwarded"): 1}
    ip("link set br0 mtu 68")  # which the program is not told
    send(w, [w.egress(station)])
    eventually(lambda: w.router.datapath.counters()["egress", "lost"] == 1)


def test_without_tracepoints_the_status_says_so_and_the_loss_is_still_found(w, monkeypatch):
    monkeypatch.setattr(btf, "VMLINUX", btf.VMLINUX.with_name("absent"))
    w.router = install(w.bed.config, w.store)
    assert w.router.losses.status.startswith("counted as forwarded, since /sys/kernel/btf/absent")
    assert send(w, [w.egress()]) == {("egress", "forwarded"): 1}
    assert_lasting_loss_is_a_problem_until_it_ends(w)


def test_a_reading_before_a_loss_is_known_is_never_taken_back_and_a_burst_is_no_problem(w):
    def set_count(verdict, packets):
        table, key = w.router.datapath.maps["verdicts"], 2 * layout.verdicts().index(verdict)
        entry = layout.COUNTER.pack(packets=packets)
        table.put(layout.index(key), entry.ljust(len(table.get(layout.index(key))), b"\0"))

    set_count("forwarded", 10)
    assert w.router.datapath.counters()["egress", "forwarded"] == 10
    set_count("lost", 4)
    w.router = install(w.bed.config, w.store)
    assert w.router.datapath.counters()["egress", "forwarded"] == 10
    set_count("forwarded", 15)
    assert w.router.datapath.counters()["egress", "forwarded"] == 11

    watch, index = w.router.losses, links.index_of("inside")
    for loss, problems, refusals in [
        (Loss(10, 0), 0, 0),
        (Loss(11, 0), 1, 0),
        (Loss(1, errno.ENXIO), 1, 1),
    ]:
        for _ in range(losses.WINDOW):
            watch.add_second({index: loss}, passed=1000)
        assert (len(watch.problems), len(watch.refusing)) == (problems, refusals)
