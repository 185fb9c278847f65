"""Which drops and which of transit's errors lead to an ICMP error, and which stay silent."""

import os
from contextlib import closing, suppress

import pytest

from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.router import errors
from apnactl.router.program.ring import Ring
from apnactl.wire import ipv4
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address, PacketType
from benchmarks.router.testbed import AID, router_bed
from tests.support.router_network import GRE_PEER, UDP_PEER, EnrolledHost, RouterNetwork

LONG = {"payload": bytes(80)}
CALL = {"type": PacketType.INIT, **LONG}
UNREACHABLE = [(IcmpType.UNREACHABLE, 0)]
TRANSIT, UNROUTED = 0xCB007102, 0xC6336463


@pytest.fixture(scope="module")
def w():
    with router_bed() as bed, closing(Ring(bed.router.datapath.maps["icmp_requests"])) as ring:
        world = RouterNetwork(bed)
        world.ring = ring
        yield world


def icmp_requests(w):
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(errors.from_program(w.ring.read()))
    return found


def about_icmp(w, first_byte):
    payload = bytes([first_byte]) + bytes(79)
    return w.ingress(w.station(expires_in=0), type=PacketType.ICMP, payload=payload)


CASES = {
    "an unknown AS": (UNREACHABLE, lambda w: w.egress(to=w.remote(GRE_PEER + 9), **LONG)),
    "but not to a forger": ([], lambda w: w.egress(to=w.remote(9), key=bytes(16), **LONG)),
    "past the port's MTU": ([(IcmpType.TOO_BIG, 1476)], lambda w: w.egress(payload=bytes(1405))),
    "past the peer's limit": (
        [(IcmpType.TOO_BIG, 1468)],
        lambda w: w.egress(to=w.remote(UDP_PEER), payload=bytes(1397)),
    ),
    "the MTU towards a host is its secret": ([], lambda w: w.ingress(payload=bytes(1405))),
    "and so is the lack of a route": (
        [],
        lambda w: w.ingress(w.station(address=UNROUTED), **LONG),
    ),
    "an expired EphID": (UNREACHABLE, lambda w: w.ingress(w.station(expires_in=0), **LONG)),
    "but not for a short packet": (
        [],
        lambda w: w.ingress(w.station(expires_in=0), payload=bytes(79)),
    ),
    "nor for an error": ([], lambda w: about_icmp(w, 3)),
    "though for an echo": (UNREACHABLE, lambda w: about_icmp(w, 8)),
    "a revoked server": (
        UNREACHABLE,
        lambda w: w.ingress(w.revoked(w.station(Kind.RECEIVE)), **CALL),
    ),
    "a server that left": (
        UNREACHABLE,
        lambda w: w.ingress(w.retired(w.station(Kind.RECEIVE)), **CALL),
    ),
    "a revoked client": ([], lambda w: w.ingress(w.revoked(w.station()), **LONG)),
    "a client that left": ([], lambda w: w.ingress(w.retired(w.station()), **LONG)),
    "a guessed EphID": (
        [],
        lambda w: w.ingress(EnrolledHost(w.station().host, Address(AID, b"\1" * 16)), **LONG),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_case(w, name):
    expected, build = CASES[name]
    case = build(w)
    assert w.verdict(case) != "forwarded"
    assert icmp_requests(w) == [Icmp.error(*it, case.frame[38:]) for it in expected]


def test_the_program_requests_at_most_a_thousand_errors_a_second(w):
    station, found = w.station(expires_in=0), 0
    for _ in range(25):
        for _ in range(200):
            w.router.map_sync.set_clock(w.now + 1.5)
            case = w.ingress(station, **LONG)
            w.router.datapath.program.run(case.frame, ifindex=case.ifindex)
        found += len(icmp_requests(w))
    assert 1000 <= found <= 1000 * len(os.sched_getaffinity(0))


def from_transit(w, case, kind, code=0, mtu=0, quoted=548, late=0, flipped=0):
    icmp = bytearray([kind, code, 0, 0, 0, 0]) + mtu.to_bytes(2) + case.output[14:][:quoted]
    icmp[2:4] = (-ipv4.word_sum(icmp) % 0xFFFF).to_bytes(2)
    icmp[6:8] = (mtu ^ flipped).to_bytes(2)
    received = ipv4.Datagram(TRANSIT, AID, ipv4.ICMP, bytes(icmp)).encode()
    return errors.from_transit(received, w.router.datapath.maps["peers"], w.now + late)[:2]


def test_transits_errors_are_translated(w):
    assert from_transit(w, w.egress(**LONG), 11) == (IcmpType.TIME_EXCEEDED, TRANSIT)
    assert from_transit(w, w.egress(**LONG), 3, 1) == (IcmpType.UNREACHABLE, 0)
    for peer, mtu, largest in ((GRE_PEER, 1400, 1376), (UDP_PEER, 1400, 1368), (GRE_PEER, 9, 1248)):
        case = w.egress(to=w.remote(peer), **LONG)
        assert from_transit(w, case, 3, 4, mtu) == (IcmpType.TOO_BIG, largest)


def test_an_error_that_was_damaged_on_its_way_does_not_shrink_the_path(w):
    with pytest.raises(ProtocolError, match="checksum"):
        from_transit(w, w.egress(**LONG), 3, 4, 1400, flipped=0x100)


def test_only_errors_about_what_we_lately_sent_abroad_are_passed_on(w):
    forged = w.egress(**LONG)
    forged.output = forged.output[:102] + bytes(8) + forged.output[110:]
    for case, options in (
        (forged, {}),
        (w.ingress(**LONG), {}),  # from inside the AS, about a delivery
        (w.egress(**LONG), {"quoted": 28}),
        (w.egress(**LONG), {"late": 11}),
        (w.egress(payload=bytes(79)), {}),
    ):
        with pytest.raises(ProtocolError):
            from_transit(w, case, 11, **options)
