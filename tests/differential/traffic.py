"""Frames among a population: mostly good ones, in flows, and each with a chance of each fault."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache

from apnactl.base.clock import wire_time
from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.crypto.mac import HostKeys, keysel, pair_key, with_hop_tag, with_mac
from apnactl.wire.encapsulation import encapsulate
from apnactl.wire.packet import Address, Packet
from benchmarks.router.testbed import AID, INSIDE, INSIDE_ADDRESS
from tests.differential import model
from tests.differential.damage import damaged, flipped
from tests.differential.population import ASTRAY, HOSTS, PEERS, Station

SIDES = ("inside", "outside", "both")
ADDRESSES = [AID, INSIDE_ADDRESS, *HOSTS, *PEERS, *ASTRAY]
# Lengths around which a limit lies, or a MAC takes another path.
EDGES = (72, 128, 1024, 1248, 1468, 1476, 2048, 3072, 3456)

keys_of = lru_cache(256)(HostKeys.derive)
pair_key = lru_cache(256)(pair_key)


@dataclass
class Flow:
    way: str  # out, in or local
    station: Station  # the sender, unless it comes in
    other: Address
    types: list[int]
    ctr: int


class Traffic:
    def __init__(self, population):
        self._population, self._rig = population, population.rig
        self._chance, self._usually = population.chance, population.usually
        self._flows, self._sent = deque(maxlen=8), deque(maxlen=32)
        self.flow = self._new_flow()

    def next_case(self):
        """The side of the port on which it arrives, and the frame."""
        chance = self._chance
        if self._sent and chance.random() < 0.06:
            side, frame = chance.choice(self._sent)
        else:
            if chance.random() < 0.4:
                self.flow = (
                    chance.choice(self._flows) if chance.random() < 0.8 else self._new_flow()
                )
            side, frame = self._frame(self.flow)
            self._sent.append((side, frame))  # so a good one may follow its damaged copy
        if chance.random() < 0.2:
            frame = damaged(frame, chance)
        return self._usually(side, *SIDES, "both", but=0.15), frame

    def _station(self):
        known = self._population.stations
        if known and self._chance.random() < 0.5:
            return self._chance.choice(known)
        return self._population.new_station()

    def _new_flow(self):
        chance, station, neighbour = self._chance, self._station(), self._station()
        way = chance.choice(("out", "out", "in", "in", "local"))
        agent = neighbour._replace(kind=Kind.RECEIVE, ephid=WELL_KNOWN_AA)
        aid = self._usually(chance.choice(PEERS), *ASTRAY, AID, AID + 1, but=0.2)
        other = Address(aid, self._usually(chance.randbytes(16), WELL_KNOWN_AA, bytes(16)))
        if way == "in":
            station = self._usually(station, agent)
            types = model.MAY_RECEIVE.get(station.kind)
        else:
            types = model.MAY_SEND.get(station.kind, set())
            if way == "local":
                neighbour = self._usually(neighbour, agent)
                other = Address(AID, neighbour.ephid)
                types = types & model.MAY_RECEIVE.get(neighbour.kind, set())
        ctr = chance.choice((0, 0, 2**32 - 9, chance.getrandbits(32)))
        self._flows.append(Flow(way, station, other, sorted(types or model.ALL), ctr))
        return self._flows[-1]

    def _frame(self, flow):
        chance, usually, tables = self._chance, self._usually, self._rig.tables
        own, ports = Address(AID, flow.station.ephid), chance.choice((None, (5, 4754)))
        if flow.way == "in":
            packet = self._packet(flow, flow.other, own, tables.ingress_window)
            side, ends, packet = "outside", (flow.other.aid, AID), self._tagged(flow, packet)
        else:
            host = self._population.current(flow.station.host)
            key = keys_of(host.k_ha, usually(host.mac_algorithm, 1, 2, but=0.02)).mac
            packet = with_mac(key, self._packet(flow, own, flow.other, tables.egress_window))
            side, ends = "inside", (host.address, INSIDE_ADDRESS)
            if host.is_behind_nat:
                ports = usually((host.udp_port, tables.registry_port), ports)
        source, destination = (usually(it, *ADDRESSES, but=0.04) for it in ends)
        ports = usually(ports, (5, tables.registry_port), (4754, 53), but=0.04)
        datagram = encapsulate(packet, source, destination, ports)._replace(
            ttl=chance.getrandbits(8),
            id=chance.getrandbits(16),
            flags_and_offset=usually(0x4000, 0, 0x8000),
        )
        return side, INSIDE.ethernet_in + datagram.encode()

    def _packet(self, flow, source, destination, window):
        chance, usually = self._chance, self._usually
        flow.ctr += usually(1, 0, -1, -16, 15, 16, 256, 2**31)
        near_an_edge = max(72, chance.choice(EDGES) + chance.randint(-2, 2))
        length = usually(chance.randint(72, 250), near_an_edge, chance.randint(72, 3470), but=0.3)
        payload = (usually(b"", b"\x08", but=0.5) + chance.randbytes(length))[: length - 72]
        lead = usually(0, 1, window, window + 1, 2**31) * chance.choice((1, -1))
        packet = Packet(
            usually(chance.choice(flow.types), *model.TYPES, 0, 7, 127, 128, 255),
            source,
            destination,
            payload,
            wire_time(self._rig.now + lead),
            flow.ctr % 2**32,
        )._replace(
            hops=usually(64, 0, 1, 9, 63, 65, 255, but=0.5),
            keysel=usually(0, 0x5A),
            mac=chance.randbytes(8),
            hop_tag=usually(bytes(8), b"anything"),
        )
        # Before the tags are made, as a host or an AS that has the right key could.
        return flipped(packet.encode(), chance, 56) if chance.random() < 0.06 else packet.encode()

    def _tagged(self, flow, packet):
        keys, aid = self._population.pair_keys, flow.other.aid
        their_id, theirs = self._key_set(keys.get(aid, keys[PEERS[0]]))
        our_id, ours = self._key_set(keys[AID])
        key = pair_key(theirs, aid, ours.public, AID, sending=self._usually(True, False, but=0.02))
        return with_hop_tag(key, packet[:7] + bytes([keysel(their_id, our_id)]) + packet[8:])

    def _key_set(self, keys):
        first, *_ = pairs = [*keys.items()]
        return self._usually(first, *pairs, but=0.3)
