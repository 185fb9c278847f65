"""What the program tells user space: samples of dropped packets, and which peers are in use."""

import os
from contextlib import closing, suppress

import pytest

from apnactl.router import layout
from apnactl.router.program.ring import Ring
from apnactl.router.program.samples import Sample
from apnactl.wire.encapsulation import decapsulate
from apnactl.wire.packet import Address
from benchmarks.router.testbed import AID, router_bed
from tests.capture import specimens
from tests.support.router_network import GRE_PEER, UDP_PEER, EnrolledHost, RouterNetwork


@pytest.fixture(scope="module")
def w():
    cpus = os.sched_getaffinity(0)
    with router_bed() as bed:
        os.sched_setaffinity(0, {min(cpus)})  # each has allowances of its own
        yield RouterNetwork(bed)
        os.sched_setaffinity(0, cpus)


def samples(w, ring, cases, repeat=1, decode=Sample.decode):
    """Each call has a second to itself."""
    w.now += 2
    found = []
    for case in cases:
        w.router.map_sync.set_clock(w.now + 0.05)
        w.router.datapath.program.run(case.frame, repeat, ifindex=case.ifindex)
    with closing(Ring(w.router.datapath.maps[ring])) as reader, suppress(BlockingIOError):
        while True:
            found.append(decode(reader.read()))
    return found


def test_only_made_up_ephids_are_suspect_and_a_flood_of_them_is_sampled(w):
    guess = w.egress(EnrolledHost(w.station().host, Address(AID, b"\1" * 16)))
    found = samples(w, "suspects", [w.ingress(key=bytes(16)), guess])
    assert [it.frame for it in found] == [guess.frame]
    # About 120 are expected, and the ring has room for 290.
    assert 32 <= len(samples(w, "suspects", [guess], repeat=500)) < 250


def test_the_aids_of_unknown_ases_and_keys_are_sampled_at_a_rate_of_their_own(w):
    def strangers(*cases, repeat=1):
        return samples(w, "strangers", cases, repeat, int.from_bytes)

    strangers()
    unknown, forged = w.ingress(origin=w.remote(7)), w.ingress(key=bytes(16))
    other_key = w.ingress(origin=w.remote(UDP_PEER), keysel=0x55)
    harmless = w.ingress(), w.egress(to=w.remote(8))
    assert strangers(unknown, *harmless, forged, other_key) == [7, GRE_PEER, UDP_PEER]
    assert 32 <= len(strangers(unknown, repeat=500)) < 250

    guess = w.egress(EnrolledHost(w.station().host, Address(AID, b"\1" * 16)))
    assert strangers(*[guess] * 500, *[unknown] * 20) == [7] * 20
    samples(w, "suspects", [])


def test_a_peer_is_marked_as_used_by_the_first_packet_of_each_minute(w):
    def mark_after(seconds, verdict="forwarded", **fields):
        w.now += seconds
        assert w.verdict(w.egress(to=w.remote(UDP_PEER), **fields)) == verdict
        return w.router.datapath.last_sent_to(UDP_PEER)

    assert mark_after(-w.now % 64, "bad_mac", key=bytes(16)) == 0
    first = w.now
    assert [mark_after(0), mark_after(63), mark_after(1)] == [first, first, first + 64]


def test_a_watch_shows_only_its_verdicts_at_its_rate_until_it_lapses(w):
    mask = (1 << layout.verdicts().index("malformed")).to_bytes(8, "little")
    watch = layout.WATCH.pack(verdicts=mask + bytes(8), until=w.now + 6, per_second=3)
    w.router.datapath.maps["watch"].put(layout.index(0), watch)
    cut, cut_from_outside, forged = w.egress(), w.ingress(), w.egress(key=bytes(16))
    for case in (cut, cut_from_outside):
        case.frame = case.frame[:-1]

    found = samples(w, "watched", [forged, cut_from_outside, cut])
    assert [it.frame for it in found] == [cut.frame]
    assert len(samples(w, "watched", [cut], repeat=9)) == 3
    assert samples(w, "watched", [cut]) == []


@pytest.mark.parametrize("tags", ["", "8100 0005", "88a8 0007 8100 0005"])
def test_a_sample_gives_its_outer_header_behind_tags_in_either_ip_version(tags):
    for frame, source in (
        (specimens.frame(specimens.DATA, (1, 4754), tags), specimens.NEAR),
        (specimens.frame6(specimens.DATA, (1, 4754), tags), 0x20010DB8 << 96 | 1),
    ):
        outer = Sample("egress", "bad_ephid", 1, 1, len(frame), frame).outer
        assert (outer.source, decapsulate(outer)) == (source, specimens.DATA)
