"""The router's decision as the docs give it, with no caches and nothing from apnactl.

Its ciphers are OpenSSL's, libsodium's and Nettle's.
"""

import struct
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from nacl.bindings import crypto_shorthash_siphash24 as siphash

from tests.support.nettle import umac64
from tests.vectors import generate as plain

INIT, RESP, DATA, DATA_OT, ICMP, CTRL = TYPES = range(1, 7)
ALL = set(TYPES)
CONTROL, DATA_KIND, RECEIVE, SERVE, SERVICE, ONETIME = range(1, 7)
MAY_SEND = {
    CONTROL: {CTRL},
    DATA_KIND: ALL - {CTRL, DATA_OT},
    SERVE: ALL - {INIT, CTRL, DATA_OT},
    SERVICE: ALL - {DATA_OT},
    ONETIME: {DATA_OT},
}
MAY_RECEIVE = {
    CONTROL: {CTRL},
    DATA_KIND: ALL - {CTRL},
    RECEIVE: {INIT, ICMP},
    SERVE: ALL - {INIT, CTRL},
    SERVICE: ALL,
    ONETIME: {DATA_OT, ICMP},
}
GRE, UDP, GRE_PORT = 47, 17, 4754
IPV4, VLANS, APNA = b"\x08\x00", (b"\x81\x00", b"\x88\xa8"), b"\x88\xb5"

kdf = lru_cache(4096)(plain.kdf)
aes = lru_cache(4096)(plain.aes)


class Route(NamedTuple):
    sides: tuple[str, ...]  # of its port
    mtu: int
    ethernet: bytes | None  # None while the next hop is unresolved


@dataclass
class Tables:
    aid: int
    inside_address: int
    registry_port: int
    route_to: object  # from an address to its Route, or to None
    forward_without_store: int
    followed_at: int = 0  # when the daemon last saw the store
    egress_window: int = 4
    ingress_window: int = 8
    longest_lifetime: int = 7 * 86400
    descriptor: object = None
    aa_hid: int | None = None
    pair_secrets: dict = field(default_factory=dict)  # by key id
    ephid_keys: dict = field(default_factory=dict)  # by slot
    hosts: dict = field(default_factory=dict)
    peers: dict = field(default_factory=dict)
    revoked: dict = field(default_factory=dict)
    blocked: dict = field(default_factory=dict)  # by EphID, AID and EphID
    tallies: dict = field(default_factory=dict)  # by subscriber, AID and destination
    destinations: dict = field(default_factory=dict)  # by AID and id
    limited_classes: set = field(default_factory=set)
    has_spent_its_rate: bool = False  # every host, since a meter goes by the machine's own clock
    seen: set = field(default_factory=set)


class Outcome(NamedTuple):
    direction: str | None
    verdict: str
    frame: bytes | None  # None if it is dropped


class Outer(NamedTuple):
    vlans: tuple  # the type and id of each tag that has an id
    ip: bytes
    udp: bytes  # empty in plain GRE
    rest: bytes

    @property
    def source(self):
        return number(self.ip[12:16])

    @property
    def destination(self):
        return number(self.ip[16:20])

    @property
    def has_more_fragments(self):
        return bool(self.ip[6] & 0x20)


class Header(NamedTuple):
    version: int
    type: int
    length: int
    reserved: int
    hops: int
    keysel: int
    time: int
    ctr: int
    src_aid: int
    dst_aid: int
    src_ephid: bytes
    dst_ephid: bytes
    mac: bytes
    hop_tag: bytes

    @property
    def counts_as(self):
        return self.type if self.type in ALL else DATA if self.type < 128 else INIT


class DroppedError(Exception):
    pass


def require(condition, verdict):
    if not condition:
        raise DroppedError(verdict)


def number(data):
    return int.from_bytes(data)


def lead(moment, now):
    return (moment - now + 2**31) % 2**32 - 2**31


def decide(tables, side, frame, now):
    vlans, has_priority, ethertype, datagram = untagged(frame)
    if has_priority and ethertype in VLANS:
        return Outcome("ingress", "vlan_tagged", None)
    outer = recognised(tables, vlans, ethertype, datagram)
    if outer and vlans:  # of no port
        direction = {tables.aid: "ingress", tables.inside_address: "egress"}.get(outer.destination)
        return (
            Outcome(direction, "vlan_tagged", None) if direction else Outcome(None, "pass", frame)
        )
    direction = outer and direction_of(tables, side, outer.destination)
    if not direction:
        return Outcome(None, "pass", frame)
    try:
        require(direction == "egress" or outer.destination == tables.aid, "bypass")
        header, packet = well_formed(outer)
        until = (tables.followed_at + tables.forward_without_store) % 2**32 or 1
        require(lead(until, now) > 0, "out_of_sync")
        if direction == "egress":
            return Outcome(direction, "forwarded", egress(tables, outer, header, packet, now))
        return Outcome(direction, "forwarded", ingress(tables, header, packet, now))
    except DroppedError as drop:
        return Outcome(direction, str(drop), None)


def untagged(frame):
    """Reads up to three tags. Also says whether there were three, of which one had no id."""
    at, tags = 12, []
    while len(tags) < 3 and frame[at : at + 2] in VLANS and len(frame) >= at + 6:
        tags.append((number(frame[at : at + 2]), number(frame[at + 2 : at + 4]) % 4096))
        at += 4
    vlans = tuple(it for it in tags if it[1])
    return vlans, len(vlans) < len(tags) == 3, frame[at : at + 2], frame[at + 2 :]


def recognised(tables, vlans, ethertype, datagram):
    if ethertype != IPV4 or len(datagram) < 20 or not 0x45 <= datagram[0] <= 0x4F:
        return None
    size, protocol = datagram[0] % 16 * 4, datagram[9]
    if protocol not in (GRE, UDP) or number(datagram[6:8]) & 0x1FFF:
        return None
    gre_at = size + 8 * (protocol == UDP)
    outer = Outer(vlans, datagram[:size], datagram[size:gre_at], datagram[gre_at:])
    if protocol == UDP:
        is_for_router = outer.destination == tables.inside_address
        ports = (GRE_PORT, tables.registry_port) if is_for_router else (GRE_PORT,)
        if len(outer.udp) < 8 or number(outer.udp[2:4]) not in ports:
            return None
        if len(outer.rest) < 4 and outer.has_more_fragments:
            return outer
        if number(outer.udp[2:4]) != GRE_PORT and any(outer.rest[:2]):
            return None
    return outer if outer.rest[2:4] == APNA else None


def direction_of(tables, side, destination):
    if side != "outside" and destination == tables.inside_address:
        return "egress"
    if side != "inside" and destination == tables.aid:
        return "ingress"
    if side == "outside":
        route = tables.route_to(destination)
        return None if route and "inside" not in route.sides else "ingress"
    return None


def well_formed(outer):
    require(not outer.has_more_fragments, "fragmented")
    require(len(outer.ip) == 20, "ip_options")
    size = number(outer.ip[2:4]) - 20 - len(outer.udp)  # whatever follows is a trailer
    require(0 <= size <= len(outer.rest), "malformed")
    gre, packet = outer.rest[:4], outer.rest[4:size]
    require(gre == bytes(2) + APNA and len(packet) >= 72, "malformed")
    header = Header(*struct.unpack_from("!BBHHBBIIII16s16s8s8s", packet))
    require(not outer.udp or number(outer.udp[4:6]) == 8 + size, "malformed")
    require((header.version, header.length, header.reserved) == (1, len(packet), 0), "malformed")
    require(len(packet) <= 3456, "too_big")
    return header, packet


def egress(tables, outer, header, packet, now):
    require(header.src_aid == tables.aid, "wrong_source_aid")
    require(abs(lead(header.time, now)) <= tables.egress_window, "stale_time")
    kind, hid, expiry = opened(tables, header.src_ephid, now)
    host = live_host(tables, hid, now)
    require(outer.source == host.address, "wrong_address")
    require(not host.is_behind_nat or outer.udp[:2] == plain.u16(host.udp_port), "wrong_address")
    require(header.mac == mac_of(host, packet), "bad_mac")
    require(lead(expiry, now) > 0, "expired")
    require(header.counts_as in MAY_SEND.get(kind, ()), "wrong_kind")
    require(header.src_ephid not in tables.revoked, "revoked")
    for towards in (header.dst_ephid, bytes(16)):
        require((header.src_ephid, header.dst_aid, towards) not in tables.blocked, "blocked_pair")
    admit_once(tables, header)
    require(header.counts_as != INIT or may_call(tables, host, header, now), "blocked_call")
    is_limited = host.class_name in tables.limited_classes and header.type != CTRL
    require(not (is_limited and tables.has_spent_its_rate), "rate_limited")

    is_echo = header.type == ICMP and packet[72:73] == b"\x08"
    hops = min(max(header.hops, 1), 64) if is_echo else 64
    packet = packet[:6] + bytes([hops]) + packet[7:]
    if header.dst_aid == tables.aid:
        return to_host(tables, header, packet, now, kind)
    require(header.counts_as != CTRL, "wrong_kind")
    return to_peer(tables, header, packet, now)


def ingress(tables, header, packet, now):
    require(header.dst_aid == tables.aid, "wrong_destination_aid")
    require(header.src_aid != tables.aid, "wrong_source_aid")
    require(header.counts_as != CTRL, "wrong_kind")
    require(abs(lead(header.time, now)) <= tables.ingress_window, "stale_time")
    peer = tables.peers.get(header.src_aid)
    require(peer, "unknown_peer")
    theirs = named_key_set(peer, header.keysel >> 4, tables.followed_at)
    ours = named_key_set(tables.descriptor, header.keysel % 16, tables.followed_at)
    require(theirs and ours, "bad_hop_tag" if sending_keys(tables, peer) else "unknown_peer")
    require(is_unexpired(now, tables.descriptor, ours, peer, theirs), "unknown_peer")
    info = plain.u32(peer.aid) + plain.u32(tables.aid) + theirs.pair_key + ours.pair_key
    key = pair_key(tables.pair_secrets[ours.id], theirs.pair_key, info)
    require(header.hop_tag == hop_tag(key, packet), "bad_hop_tag")
    admit_once(tables, header)
    return to_host(tables, header, packet, now, None)


def to_peer(tables, header, packet, now):
    peer = tables.peers.get(header.dst_aid)
    keys = peer and sending_keys(tables, peer)
    require(keys and is_unexpired(now, tables.descriptor, peer, *keys), "unknown_peer")
    require(len(packet) <= peer.max_packet, "too_big")
    ours, theirs = keys
    info = plain.u32(tables.aid) + plain.u32(peer.aid) + ours.pair_key + theirs.pair_key
    key = pair_key(tables.pair_secrets[ours.id], theirs.pair_key, info)
    packet = tagged(key, ours.id % 16 << 4 | theirs.id % 16, packet)
    ports = (flow_port(header), GRE_PORT) if peer.prefers_udp else None
    return framed(tables, "outside", tables.aid, peer.aid, ports, packet[6], packet)


def to_host(tables, header, packet, now, sender_kind):
    if header.dst_ephid == plain.AA:
        kind, hid = RECEIVE, tables.aa_hid
    else:
        kind, hid, expiry = opened(tables, header.dst_ephid, now)
        require(lead(expiry, now) > 0, "expired")
    require(header.counts_as in MAY_RECEIVE.get(kind, ()), "wrong_kind")
    require(kind != CONTROL or sender_kind == SERVICE, "wrong_kind")
    host = live_host(tables, hid, now)
    require(header.dst_ephid not in tables.revoked, "revoked")
    packet = tagged(kdf(host.k_ha, b"APNA1 down\0", 16), 0, packet)
    source_port = tables.registry_port if host.is_behind_nat else flow_port(header)
    ports = (source_port, host.udp_port) if host.udp_port else None
    return framed(tables, "inside", tables.inside_address, host.address, ports, 64, packet)


def opened(tables, ephid, now):
    k_a, iv = tables.ephid_keys.get(ephid[8] >> 6), ephid[8:12]
    require(k_a and any(iv), "bad_ephid")
    keys = kdf(k_a, b"APNA1 ephid\0", 48)
    two = (2).to_bytes(4)
    plaintext = number(ephid[:8]) ^ number(aes(keys[:16], iv + ephid[12:] + two + bytes(4))[:8])
    require(aes(keys[16:32], plaintext.to_bytes(8) + iv + two)[:4] == ephid[12:], "bad_ephid")
    word, expiry = divmod(plaintext, 2**32)
    require(lead(expiry, now) <= tables.longest_lifetime + 600, "bad_ephid")
    return word >> 28, word % 2**28, expiry


def live_host(tables, hid, now):
    host = tables.hosts.get(hid)
    require(host and not host.suspended and now < host.lease_end, "unknown_host")
    return host


def may_call(tables, host, header, now):
    """A block ends by itself. Its EphIDs and passes end when the daemon next looks."""

    def lists(entries, ephid):
        return any(it == ephid and tables.followed_at < expires for it, expires in entries)

    return not any(
        now < tally.until
        and lists(tables.destinations.get((aid, name), ()), header.dst_ephid)
        and not lists(tally.passes, header.src_ephid)
        for (subscriber, aid, name), tally in tables.tallies.items()
        if (subscriber, aid) == (host.subscriber, header.dst_aid)
    )


def admit_once(tables, header):
    name = header.src_aid, header.src_ephid, header.time, header.ctr
    require(name not in tables.seen, "replay")
    tables.seen.add(name)


def mac_of(host, packet):
    key = kdf(host.k_ha, b"APNA1 mac\0" + plain.u16(host.mac_algorithm), 16)
    message = packet[:6] + bytes(2) + packet[8:56] + bytes(16) + packet[72:]
    if host.mac_algorithm == 1:
        return siphash(message, key)
    return umac64(key, packet[32:36] + packet[8:16], message)


def is_unexpired(now, *parts):
    return all(lead(it.not_after, now) > 0 for it in parts)


def accepted_key_sets(descriptor, now):
    return [it for it in descriptor.key_sets if is_unexpired(now, descriptor, it)]


def named_key_set(descriptor, short_id, now):
    return next((it for it in accepted_key_sets(descriptor, now) if it.id % 16 == short_id), None)


def sending_keys(tables, peer):
    """Ours and theirs. The daemon chooses them, so while it is away they can only expire."""
    then, chosen = tables.followed_at, []
    for descriptor in (tables.descriptor, peer):
        begun = [it for it in accepted_key_sets(descriptor, then) if lead(it.use_from, then) <= 0]
        if not begun:
            return None
        chosen.append(max(begun, key=lambda it: lead(it.use_from, then)))
    return chosen


@lru_cache(4096)
def pair_key(secret, public, info):
    shared = X25519PrivateKey.from_private_bytes(secret).exchange(
        X25519PublicKey.from_public_bytes(public)
    )
    return kdf(shared, b"APNA1 pair\0" + info, 16)


def hop_tag(key, packet):
    return siphash(packet[:6] + b"\0" + packet[7:64], key)


def tagged(key, keysel, packet):
    head = packet[:7] + bytes([keysel]) + packet[8:64]
    return head + hop_tag(key, head) + packet[72:]


def flow_port(header):
    return 0xC000 | (number(header.src_ephid) ^ number(header.dst_ephid)) & 0x3FFF


def framed(tables, side, source, destination, ports, ttl, packet):
    body = bytes(2) + APNA + packet
    if ports:
        body = struct.pack("!4H", *ports, 8 + len(body), 0) + body
    route = tables.route_to(destination)
    require(route, "no_route")
    require(20 + len(body) <= route.mtu, "too_big")
    require(side in route.sides, "wrong_port")
    require(route.ethernet, "no_neighbour")
    front = struct.pack("!4H2B", 0x4500, 20 + len(body), 0, 0x4000, ttl, UDP if ports else GRE)
    addresses = plain.u32(source) + plain.u32(destination)
    total = sum(struct.unpack("!9H", front + addresses))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return route.ethernet + front + plain.u16(total ^ 0xFFFF) + addresses + body
