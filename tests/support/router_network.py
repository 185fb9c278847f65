"""Models the hosts and peers around a real XDP program, and builds their frames."""

import itertools
import os
import secrets
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from apnactl.control.subscribers import hosts
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import HostKeys, MacAlgorithm, with_hop_tag, with_mac
from apnactl.linux.links import index_of
from apnactl.router.layout import Side
from apnactl.store.records import BlockedPair, Host, Place, Revocation, Subscriber
from apnactl.wire.encapsulation import encapsulate
from apnactl.wire.packet import Address, Packet, PacketType
from benchmarks.router.testbed import (
    AID,
    FIRST_HOST,
    FIRST_PEER,
    INSIDE,
    INSIDE_ADDRESS,
    OUTSIDE,
    reconcile,
)

DROP, PASS, REDIRECT = 1, 2, 4
GRE_PEER, UDP_PEER = FIRST_PEER, FIRST_PEER + 1


@dataclass
class Case:
    """A frame that arrives on one side of the router."""

    side: Side
    frame: bytes
    output: bytes  # if it is forwarded
    device: str | None = None  # if not the port that is named after the side

    @property
    def ifindex(self):
        return index_of(self.device or self.side.name.lower())


@dataclass
class EnrolledHost:
    """A host of the router's AS, with one of its EphIDs."""

    host: Host
    address: Address

    @cached_property
    def keys(self):
        return HostKeys.derive(self.host.k_ha, self.host.mac_algorithm)


@contextmanager
def one_cpu(number=0):
    """Keeps the thread on one CPU, since each has its own budgets."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [sorted(allowed)[number % len(allowed)]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def udp_ports(packet, destination_port):
    both = int.from_bytes(packet.source.ephid) ^ int.from_bytes(packet.destination.ephid)
    source_port = 0xC000 | both & 0x3FFF
    return (source_port, destination_port) if destination_port else None


def frame(ethernet, datagram, **outer):
    return ethernet + datagram._replace(**outer).encode()


class RouterNetwork:
    def __init__(self, bed):
        self.bed, self.router, self.store = bed, bed.router, bed.store
        self.now = int(time.time())
        self.peers = {
            GRE_PEER: bed.add_peer(GRE_PEER),
            UDP_PEER: bed.add_peer(UDP_PEER, prefers_udp=True, max_packet=1468),
        }
        self._addresses = itertools.count(FIRST_HOST)
        self._counters = itertools.count()

    def put(self, *records):
        self.store.put(*records)
        self.router.map_sync.catch_up(self.now)

    def reconcile(self):
        """Takes up changes of the ports, as the daemon would, and returns the problems."""
        self.now += 1  # so that no next hop is cached
        return reconcile(self.router)

    def station(
        self,
        kind=Kind.DATA,
        expires_in=900,
        lease=3600,
        udp_port=0,
        address=None,
        nat=False,
        mac=MacAlgorithm.SIPHASH,
    ):
        host = self.bed.admit(
            "someone", Place(address or next(self._addresses), udp_port, nat), self.now, mac
        )
        host = replace(host, lease_end=self.now + lease)
        self.put(host)
        return self.another_ephid(EnrolledHost(host, None), kind, expires_in)

    def subscriber(self, name, **fields):
        """Admits a host for a subscriber, who may have had one before."""
        with self.store.transaction():
            host = self.bed.admit(name, Place(next(self._addresses)), self.now)
            known = self.store.get(Subscriber, name) or Subscriber(name, self.now)
            host = replace(host, lease_end=self.now + 3600)
            self.store.put(host, replace(known, hid=host.hid, **fields))
        self.put()
        return self.another_ephid(EnrolledHost(host, None))

    def another_ephid(self, station, kind=Kind.DATA, expires_in=900):
        ephid = self.bed.issuer.ephid(kind, station.host.hid, self.now + expires_in)
        return EnrolledHost(station.host, Address(AID, ephid))

    def remote(self, aid=GRE_PEER):
        return Address(aid, secrets.token_bytes(16))

    def revoked(self, station):
        ephid, hid = station.address.ephid, station.host.hid
        self.put(Revocation(ephid, hid, self.now + 900, self.now, "operator"))
        return station

    def retired(self, station):
        hosts.retire(self.store, station.host.hid, self.now)
        self.put()
        return station

    def blocked(self, station, peer):
        self.put(BlockedPair(station.address.ephid, *peer, self.now + 900, self.now))
        return station

    def packet(self, origin, target, lead=0, **fields):
        plain = Packet(PacketType.DATA, origin, target, b"payload", self.now + lead, 0)
        return plain._replace(**{"ctr": next(self._counters)} | fields)

    def egress(self, sender=None, to=None, *, udp=False, outer=None, key=None, ttl=64, **fields):
        """Builds the case of a packet from a host to another AS, or to a host of this AS."""
        sender, to = sender or self.station(), to or self.remote()
        target = to.address if isinstance(to, EnrolledHost) else to
        sent = with_mac(
            key or sender.keys.mac, self.packet(sender.address, target, **fields).encode()
        )
        datagram = encapsulate(
            sent, sender.host.address, INSIDE_ADDRESS, (5, 4754) if udp is True else udp or None
        )
        arriving = frame(INSIDE.ethernet_in, datagram, **outer or {})

        packet = Packet.decode(sent)._replace(hops=ttl, keysel=0)
        if isinstance(to, EnrolledHost):
            return Case(Side.INSIDE, arriving, self._delivered(packet, to))
        peer = self.peers.get(to.aid, self.peers[GRE_PEER])
        ports = udp_ports(packet, 4754 if peer.descriptor.prefers_udp else 0)
        leaving = encapsulate(with_hop_tag(peer.key_to_it, packet.encode()), AID, to.aid, ports)
        return Case(Side.INSIDE, arriving, frame(OUTSIDE.ethernet_out, leaving, ttl=ttl))

    def ingress(self, to=None, origin=None, *, udp=False, outer=None, key=None, **fields):
        """Builds the case of a packet from a peer AS to a host of this AS."""
        to, origin = to or self.station(), origin or self.remote()
        packet = self.packet(origin, to.address, mac=b"evidence", **fields)
        key = key or self.peers.get(origin.aid, self.peers[GRE_PEER]).key_from_it
        sent = with_hop_tag(key, packet.encode())
        datagram = encapsulate(sent, origin.aid, AID, (5, 4754) if udp else None)
        arriving = frame(OUTSIDE.ethernet_in, datagram, **outer or {})
        return Case(Side.OUTSIDE, arriving, self._delivered(packet, to))

    def run(self, case, at=None):
        """Runs the program, and returns its action, the changed counters and the frame."""
        datapath = self.router.datapath
        before = datapath.counters()
        self.router.map_sync.set_clock((at or self.now) + 0.05)
        action, output, _ = datapath.program.run(case.frame, ifindex=case.ifindex)
        moved = {key: n - before[key] for key, n in datapath.counters().items() if n != before[key]}
        return action, moved, output

    def verdict(self, case, at=None):
        """Returns the verdict, after checking that the action, count and output agree with it."""
        action, moved, output = self.run(case, at)
        if action == PASS:
            assert (moved, output) == ({}, case.frame)
            return "pass"
        (((direction, verdict), count),) = moved.items()
        assert (direction, count) == ("egress" if case.side is Side.INSIDE else "ingress", 1)
        assert action == (REDIRECT if verdict == "forwarded" else DROP)
        if verdict == "forwarded":
            assert output.hex() == case.output.hex()
        return verdict

    def _delivered(self, packet, to):
        tagged = with_hop_tag(to.keys.down, packet._replace(keysel=0).encode())
        port = to.host.udp_port
        ports = (9755, port) if to.host.is_behind_nat else udp_ports(packet, port)
        return frame(
            INSIDE.ethernet_out, encapsulate(tagged, INSIDE_ADDRESS, to.host.address, ports)
        )
