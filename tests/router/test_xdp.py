"""The real program in the kernel: a frame goes in, and a verdict and a whole frame come out."""

import itertools
import random
import socket
import struct
from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs
from pyroute2 import IPRoute

from apnactl.crypto import aes
from apnactl.crypto.ephid import WELL_KNOWN_AA, Contents, EphidCipher, Kind
from apnactl.crypto.mac import HostKeys, MacAlgorithm
from apnactl.linux import links
from apnactl.router import layout
from apnactl.router.layout import Side
from apnactl.store.records import EphidKey, Services
from apnactl.wire.packet import Address, PacketType
from apnactl.wire.shutoff import ANY_EPHID
from benchmarks.router.testbed import AID, FIRST_HOST, INSIDE, INSIDE_ADDRESS, OUTSIDE, router_bed
from tests.support.router_network import (
    DROP,
    GRE_PEER,
    REDIRECT,
    UDP_PEER,
    Case,
    EnrolledHost,
    RouterNetwork,
)
from tests.support.umac import EDGES, chunk_hashing_to

IP, GRE, APNA = 14, 34, 38  # offsets in a frame with plain GRE
SIPHASH, UMAC = MacAlgorithm
WEEK = 7 * 86400
STRANGER = GRE_PEER + 50
ECHO = {"type": PacketType.ICMP, "payload": b"\x08" + bytes(79)}
LEAKY = {"ttl": 3, "id": 0x1234, "flags_and_offset": 0}


@pytest.fixture(scope="module")
def w():
    with router_bed() as bed:
        yield RouterNetwork(bed)


def ip(text):
    return int(IPv4Address(text))


def spliced(case, at, new, removing=None):
    end = at + (len(new) if removing is None else removing)
    return replace(case, frame=case.frame[:at] + new + case.frame[end:])


def flipped(case, at):
    return spliced(case, at, bytes([case.frame[at] ^ 1]))


def cut(case, length):
    return replace(case, frame=case.frame[:length])


def tagged(case, *types, id=7):
    return spliced(
        case, 12, b"".join(kind.to_bytes(2) + id.to_bytes(2) for kind in types), removing=0
    )


def with_options(case):
    longer = spliced(case, IP, b"\x46\0" + (len(case.frame) - IP + 4).to_bytes(2))
    return spliced(longer, GRE, b"\1\1\1\0", removing=0)


def seen_before(w, case):
    assert w.verdict(case) == "forwarded"
    return case


def with_ephid(station, ephid):
    return EnrolledHost(station.host, Address(AID, ephid))


def sealed(w, iv, slot=0, k_a=None):
    station, cipher = w.station(), EphidCipher(k_a or w.store.get(EphidKey, 0).k_a, slot)
    return with_ephid(station, cipher.seal(Contents(Kind.DATA, station.host.hid, w.now + 9), iv))


def under_round_keys_of_zero(w):
    """They are what an empty slot holds, so anyone could make this EphID."""
    mix, sbox, station = aes.mix_tables(), aes.sbox(), w.station()

    def encrypted(block):
        for is_last in [False] * 9 + [True]:
            shifted = bytes(block[5 * at % 16] for at in range(16))
            columns = [0] * 4
            for at, byte in enumerate(shifted):
                columns[at // 4] ^= int.from_bytes(mix[at % 4 * 1024 + byte * 4 :][:4])
            block = shifted.translate(sbox) if is_last else struct.pack("!4I", *columns)
        return block

    iv, contents = b"\xc0\0\0\1", Kind.DATA << 60 | station.host.hid << 32 | w.now + 9
    body = (contents ^ int.from_bytes(encrypted(iv + bytes(12))[:8])).to_bytes(8) + iv
    return with_ephid(station, body + encrypted(body + bytes(4))[:4])


def slot_mate(w):
    """An EphID whose HID has the same low bits as a live host's."""
    station = w.station()
    ephid = w.bed.issuer.ephid(Kind.DATA, station.host.hid ^ 1 << 27, w.now + 9)
    return with_ephid(station, ephid)


def with_the_other_algorithm(w):
    station = w.station(mac=UMAC)
    return w.egress(station, key=HostKeys.derive(station.host.k_ha, SIPHASH).mac)


def the_aa(w):
    station = w.station(Kind.SERVICE)
    w.put(Services(station.host.hid, {}))
    return with_ephid(station, WELL_KNOWN_AA)


def towards_blocker(w, kind, blocked=None, to=None):
    blocker = w.remote()
    sender = w.blocked(w.station(kind), blocker._replace(**blocked or {}))
    return w.egress(sender, to or blocker)


# What every packet goes through, from either side. `make` builds a packet that would be forwarded.
FROM_EITHER_SIDE = {
    "in GRE": ("forwarded", lambda w, make: make()),
    "in UDP": ("forwarded", lambda w, make: make(udp=True)),
    "with no payload": ("forwarded", lambda w, make: make(payload=b"")),
    "a full frame": ("forwarded", lambda w, make: make(payload=bytes(1404))),
    "TTL, id and DF do not survive": ("forwarded", lambda w, make: make(outer=LEAKY)),
    "nor do DSCP and ECN": ("forwarded", lambda w, make: spliced(make(), IP + 1, b"\xbb")),
    "a UDP checksum is ignored": ("forwarded", lambda w, make: flipped(make(udp=True), GRE + 7)),
    "one VLAN tag": ("vlan_tagged", lambda w, make: tagged(make(), 0x8100)),
    "two VLAN tags": ("vlan_tagged", lambda w, make: tagged(make(udp=True), 0x88A8, 0x8100)),
    "a tag that gives only a priority": (
        "forwarded",
        lambda w, make: tagged(make(), 0x8100, id=0xE000),
    ),
    "three of those": ("forwarded", lambda w, make: tagged(make(), *[0x8100] * 3, id=0)),
    "three VLAN tags": ("vlan_tagged", lambda w, make: tagged(make(), *[0x8100] * 3)),
    "a trailer of many pages": ("forwarded", lambda w, make: spliced(make(), 10**4, bytes(8000))),
    "a packet of many pages": ("too_big", lambda w, make: make(payload=bytes(8000))),
    "IP options": ("ip_options", lambda w, make: with_options(make())),
    "IP options in UDP": ("ip_options", lambda w, make: with_options(make(udp=True))),
    "a first fragment": ("fragmented", lambda w, make: make(outer={"flags_and_offset": 0x2000})),
    "a fragment that is only a UDP header": (
        "fragmented",
        lambda w, make: cut(make(udp=True, outer={"flags_and_offset": 0x2000}), GRE + 8),
    ),
    "GRE with a checksum": ("malformed", lambda w, make: spliced(make(), GRE, b"\x80")),
    "GRE with a key": ("malformed", lambda w, make: spliced(make(), GRE, b"\x20")),
    "GRE version 1": ("malformed", lambda w, make: flipped(make(), GRE + 1)),
    "version 2": ("malformed", lambda w, make: spliced(make(), APNA, b"\2")),
    "reserved bytes": ("malformed", lambda w, make: flipped(make(), APNA + 5)),
    "a wrong APNA length": ("malformed", lambda w, make: flipped(make(), APNA + 3)),
    "a wrong IP length": ("malformed", lambda w, make: flipped(make(), IP + 3)),
    "a wrong UDP length": ("malformed", lambda w, make: flipped(make(udp=True), GRE + 5)),
    "half a header": ("malformed", lambda w, make: cut(make(), APNA + 40)),
    "a missing last byte": ("malformed", lambda w, make: cut(make(), -1)),
    "a trailer is cut off": ("forwarded", lambda w, make: spliced(make(), 10**4, b"hidden")),
    "more than the port's MTU": ("too_big", lambda w, make: make(payload=bytes(1405))),
    "more than any MTU": ("too_big", lambda w, make: make(payload=bytes(3385))),
    "a copy": ("replay", lambda w, make: seen_before(w, make())),
    "a copy with other hops": ("replay", lambda w, make: flipped(seen_before(w, make()), APNA + 6)),
    # Not the router's business
    "a later fragment": ("pass", lambda w, make: make(outer={"flags_and_offset": 100})),
    "someone's GRE tunnel": ("pass", lambda w, make: spliced(make(), GRE, b"\x20\0\x08\0")),
    "someone's GRE in UDP": ("pass", lambda w, make: spliced(make(udp=True), GRE + 10, b"\x08\0")),
    "UDP to another port": ("pass", lambda w, make: flipped(make(udp=True), GRE + 3)),
    "TCP": ("pass", lambda w, make: make(outer={"protocol": 6})),
    "ARP": ("pass", lambda w, make: spliced(make(), 12, b"\x08\x06")),
    "IPv4 under the EtherType of IPv6": ("pass", lambda w, make: spliced(make(), 12, b"\x86\xdd")),
    "tagged TCP": ("pass", lambda w, make: tagged(make(outer={"protocol": 6}), 0x8100)),
    "a frame that ends in GRE's header": ("pass", lambda w, make: cut(make(), GRE + 3)),
    "APNA in transit": ("pass", lambda w, make: make(outer={"destination": STRANGER})),
}

CASES = {
    # Egress
    "to an AS that prefers UDP": ("forwarded", lambda w: w.egress(to=w.remote(UDP_PEER))),
    "from UDP to UDP": ("forwarded", lambda w: w.egress(to=w.remote(UDP_PEER), udp=True)),
    "mutable fields are ours": (
        "forwarded",
        lambda w: w.egress(hops=7, keysel=9, hop_tag=b"x" * 8),
    ),
    "an echo keeps its hops": ("forwarded", lambda w: w.egress(hops=3, ttl=3, **ECHO)),
    "but at least 1": ("forwarded", lambda w: w.egress(hops=0, ttl=1, **ECHO)),
    "and at most 64": ("forwarded", lambda w: w.egress(hops=65, **ECHO)),
    "other ICMP does not": ("forwarded", lambda w: w.egress(hops=3, type=PacketType.ICMP)),
    "nor DATA like an echo": ("forwarded", lambda w: w.egress(hops=3, payload=ECHO["payload"])),
    "4 s old": ("forwarded", lambda w: w.egress(lead=-4)),
    "4 s ahead": ("forwarded", lambda w: w.egress(lead=4)),
    "5 s old": ("stale_time", lambda w: w.egress(lead=-5)),
    "5 s ahead": ("stale_time", lambda w: w.egress(lead=5)),
    "another AS's AID": ("wrong_source_aid", lambda w: w.egress(source=w.remote())),
    "an altered EphID": ("bad_ephid", lambda w: flipped(w.egress(), APNA + 24)),
    "an altered tag, in the cache": (
        "bad_ephid",
        lambda w: flipped(seen_before(w, w.egress()), APNA + 39),
    ),
    "an altered expiry, in the cache": (
        "bad_ephid",
        lambda w: flipped(seen_before(w, w.egress()), APNA + 31),
    ),
    "any IV": ("forwarded", lambda w: w.egress(sealed(w, iv=1))),
    "but 0": ("bad_ephid", lambda w: w.egress(sealed(w, iv=0))),
    "a slot with no key": ("bad_ephid", lambda w: w.egress(sealed(w, iv=3 << 30 | 1))),
    "sealed with that slot's zeros": ("bad_ephid", lambda w: w.egress(under_round_keys_of_zero(w))),
    "from the well-known EphID": ("bad_ephid", lambda w: w.egress(the_aa(w))),
    "the furthest expiry": ("forwarded", lambda w: w.egress(w.station(expires_in=WEEK + 600))),
    "one beyond it": ("bad_ephid", lambda w: w.egress(w.station(expires_in=WEEK + 601))),
    "in its last second": ("forwarded", lambda w: w.egress(w.station(expires_in=1))),
    "from an expired EphID": ("expired", lambda w: w.egress(w.station(expires_in=0))),
    "from a retired HID": ("unknown_host", lambda w: w.egress(w.retired(w.station()))),
    "after the lease": ("unknown_host", lambda w: w.egress(w.station(lease=0))),
    "from the slot's other HID": ("unknown_host", lambda w: w.egress(slot_mate(w))),
    "from another address": ("wrong_address", lambda w: w.egress(outer={"source": FIRST_HOST - 1})),
    "a stolen EphID": ("bad_mac", lambda w: w.egress(key=w.station().keys.mac)),
    "with UMAC": ("forwarded", lambda w: w.egress(w.station(mac=UMAC), udp=True, hops=7, keysel=9)),
    "another host's UMAC": (
        "bad_mac",
        lambda w: w.egress(w.station(mac=UMAC), key=w.station(mac=UMAC).keys.mac),
    ),
    "its own key of the other algorithm": ("bad_mac", with_the_other_algorithm),
    "from a revoked EphID": ("revoked", lambda w: w.egress(w.revoked(w.station()))),
    "from its sibling": ("forwarded", lambda w: w.egress(w.another_ephid(w.revoked(w.station())))),
    "the MAC comes before expiry": (
        "bad_mac",
        lambda w: w.egress(w.revoked(w.station(expires_in=0)), key=bytes(16)),
    ),
    "a server's blocked pair": ("blocked_pair", lambda w: towards_blocker(w, Kind.SERVE)),
    "a service's blocked pair": ("blocked_pair", lambda w: towards_blocker(w, Kind.SERVICE)),
    "its other clients": ("forwarded", lambda w: towards_blocker(w, Kind.SERVE, to=w.remote())),
    "a whole AS blocked": (
        "blocked_pair",
        lambda w: towards_blocker(w, Kind.SERVE, {"ephid": ANY_EPHID}),
    ),
    "but no other AS": (
        "forwarded",
        lambda w: towards_blocker(w, Kind.SERVE, {"ephid": ANY_EPHID}, w.remote(UDP_PEER)),
    ),
    "to an unknown AS": ("unknown_peer", lambda w: w.egress(to=w.remote(STRANGER))),
    "the most that a peer takes": (
        "forwarded",
        lambda w: w.egress(to=w.remote(UDP_PEER), payload=bytes(1396)),
    ),
    # Ingress
    "to a host that asked for UDP": ("forwarded", lambda w: w.ingress(w.station(udp_port=999))),
    "from UDP to that host": ("forwarded", lambda w: w.ingress(w.station(udp_port=999), udp=True)),
    "to the AA": ("forwarded", lambda w: w.ingress(the_aa(w), type=PacketType.INIT)),
    "DATA to the AA": ("wrong_kind", lambda w: w.ingress(the_aa(w))),
    "to one that ends like the AA's": (
        "bad_ephid",
        lambda w: w.ingress(with_ephid(the_aa(w), b"\1" + WELL_KNOWN_AA[1:]), type=PacketType.INIT),
    ),
    "to one that begins like it": (
        "bad_ephid",
        lambda w: w.ingress(with_ephid(the_aa(w), bytes(16)), type=PacketType.INIT),
    ),
    "8 s old": ("forwarded", lambda w: w.ingress(lead=-8)),
    "8 s ahead": ("forwarded", lambda w: w.ingress(lead=8)),
    "9 s old": ("stale_time", lambda w: w.ingress(lead=-9)),
    "9 s ahead": ("stale_time", lambda w: w.ingress(lead=9)),
    "for another AS": (
        "wrong_destination_aid",
        lambda w: w.ingress(destination=w.remote(UDP_PEER)),
    ),
    "claiming to be ours": ("wrong_source_aid", lambda w: w.ingress(origin=w.remote(AID))),
    "from an unknown AS": ("unknown_peer", lambda w: w.ingress(origin=w.remote(STRANGER))),
    "a forged hop tag": ("bad_hop_tag", lambda w: w.ingress(key=bytes(16))),
    "another peer's key": ("bad_hop_tag", lambda w: w.ingress(key=w.peers[UDP_PEER].key_from_it)),
    "the other direction's": ("bad_hop_tag", lambda w: w.ingress(key=w.peers[GRE_PEER].key_to_it)),
    "an unknown key id": ("bad_hop_tag", lambda w: w.ingress(keysel=0x10)),
    "to a guessed EphID": ("bad_ephid", lambda w: w.ingress(with_ephid(w.station(), b"\1" * 16))),
    "to an expired EphID": ("expired", lambda w: w.ingress(w.station(expires_in=0))),
    "to a revoked EphID": ("revoked", lambda w: w.ingress(w.revoked(w.station()))),
    "to a retired HID": ("unknown_host", lambda w: w.ingress(w.retired(w.station()))),
    "to a host past its lease": ("unknown_host", lambda w: w.ingress(w.station(lease=0))),
    "straight to a host": ("bypass", lambda w: w.ingress(outer={"destination": FIRST_HOST})),
    "behind a priority": (
        "bypass",
        lambda w: tagged(w.ingress(outer={"destination": FIRST_HOST}), 0x8100, id=0),
    ),
    "behind more of those than are read": (
        "vlan_tagged",
        lambda w: tagged(w.ingress(outer={"destination": FIRST_HOST}), *[0x8100] * 9, id=0),
    ),
    "in UDP too": ("bypass", lambda w: w.ingress(udp=True, outer={"destination": FIRST_HOST})),
    "to the inside address": ("bypass", lambda w: w.ingress(outer={"destination": INSIDE_ADDRESS})),
    "a host's packet, from outside": ("bypass", lambda w: replace(w.egress(), side=Side.OUTSIDE)),
    # Inside one AS
    "between two hosts": ("forwarded", lambda w: w.egress(to=w.station(), hops=9, keysel=9)),
    "GRE to UDP": ("forwarded", lambda w: w.egress(to=w.station(udp_port=999))),
    "UDP to GRE": ("forwarded", lambda w: w.egress(to=w.station(), udp=True)),
    "forged, to a neighbour": ("bad_mac", lambda w: w.egress(to=w.station(), key=bytes(16))),
    "revoked, to a neighbour": ("revoked", lambda w: w.egress(w.revoked(w.station()), w.station())),
    "to a revoked neighbour": ("revoked", lambda w: w.egress(to=w.revoked(w.station()))),
    "a copy, to a neighbour": ("replay", lambda w: seen_before(w, w.egress(to=w.station()))),
    # Behind a NAT
    "from its port": (
        "forwarded",
        lambda w: w.egress(w.station(udp_port=99, nat=True), udp=(99, 9755)),
    ),
    "from another": (
        "wrong_address",
        lambda w: w.egress(w.station(udp_port=99, nat=True), udp=True),
    ),
    "not in UDP": ("wrong_address", lambda w: w.egress(w.station(udp_port=99, nat=True))),
    "to it, from the registry's": (
        "forwarded",
        lambda w: w.ingress(w.station(udp_port=99, nat=True)),
    ),
    "its bootstrap": ("pass", lambda w: spliced(w.egress(udp=(99, 9755)), GRE + 8, b"\1\1\1\1")),
    "one whose key starts with our type": (
        "pass",
        lambda w: spliced(w.egress(udp=(99, 9755)), GRE + 8, b"\1\1"),
    ),
    "the same bytes at GRE's port": (
        "malformed",
        lambda w: spliced(w.egress(udp=True), GRE + 8, b"\1\1"),
    ),
    # The next hop
    "no route to the host": (
        "no_route",
        lambda w: w.ingress(w.station(address=ip("198.51.100.99"))),
    ),
    "a route out of the AS": ("wrong_port", lambda w: w.ingress(w.station(address=STRANGER))),
    "no neighbour": ("no_neighbour", lambda w: w.ingress(w.station(address=ip("198.51.100.5")))),
}
for _name, (_verdict, _build) in FROM_EITHER_SIDE.items():
    CASES[f"egress: {_name}"] = (_verdict, lambda w, build=_build: build(w, w.egress))
    CASES[f"ingress: {_name}"] = (_verdict, lambda w, build=_build: build(w, w.ingress))


@pytest.mark.parametrize("name", CASES)
def test_case(w, name):
    verdict, build = CASES[name]
    assert w.verdict(build(w)) == verdict


def test_the_table_reaches_every_verdict():
    assert {verdict for verdict, _ in CASES.values()} ^ set(layout.verdicts()) == {
        "pass",
        "out_of_sync",  # for which a router needs etcd, and to lose it
        "internal_error",  # only a map or helper that fails leads there
        "lost",  # which takes a driver
        "blocked_call",  # in test_blocks.py
        "rate_limited",  # in test_limits.py
    }


INIT, RESP, DATA, DATA_OT, ICMP, CTRL = PacketType
TYPES = {**{kind: kind for kind in PacketType}, 0: DATA, 7: DATA, 127: DATA, 128: INIT, 255: INIT}
MAY_SEND = {
    Kind.CONTROL: {CTRL},
    Kind.DATA: {INIT, RESP, DATA, ICMP},
    Kind.RECEIVE: set(),
    Kind.SERVE: {RESP, DATA, ICMP},
    Kind.SERVICE: {INIT, RESP, DATA, ICMP, CTRL},
    Kind.ONETIME: {DATA_OT},
    7: set(),
}
MAY_RECEIVE = {
    Kind.CONTROL: {CTRL},
    Kind.DATA: {INIT, RESP, DATA, DATA_OT, ICMP},
    Kind.RECEIVE: {INIT, ICMP},
    Kind.SERVE: {RESP, DATA, DATA_OT, ICMP},
    Kind.SERVICE: set(PacketType),
    Kind.ONETIME: {DATA_OT, ICMP},
    7: set(),
}


def test_every_kind_with_every_type(w):
    stations = {kind: w.station(kind) for kind in MAY_SEND}

    def expect(case, allowed):
        assert w.verdict(case) == ("forwarded" if allowed else "wrong_kind")

    for (number, like), (kind, station) in itertools.product(TYPES.items(), stations.items()):
        expect(w.egress(station, type=number), like in MAY_SEND[kind] - {CTRL})
        expect(w.ingress(station, type=number), like in MAY_RECEIVE[kind] - {CTRL})
        for other, neighbour in stations.items():
            allowed = like in MAY_SEND[kind] & MAY_RECEIVE[other]
            both_control = kind == other == Kind.CONTROL
            expect(w.egress(station, neighbour, type=number), allowed and not both_control)


@pytest.mark.parametrize("mac", MacAlgorithm)
def test_the_mac_is_right_at_every_length(w, mac):
    sender, chance = w.station(mac=mac), random.Random(1)
    for length in (*range(1405), *range(1940, 2010), *range(2965, 3035), *range(3350, 3385)):
        verdict = w.verdict(w.egress(sender, payload=chance.randbytes(length)))
        assert verdict == ("forwarded" if length <= 1404 else "too_big"), (
            length
        )  # comes after the MAC


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("value", EDGES)
def test_umac_is_right_at_the_edges_of_its_polynomial(w, value, which):
    sender = w.station(mac=UMAC)
    chunk = chunk_hashing_to(value, sender.keys.mac, which)
    for after in (b"", b"x", chunk):
        assert w.verdict(w.egress(sender, payload=bytes(1024 - 72) + chunk + after)) == "too_big"


def test_a_remembered_pad_serves_only_its_own_nonce(w):
    sender = w.station(mac=UMAC)
    for lead, ctr in ((0, 8), (0, 9), (1, 9), (1, 8), (1, 10), (1, 10 + 2**8), (1, 10 + 2**31)):
        assert w.verdict(w.egress(sender, lead=lead, ctr=ctr)) == "forwarded"


@pytest.mark.parametrize("mac", MacAlgorithm)
def test_checking_the_mac_leaves_a_dropped_packet_as_it_came(w, mac):
    case = w.egress(w.station(mac=mac), key=bytes(16), hops=7, keysel=9, hop_tag=b"x" * 8)
    assert w.run(case) == (DROP, {("egress", "bad_mac"): 1}, case.frame)


@pytest.mark.parametrize(
    ("mac", "length"),
    [*((SIPHASH, it) for it in (1, 31, 32, 39, 1404, 3384)), *((UMAC, it) for it in (1, 55, 1404))],
)
def test_the_mac_covers_every_byte_that_cannot_change(w, mac, length):
    case = w.egress(w.station(mac=mac), payload=bytes(length))
    mutable = {6, 7, *range(64, 72)}
    for at in set(range(72 + length)) - mutable:
        verdict = w.verdict(flipped(case, APNA + at))
        assert verdict == "bad_mac" if at >= 40 else verdict != "forwarded", at
    assert w.verdict(case) == ("forwarded" if length <= 1404 else "too_big")  # and is no replay


def test_the_hop_tag_covers_the_header(w):
    case = w.ingress()
    for at in set(range(72)) - {6}:
        verdict = w.verdict(flipped(case, APNA + at))
        assert verdict == "bad_hop_tag" if at >= 24 else verdict != "forwarded", at
    assert w.verdict(case) == "forwarded"


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-1, 1), st.integers(-40, 40))))
def test_the_replay_filter_agrees_with_a_set_in_any_order(w, packets):
    first = w.station()
    senders, seen = [first, w.another_ephid(first)], set()
    for sender, lead, ctr in packets:
        verdict = w.verdict(w.egress(senders[sender], lead=lead, ctr=ctr % 2**32))
        assert verdict == ("replay" if (sender, lead, ctr) in seen else "forwarded")
        seen.add((sender, lead, ctr))


@given(
    side=st.sampled_from([Side.INSIDE, Side.OUTSIDE]),
    udp=st.booleans(),
    at=st.integers(12, 80),
    junk=st.binary(),
)
def test_junk_behind_any_prefix_is_passed_untouched_or_dropped_for_a_reason(w, side, udp, at, junk):
    good = (w.egress if side is Side.INSIDE else w.ingress)(udp=udp).frame
    case = Case(side, (good[:at] + junk).ljust(14, b"\0"), b"")
    assert w.verdict(case) not in ("forwarded", "internal_error")


def test_the_cache_saves_no_check(w):
    for end, verdict in ((w.revoked, "revoked"), (w.retired, "unknown_host")):
        station = w.station()
        assert w.verdict(w.egress(station)) == "forwarded"
        assert w.verdict(w.egress(end(station))) == w.verdict(w.ingress(station)) == verdict
    brief = w.station(expires_in=2)
    assert w.verdict(w.egress(brief)) == "forwarded"
    assert w.verdict(w.egress(brief), at=w.now + 2) == "expired"


def test_ephids_that_share_a_place_in_the_caches_are_kept_apart(w):
    cipher, stations = EphidCipher(w.store.get(EphidKey, 0).k_a, 0), []
    for station in (w.station(mac=UMAC), w.station(mac=UMAC), w.station()):
        contents = Contents(Kind.DATA, station.host.hid, w.now + 9)
        ephids = (cipher.seal(contents, iv) for iv in itertools.count(1))
        stations.append(with_ephid(station, next(it for it in ephids if it[12] | it[13] & 31 == 0)))
    for ctr, number in enumerate([0, 1, 0, 2, 0, 1, 2, 1, 1]):  # in pairs, which share a pad
        assert w.verdict(w.ingress(stations[number])) == "forwarded"
        assert w.verdict(w.egress(stations[number], ctr=ctr)) == "forwarded"


def test_packets_that_differ_in_any_part_of_their_run_are_no_copies(w):
    to, origin = w.station(), Address(GRE_PEER, bytes(16))
    others = [origin._replace(ephid=it) for it in (b"x" + bytes(15), bytes(8) + b"x" + bytes(7))]
    changes = [{"origin": it} for it in (*others, origin._replace(aid=UDP_PEER))]
    first = seen_before(w, w.ingress(to, origin, ctr=0))
    for change in (*changes, {"lead": 1}, {"ctr": 16}):
        assert w.verdict(w.ingress(to, **{"origin": origin, "ctr": 0} | change)) == "forwarded"
        assert w.verdict(first) == "replay"


def test_a_slots_old_key_does_not_live_on_in_the_cache(w):
    w.put(EphidKey(slot=1, generation=1, k_a=b"a" * 32))
    station = sealed(w, 1 << 30 | 5, slot=1, k_a=b"a" * 32)
    assert w.verdict(w.egress(station)) == "forwarded"
    w.put(EphidKey(slot=1, generation=5, k_a=b"b" * 32))
    assert w.verdict(w.egress(station)) == "bad_ephid"


def test_a_host_that_moves_does_not_get_the_next_hop_of_its_old_address(w):
    station = w.station()
    assert w.verdict(w.ingress(station)) == "forwarded"
    w.put(structs.replace(station.host, address=ip("10.0.0.1")))
    assert w.verdict(w.ingress(station)) == "no_route"


def test_a_free_slot_is_no_host_even_when_its_zero_is_a_time_to_come(w):
    """As it is from 2038 on."""
    station, table = w.station(), w.router.datapath.maps["host_info"]
    entry = layout.HOST.unpack(table.get(layout.index(station.host.hid % table.capacity)))
    before, nobody = (
        table.get(layout.index(0)),
        w.bed.issuer.ephid(Kind.DATA, 0, w.now + 9),
    )
    table.put(layout.index(0), layout.HOST.pack(**entry | {"hid": 0}))
    verdict = w.verdict(w.egress(with_ephid(station, nobody)))
    table.put(layout.index(0), before)
    assert verdict == "unknown_host"


def test_nothing_is_in_transit_while_no_route_can_be_looked_up(w):
    settings = w.router.datapath.maps["settings"]
    before = settings.get(layout.index(0))
    case = w.ingress(outer={"destination": FIRST_HOST})
    without_link = layout.SETTINGS.unpack(before) | {"outside_lookup": 0}
    settings.put(layout.index(0), layout.SETTINGS.pack(**without_link))
    action = w.router.datapath.program.run(case.frame, ifindex=case.ifindex).action
    settings.put(layout.index(0), before)
    assert action == DROP


def test_a_peers_limit_holds_below_the_mtu(w):
    w.peers[STRANGER + 1] = w.bed.add_peer(STRANGER + 1, max_packet=1300)
    to = w.remote(STRANGER + 1)
    assert w.verdict(w.egress(to=to, payload=bytes(1228))) == "forwarded"
    assert w.verdict(w.egress(to=to, payload=bytes(1229))) == "too_big"


def test_a_peers_keys_expire_without_the_daemon(w):
    lead = w.peers[GRE_PEER].descriptor.not_after - w.now
    station = w.station(expires_in=lead + 9, lease=lead + 9)
    for case in (w.egress(station, lead=lead), w.ingress(station, lead=lead)):
        assert w.verdict(case, at=w.now + lead) == "unknown_peer"


def test_a_missing_neighbour_is_reported_and_a_changed_one_is_used_within_a_second(w):
    station, inside = w.station(address=ip("198.51.100.6")), links.index_of("inside")
    assert w.verdict(w.ingress(station)) == "no_neighbour"
    address = station.host.address.to_bytes(4)
    wanted = layout.NEIGHBOUR.pack(ifindex=inside, family=socket.AF_INET, address=address)
    assert wanted in set(w.router.datapath.maps["unresolved"])
    with IPRoute() as netlink:
        for second, mac in enumerate((INSIDE.next_hop_mac, OUTSIDE.next_hop_mac)):
            netlink.neigh("replace", ifindex=inside, dst="198.51.100.6", lladdr=mac)
            action, _, output = w.run(w.ingress(station), at=w.now + second)
            assert (action, output[:6].hex(":")) == (REDIRECT, mac)


@pytest.mark.parametrize("mac", MacAlgorithm)
def test_a_host_that_leaves_in_the_middle_of_a_check_has_no_key_that_anyone_knows(w, mac):
    station, table = w.station(mac=mac), w.router.datapath.maps["host_info"]
    slot = layout.index(station.host.hid % table.capacity)
    live = layout.HOST.unpack(table.get(slot))
    w.retired(station)
    gone = table.get(slot)
    for changed in (["umac_slot"], ["umac_slot", "mac_key"]):
        torn = live | {field: layout.HOST.unpack(gone)[field] for field in changed}
        table.put(slot, layout.HOST.pack(**torn))
        assert w.verdict(w.egress(station, key=bytes(16))) == "bad_mac"
    table.put(slot, gone)


def test_nor_is_an_ephid_key_that_leaves_replaced_by_one_that_anyone_knows(w):
    w.put(EphidKey(slot=2, generation=2, k_a=b"c" * 32))
    w.store.delete(EphidKey, 2)
    w.put()
    gone = layout.EPHID_KEY.unpack(w.router.datapath.maps["ephid_keys"].get(layout.index(2)))
    assert gone["serial"] == 0
    assert len({*gone["tag"]}) > 16


def test_bytes_are_counted_as_they_arrived(w):
    case, key = w.egress(udp=True), ("egress", "forwarded")
    before = w.router.datapath.counters("bytes")[key]
    w.run(case)
    assert w.router.datapath.counters("bytes")[key] - before == len(case.frame)


def test_the_verifier_has_room_to_spare(w):
    # Its limit is a million, and kernels differ widely in what they take to be the same state.
    assert 1000 < w.router.datapath.program.verified_instructions < 350_000


def test_the_flows_of_one_server_leave_by_many_source_ports(w):
    server = w.station(Kind.SERVE)
    frames = (w.run(w.egress(server, w.remote(UDP_PEER)))[2] for _ in range(16))
    assert len({frame[GRE : GRE + 2] for frame in frames}) > 8
