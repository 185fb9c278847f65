"""The program with IPv6 underneath. The frames are built here, by RFC 8200 and RFC 8086 alone."""

import random
import struct
from dataclasses import replace
from ipaddress import IPv6Address

import pytest

from apnactl.crypto.mac import MacAlgorithm
from apnactl.router import layout
from apnactl.router.layout import Side
from apnactl.wire.encapsulation import GRE_HEADER, decapsulate
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.packet import Packet
from benchmarks.router.testbed import INSIDE, INSIDE_ADDRESS, OUTSIDE, router_bed
from tests.support.namespaces import ip
from tests.support.router_network import GRE_PEER, Case, RouterNetwork, udp_ports

OWN_INSIDE, OWN_OUTSIDE = IPv6Address("2001:db8:1::1"), IPv6Address("2001:db8:2::1")
HOST, PEER = int(IPv6Address("2001:db8:a::ffff:5")), int(IPv6Address("2001:db8:b::1"))
UDP, HOP_BY_HOP, FRAGMENT, OPTIONS = 17, 0, 44, 60


@pytest.fixture(scope="module")
def w():
    with router_bed(inside_address6=OWN_INSIDE, outside_address6=OWN_OUTSIDE) as bed:
        for name, port, prefix in (("inside", INSIDE, "a"), ("outside", OUTSIDE, "b")):
            ip(f"link set {name} mtu 3520")
            ip(f"neighbour add fe80::2 lladdr {port.next_hop_mac} dev {name}")
            ip(f"route add 2001:db8:{prefix}::/48 via fe80::2 dev {name}")
        network = RouterNetwork(bed)
        network.reconcile()
        yield network


def framed(ethernet, source, destination, ports, packet, label=0, extensions=()):
    addresses = int(source).to_bytes(16) + int(destination).to_bytes(16)
    udp = struct.pack("!4H", *ports, 12 + len(packet), 0) + GRE_HEADER + packet
    covered = addresses + struct.pack("!2I", len(udp), UDP) + udp + bytes(len(udp) % 2)
    checksum = -int.from_bytes(covered) % 0xFFFF or 0xFFFF
    protocol, body = UDP, udp[:6] + checksum.to_bytes(2) + udp[8:]
    for kind, rest in reversed(extensions):
        protocol, body = kind, bytes([protocol]) + rest + body
    header = struct.pack("!IHBB", 6 << 28 | label, len(body), protocol, 64) + addresses
    return ethernet[:12] + b"\x86\xdd" + header + body


def leaving(ethernet, source, destination, port, packet):
    ports = udp_ports(Packet.decode(packet), port)
    return framed(ethernet, source, destination, ports, packet, label=ports[0])


def packet_in(frame):
    return decapsulate(Datagram.decode(frame[14:]))


def host_of_ipv6(w, **fields):
    """Returns the host as the builders of IPv4 frames take it, while the router has its address."""
    station = w.station(udp_port=999, **fields)
    entry = layout.index(station.host.hid % (table := w.router.datapath.maps["host_info"]).capacity)
    fields = layout.HOST.unpack(table.get(entry)) | {"address": layout.pack_address(HOST)}
    table.put(entry, layout.HOST.pack(**fields))
    return station


def from_host(case, source=HOST, to=OWN_INSIDE, **fields):
    arriving = framed(INSIDE.ethernet_in, source, to, (999, 4754), packet_in(case.frame), **fields)
    return replace(case, frame=arriving)


def from_peer(case, to=OWN_OUTSIDE, **fields):
    arriving = framed(OUTSIDE.ethernet_in, PEER, to, (5, 4754), packet_in(case.frame), **fields)
    return replace(case, frame=arriving)


def to_host(case):
    output = leaving(INSIDE.ethernet_out, OWN_INSIDE, HOST, 999, packet_in(case.output))
    return replace(case, output=output)


def test_a_packet_goes_on_by_the_version_of_its_next_stop_and_keeps_no_label(w):
    host = host_of_ipv6(w, mac=MacAlgorithm.UMAC)
    assert w.verdict(from_host(w.egress(host), label=0xBBFFFFF)) == "forwarded"
    assert w.verdict(to_host(w.ingress(host))) == "forwarded"
    assert w.verdict(from_peer(w.ingress())) == "forwarded"
    assert w.verdict(to_host(from_peer(w.ingress(host), label=7))) == "forwarded"


def test_a_peer_with_an_ipv6_address_is_sent_to_in_udp(w):
    peers, key = w.router.datapath.maps["peers"], GRE_PEER.to_bytes(4)
    case, before = w.egress(), peers.get(key)
    case.output = leaving(OUTSIDE.ethernet_out, OWN_OUTSIDE, PEER, 4754, packet_in(case.output))
    fields = layout.PEER.unpack(before) | {"address": layout.pack_address(PEER)}
    peers.put(key, layout.PEER.pack(**fields))
    verdict = w.verdict(case)
    peers.put(key, before)
    assert verdict == "forwarded"


def test_the_udp_checksum_is_right_at_every_length(w):
    host, chance = host_of_ipv6(w), random.Random(1)
    for length in (*range(200), *range(1300, 1400), *range(3310, 3385)):
        assert w.verdict(to_host(w.ingress(host, payload=chance.randbytes(length)))) == "forwarded"
    assert w.verdict(to_host(w.ingress(host, payload=b"\xff" * 3384))) == "forwarded"


def test_a_host_is_known_by_its_whole_address_and_no_ipv6_address_is_one_of_ipv4(w):
    host, other = host_of_ipv6(w), w.station()
    for source in (HOST ^ 1, HOST ^ 1 << 100):
        assert w.verdict(from_host(w.egress(host), source)) == "wrong_address"
    assert w.verdict(from_host(w.egress(other), other.host.address)) == "wrong_address"
    assert w.verdict(from_host(w.egress(host), to=INSIDE_ADDRESS)) == "pass"


@pytest.mark.parametrize(
    ("extensions", "verdict"),
    [
        ([(HOP_BY_HOP, bytes(7))], "ip_options"),
        ([(HOP_BY_HOP, bytes(7)), (OPTIONS, b"\2" + bytes(22)), (OPTIONS, bytes(7))], "ip_options"),
        ([(OPTIONS, bytes(7)), (FRAGMENT, b"\0\0\1" + bytes(4))], "fragmented"),
        ([(FRAGMENT, b"\0\0\x08" + bytes(4))], "pass"),
    ],
)
def test_an_extension_header_hides_no_packet(w, extensions, verdict):
    assert w.verdict(from_peer(w.ingress(), extensions=extensions)) == verdict
    around = w.verdict(from_peer(w.ingress(), HOST, extensions=extensions))
    assert around == ("pass" if verdict == "pass" else "bypass")


def test_a_packet_in_transit_passes(w):
    assert w.verdict(from_peer(w.ingress(), PEER + 1)) == "pass"


def test_a_frame_that_is_cut_or_changed_is_never_forwarded(w):
    host = host_of_ipv6(w)
    good = from_host(w.egress(host, payload=b"")).frame
    for end in range(54, len(good)):
        assert w.verdict(Case(Side.INSIDE, good[:end], b"")) in ("pass", "malformed")
    for at in (18, 19, 20, 58, 59):  # the lengths and the protocol
        changed = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
        assert w.verdict(Case(Side.INSIDE, changed, b"")) in ("pass", "malformed")
