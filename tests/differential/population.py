"""Hosts, EphIDs, keys and peers that come and go at random, as records for the rig."""

from typing import NamedTuple

from msgspec.structs import replace

from apnactl.base.clock import wire_time
from apnactl.control.ms.orders import cipher_of
from apnactl.crypto.ephid import WELL_KNOWN_AA, Contents, Kind
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.store import records
from apnactl.wire.descriptor import KeySet
from apnactl.wire.shutoff import ANY_EPHID
from benchmarks.router.testbed import AID, FIRST_HOST, FIRST_PEER
from tests.differential.network import PORTS, address
from tests.differential.rig import CLASSES, GRACE, HOST_SLOTS, LONGEST_WINDOW
from tests.support.memory import Certifier

# No route, no neighbour on each side, and a port that is not the router's.
ASTRAY = [address(it) for it in ("172.16.0.9", "198.51.100.5", "203.0.113.5", "10.0.0.200")]
BEYOND_SHARED = [address("192.0.2.200"), address("192.0.2.201")]
PEERS = [FIRST_PEER, FIRST_PEER + 1, *BEYOND_SHARED]
HOSTS = [FIRST_HOST, FIRST_HOST + 1, FIRST_HOST + 70000, address("198.51.100.2"), *BEYOND_SHARED]
KINDS = [*Kind, *[Kind.DATA] * 6, *[Kind.SERVE, Kind.SERVICE] * 3]


class Station(NamedTuple):
    host: records.Host
    kind: int
    ephid: bytes


class Population:
    def __init__(self, rig, chance):
        self.rig, self.chance = rig, chance
        self.stations, self.pair_keys = [], {}  # of each AID, by key id
        self._hosts, self._ephid_keys, self._undoable = {}, {}, []
        self._generation = 0
        self._away_until = 0  # the daemon
        for slot in range(3):
            self.new_ephid_key(slot)
        self.new_own_keys()
        for aid in PEERS + ASTRAY:
            self.new_descriptor(aid)
        for _ in range(HOST_SLOTS):
            self.new_host()

    def usually(self, usual, *others, but=0.1):
        return self.chance.choice(others) if self.chance.random() < but else usual

    def tick(self):
        self.rig.now += self.usually(1, 2, 9, but=0.05)
        self.rig.tables.has_spent_its_rate = self.chance.random() < 0.15
        if self.rig.now >= self._away_until:
            self.rig.follow()

    def change(self, station, peer):
        """Mostly to the ends of the latest packet, for which the router's caches are warm."""
        if self.rig.now < self._away_until:
            return
        changes = {
            self.new_host: 4,
            self.new_own_keys: 0.5,
            self.new_policy: 0.5,
            self.new_neighbour: 0.3,
            self.new_agent: 1,
            self.undo: 4,
            self.lose_daemon: 0.2,
            lambda: self.new_ephid_key(station.ephid[8] >> 6): 0.4,
            lambda: self.drop_ephid_key(station.ephid[8] >> 6): 0.2,
            lambda: self.new_descriptor(self.chance.choice(PEERS + ASTRAY)): 3,
            lambda: self.distrust(peer.aid): 0.3,
            lambda: self.alter(station.host): 3,
            lambda: self.retire(station.host): 0.5,
            lambda: self.revoke(station): 2,
            lambda: self.block(station, peer): 5,
            lambda: self.block_calls(station, peer): 6,
        }
        self.chance.choices([*changes], changes.values())[0]()

    def new_station(self):
        chance, now = self.chance, self.rig.now
        host = chance.choice([*self._hosts.values()])
        key = chance.choice([*self._ephid_keys.values()])
        furthest = self.rig.tables.longest_lifetime + 600
        life = self.usually(900, -1, 0, 1, 2, 3, furthest, furthest + 1, 2**31 + 5, but=0.15)
        kind = self.usually(chance.choice(KINDS), 0, 7, 15, but=0.02)
        hid = self.usually(host.hid, host.hid ^ 1 << 27, 0, but=0.03)
        first = self.usually(chance.randrange(1, 2**29), 0, but=0.01) | key.slot << 30
        # Some are picked from many, so that they share their place in the router's caches.
        ivs = range(first, first + self.usually(1, 8192, but=0.06))
        sealed = cipher_of(key.k_a, key.slot).seal_each(
            Contents(kind, hid, wire_time(now + life)), ivs
        )
        station = Station(host, kind, min(sealed, key=lambda it: (it[12], it[13] % 32)))
        self.stations = [*self.stations[-23:], station]
        return station

    def new_host(self):
        chance, slot = self.chance, self.chance.randrange(HOST_SLOTS)
        if slot in self._hosts:
            self.rig.delete(self._hosts[slot])
        hid = chance.randrange(1, 2**28 // HOST_SLOTS) * HOST_SLOTS + slot
        name = f"holder of slot {slot}"  # whose blocks so outlast an HID
        host = records.Host(hid, name, chance.randbytes(32), chance.choice((1, 2)), 0, 0, 0)
        self.rig.put(records.Subscriber(name, 0, hid=hid))
        self._hosts[slot] = host
        self.alter(host)

    def alter(self, host):
        if self._hosts.get(host.hid % HOST_SLOTS, host).hid != host.hid:
            return
        port = self.chance.choice((0, 0, 4754, self.chance.randrange(1, 2**16)))
        self._hosts[host.hid % HOST_SLOTS] = host = replace(
            host,
            address=self.usually(self.chance.choice(HOSTS), *ASTRAY, *ASTRAY, *PEERS, but=0.25),
            udp_port=port,
            is_behind_nat=bool(port) and self.chance.random() < 0.5,
            created=self.rig.now,
            lease_end=self.rig.now + self.usually(86400, 0, 1, 3),
            class_name=self.chance.choice(CLASSES),
            suspended=self.chance.random() < 0.05,
        )
        self.rig.put(host)

    def current(self, host):
        return self.rig.tables.hosts.get(host.hid, host)

    def retire(self, host):
        if host.hid in self.rig.tables.hosts and len(self._hosts) > 1:
            self.rig.delete(self._hosts.pop(host.hid % HOST_SLOTS))

    def revoke(self, station):
        if station.ephid != WELL_KNOWN_AA:  # which does not open, so nobody can revoke it
            now = self.rig.now
            self._for_a_while(records.Revocation(station.ephid, station.host.hid, now, now, "host"))

    def block(self, station, peer):
        if station.kind in (Kind.SERVE, Kind.SERVICE):
            towards, now = self.usually(peer.ephid, ANY_EPHID, but=0.4), self.rig.now
            self._for_a_while(records.BlockedPair(station.ephid, peer.aid, towards, now, now))

    def block_calls(self, station, peer):
        def ending(*ephids):
            return [
                records.Expiring(it, now + self.usually(900, 0, 1, 3, but=0.3)) for it in ephids
            ]

        now, passes = self.rig.now, [station.ephid] * (self.chance.random() < 0.3)
        until = now + self.usually(900, 0, 1, 3, but=0.3)
        for record in self.chance.sample(
            [
                records.Destination(*peer, ending(peer.ephid), [], now),
                records.Tally(
                    station.host.subscriber, *peer, now, until=until, passes=ending(*passes)
                ),
            ],
            k=2,
        ):
            self._for_a_while(record)

    def new_agent(self):
        services = records.Services(self.chance.choice([*self._hosts.values()]).hid, {})
        self._for_a_while(services)

    def undo(self):
        if self._undoable:
            self.rig.delete(self._undoable.pop(self.chance.randrange(len(self._undoable))))

    def new_ephid_key(self, slot):
        self._generation += 1
        self._ephid_keys[slot] = records.EphidKey(slot, self._generation, self.chance.randbytes(32))
        self.rig.put(self._ephid_keys[slot])

    def drop_ephid_key(self, slot):
        if slot in self._ephid_keys:
            self.rig.delete(self._ephid_keys.pop(slot))
            self.new_ephid_key((slot + self.chance.randint(1, 3)) % 4)

    def new_own_keys(self):
        descriptor = self._descriptor(AID, lasting=True)
        secrets = [
            records.SecretKeySet(key_id, bytes(32), key.secret)
            for key_id, key in self.pair_keys[AID].items()
        ]
        authority = self.rig.store.require(records.Authority)
        self.rig.put(replace(authority, descriptor=descriptor, key_sets=secrets))

    def new_descriptor(self, aid):
        self.rig.put(records.Peer(aid, self._descriptor(aid, lasting=self.chance.random() < 0.8)))

    def distrust(self, aid):
        if peer := self.rig.store.get(records.Peer, aid):
            self.rig.delete(peer)

    def new_policy(self):
        egress, ingress = (self.chance.randint(least, LONGEST_WINDOW) for least in (1, 8))
        text = f'replay = {{ egress = "{egress}s", ingress = "{ingress}s" }}\n'
        for prefix in ("", "classes.other."):
            text += f"{prefix}quotas.megabits_per_second = {self.chance.choice((0, 1, 10**6))}\n"
        text += f'lifetimes.published = "{self.chance.randint(2, 9)}d"'
        self.rig.put(records.AppliedPolicy(text))

    def new_neighbour(self):
        mac = (b"\2" + self.chance.randbytes(5)).hex(":")
        self.rig.network.replace_neighbour(self.chance.choice([*PORTS]), mac)
        self.tick()  # the router may keep the old one until the second is over

    def lose_daemon(self):
        self._away_until = self.rig.now + GRACE + 2

    def _for_a_while(self, record):
        self.rig.put(record)
        self._undoable.append(record)

    def _descriptor(self, aid, lasting):
        """Its key sets begin and end within seconds. If it is `lasting`, one is always in use."""
        chance, now = self.chance, self.rig.now

        def end(is_far):
            return wire_time(now + (10**6 if is_far else chance.randint(0, 20)))

        first_id, count = chance.randrange(256), chance.randint(1, 3)
        ids = [(first_id + it) % 256 for it in range(count)]
        keys = self.pair_keys[aid] = {it: ExchangeKey(chance.randbytes(32)) for it in ids}
        starts = [-100, *chance.sample(range(-5, 15), count - 1)]
        key_sets = tuple(
            KeySet(
                it, wire_time(now + start), end(lasting and it == first_id), bytes(32), key.public
            )
            for (it, key), start in zip(keys.items(), starts, strict=True)
        )
        descriptor = Certifier(aid).descriptor._replace(
            not_after=end(lasting),
            prefers_udp=chance.random() < 0.5,
            max_packet=chance.choice((1248, 1468, 1476, 3456, 9000)),
            key_sets=key_sets,
        )
        return descriptor.signed_by(SignatureKey.generate()).encoded
