"""What the program does by itself when its uplink, or its daemon, is gone."""

import pytest
from msgspec.structs import replace

from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.store.records import Services
from apnactl.wire.encapsulation import decapsulate, encapsulate
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.packet import Address, Packet, PacketType
from benchmarks.router.testbed import AID, FIRST_HOST, INSIDE, INSIDE_ADDRESS, OUTSIDE, router_bed
from tests.support.namespaces import ip
from tests.support.router_network import EnrolledHost, RouterNetwork, frame, udp_ports

SIBLING = FIRST_HOST + 1000


@pytest.fixture
def w():
    with router_bed() as bed:
        bed.router.map_sync.set_siblings([SIBLING], SIBLING)
        yield RouterNetwork(bed)


def detoured(case):
    sent = decapsulate(Datagram.decode(case.output[14:]))
    datagram = encapsulate(sent, INSIDE_ADDRESS, SIBLING, udp_ports(Packet.decode(sent), 4754))
    case.output = frame(INSIDE.ethernet_out, datagram)
    return case


def from_sibling(w, **fields):
    return w.egress(udp=True, outer={"source": SIBLING}, hop_tag=b"its own.", **fields)


def test_a_packet_with_no_way_out_makes_one_detour_and_no_second(w):
    assert w.verdict(w.egress()) == w.verdict(from_sibling(w)) == "forwarded"
    for loss, verdict in (
        (f"neighbour del {OUTSIDE.next_hop} dev outside", "no_neighbour"),
        (f"route replace {OUTSIDE.leads_to} via {INSIDE.next_hop}", "wrong_port"),
        (f"route del {OUTSIDE.leads_to}", "no_route"),
    ):
        ip(loss)
        w.reconcile()
        assert w.verdict(detoured(w.egress())) == "forwarded"
        assert w.verdict(from_sibling(w)) == verdict
    w.router.map_sync.set_siblings([SIBLING], 0)
    assert w.verdict(w.egress()) == "no_route"


def test_on_request_every_packet_for_a_peer_makes_the_detour(w):
    w.router.map_sync.set_siblings([SIBLING], SIBLING, always=True)
    assert w.verdict(detoured(w.egress())) == "forwarded"
    assert w.verdict(w.egress(to=w.station())) == w.verdict(w.ingress()) == "forwarded"


def test_a_detour_skips_no_check_but_that_of_the_address(w):
    assert w.verdict(from_sibling(w, key=bytes(16))) == "bad_mac"
    assert w.verdict(from_sibling(w, sender=w.revoked(w.station()))) == "revoked"
    w.router.map_sync.set_siblings([], 0)
    assert w.verdict(from_sibling(w)) == "wrong_address"


def test_a_host_behind_a_nat_gets_its_packets_from_the_router_that_it_sends_to(w):
    station = w.station(udp_port=99, nat=True)
    for router in (SIBLING, INSIDE_ADDRESS, SIBLING + 1, SIBLING):
        w.put(replace(station.host, router=router))
        case = w.ingress(station)
        datagram = Datagram.decode(case.output[14:])._replace(source=router)
        case.output = case.output[:14] + datagram.encode()
        assert w.verdict(case) == "forwarded"


def test_another_machines_aa_gets_the_shutoffs_once_the_daemon_is_silent(w):
    own, other = (w.station(Kind.SERVICE).host for _ in range(2))
    w.router.map_sync.live = {INSIDE_ADDRESS, SIBLING}
    w.put(Services(own.hid, {}, INSIDE_ADDRESS), Services(other.hid, {}, SIBLING))
    for host, later in ((own, 1), (other, 2)):
        case = w.ingress(EnrolledHost(host, Address(AID, WELL_KNOWN_AA)), type=PacketType.INIT)
        assert w.verdict(case, at=w.now + later) == "forwarded"
