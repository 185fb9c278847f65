"""The C extension against its Python reference, on random steps that lie near the edges."""

import random
import sys
from collections import Counter

import pytest
from hypothesis import settings

from apnactl import _speedups
from apnactl.base import limits
from apnactl.crypto import mac
from apnactl.crypto.umac import Umac
from apnactl.dataplane.tcp import ACK, FIN, PSH, RST, SYN
from apnactl.wire.frames import Frame, FrameType
from tests.fuzz import forwarders, speedups
from tests.fuzz.forwarders import segment_of
from tests.fuzz.speedups import KEY, MAC_KEYS, header, step
from tests.fuzz.target import joined
from tests.support.memory import EPOCH
from tests.support.segments import UNWANTED, option, sack
from tests.support.speedups import VERSIONS, both
from tests.support.umac import EDGES, chunk_hashing_to

C = VERSIONS["c"]
ROUNDS = settings().max_examples // 5  # which Hypothesis's profile `long` multiplies by 20


class Chance(random.Random):
    def near(self, *edges):
        return max(self.choice(edges) + self.randint(-2, 2), 0)

    def rarely(self, value):
        return value if self.random() < 0.1 else 0

    def size(self):
        if self.random() < 0.02:
            return min(self.near(65439, 65475, 65515, 65535), 0xFFFF)
        return self.choice([self.randrange(3000), self.near(0, 32, 1120, 1152, 1340, 1360)])

    def options(self):
        choices = [
            b"\1",
            option(2, self.near(536, 1128, 1340, 65000).to_bytes(2)),
            option(3, bytes([self.near(0, 7, 14)])),
            option(4),
            sack(*(self.near(0, 2**32) for _ in range(self.randint(1, 8))))[self.randrange(3) :],
            option(self.randint(2, 9), self.randbytes(self.randrange(12))),
            self.choice(list(UNWANTED.values())),
        ]
        return b"".join(self.sample(choices, self.randrange(5)))[:40]

    def segment(self, which, incoming, **given):
        fields = {
            "flags": self.choice([ACK] * 6 + [ACK | PSH, SYN, SYN | ACK, FIN | ACK, RST, 0xD0]),
            "options": self.options(),
            "data": self.randbytes(min(self.size(), 65400)),
            "numbers": [self.near(0, 40000, 2**30, 2**31, 2**32 - 3) for _ in range(2)],
            "window": self.near(0, 64, 512, 32768, 65533),
        }
        segment = segment_of(which, incoming=incoming, **fields | given)
        return segment[: self.rarely(self.rarely(self.randrange(60))) or None]


def played(target, make_steps):
    """Returns what both versions did in all rounds."""
    results = []
    for seed in range(ROUNDS):
        chance = Chance(seed)
        first = step(chance.randrange(4), number=chance.choice([-40, chance.getrandbits(32)]))
        rest = (it for _ in range(40) for it in make_steps(chance))
        results += target.check(joined(first, *rest))
    return results


def test_the_extension_is_built_and_all_of_it_has_a_reference():
    assert _speedups.LANGUAGE == "c"
    assert {it for it in dir(C) if it[0] != "_"} == set(_speedups.REFERENCES)
    for name, reference in _speedups.REFERENCES.items():
        assert getattr(sys.modules[reference.__module__], name) is getattr(C, name)


def test_sums_and_tags_at_every_length():
    chance = Chance(0)
    for size in (*range(140), *range(1000, 1100), 2047, 2048, 2049, 65534, 65535):
        speedups.tags.check(chance.choice([chance.randbytes(size), b"\xff" * size]))


@pytest.mark.parametrize("key", MAC_KEYS, ids=["siphash", "umac"])
def test_each_tag_covers_what_the_wire_format_says(key):
    packet = mac.with_hop_tag(KEY, mac.with_mac(key, header() + bytes(9)))
    for at in range(len(packet)):
        altered = forwarders.flipped(packet, 8 * at + 1)
        assert both("has_valid_mac", key, altered) == (at in (6, 7, *range(64, 72)))
        assert both("has_valid_hop_tag", KEY, altered) == (at == 6 or at >= 72)


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("value", EDGES)
def test_umac_at_the_edges_of_its_polynomial(value, which):
    speedups.tags.check(bytes(1024) + chunk_hashing_to(value, Umac(KEY), which))


@pytest.mark.parametrize(
    "name", ["signer", "session_keys", "flow_entry", "link", "host_forwarder", "relay_forwarder"]
)
def test_the_seeds_of_the_fuzzer(name):
    target = (vars(speedups) | vars(forwarders))[name]
    assert all(map(target.check, target.seeds))


def test_signer():
    def steps(chance):
        yield step(0, chance.randbytes(9), chance.near(0, EPOCH, 2**32 - 3), chance.size())

    assert played(speedups.signer, steps)


def test_counter_window():
    latest = 0

    def steps(chance):
        nonlocal latest
        for _ in range(5):
            jump = chance.near(0, 64, 2048, 2112, 2**31 * bool(chance.rarely(1)))
            counter = latest + chance.choice([-1, -1, 1]) * jump
            latest = max(latest, counter)
            yield step(0, number=counter)

    assert min(Counter(played(speedups.counter_window, steps))[it] for it in (False, True)) > 500


def test_session_keys():
    def steps(chance):
        what = chance.choices(range(8), [9, 3, 12, 2, 2, 1, 1, 0.2])[0]
        number = chance.near(0, 64, 1000, 2048, 2112, 4096, chance.rarely(2**28))
        yield step(what, chance.randbytes(7), number, chance.size())

    assert {type(it) for it in played(speedups.session_keys, steps)} >= {bytes, bool, type}


def test_flow_entry():
    def steps(chance):
        how = chance.randrange(2) + chance.rarely(speedups.AS_IT_IS + chance.choice([0, 4]))
        yield step(how, chance.segment(0, how & 1), chance.near(0, 1152, 1264, 1364))

    results = played(speedups.flow_entry, steps)
    assert sum(it is not None and bool(it[0]) for it in results) > len(results) / 2


def test_flow_entry_on_every_kind_and_length_of_option():
    for kind in (*range(10), 30, 255):
        lists = [bytes([kind, size]).ljust(size, b"\7") + b"\4\2" * 20 for size in range(42)]
        steps = (
            step(how, segment_of(0, incoming=how, flags=flags, options=options[:40], window=99))
            for options in (*lists, bytes([1, 1, 1, kind]))
            for flags in (SYN, ACK)
            for how in (0, speedups.INCOMING)
        )
        assert all(speedups.flow_entry.check(joined(step(0, number=77), *steps)))


def test_link():
    def steps(chance):
        packet = step(0, chance.randbytes(5), size=chance.size())
        yield from [packet] * chance.choice([1, 1, 2, 5, chance.rarely(70)])
        yield step(chance.rarely(chance.choice([1, 1, 2, 3, 3])))

    assert {bool(counts[1]) for _, counts, _ in played(forwarders.link, steps)} == {False, True}


def traffic(chance):
    which, damage = chance.randrange(4), chance.rarely(chance.randrange(1, 900))
    what = chance.choice([forwarders.FROM_PROGRAM, forwarders.OFFLOADED])
    yield step(what + which, chance.segment(which, False), damage)
    at, size, options = chance.near(2, 2**32 - 900), chance.near(2, 600, 1340), chance.options()
    for _ in range(chance.randrange(4)):  # which mostly continue each other
        size = max(size + chance.rarely(chance.randint(-1, 1)), 0)
        fields = {
            "flags": ACK | chance.rarely(chance.choice([PSH, FIN, 0x20, 0x40])),
            "options": chance.rarely(chance.options()) or options,
            "numbers": (at % 2**32, chance.rarely(1)),
            "window": chance.rarely(1),
        }
        segment = chance.segment(which, True, data=chance.randbytes(size), **fields)
        yield step(forwarders.FROM_PEER + which, segment, chance.rarely(damage))
        at += size + chance.rarely(1)


def mishap(chance):
    which = chance.randrange(4)
    segment = chance.segment(which, True)
    frame = Frame(FrameType.IP, speedups.FLOWS[which][0], segment).encode()
    what, body, number = chance.choice([
        (forwarders.ANY_READ, chance.randbytes(chance.randrange(60)), 0),
        (forwarders.ANY_PACKET, header()[: chance.randrange(73)], 0),
        (forwarders.FROM_PEER, segment, 0),
        (forwarders.ANY_TEXT, frame[: chance.near(2, len(frame))] + chance.randbytes(which & 1), 0),
        (forwarders.AGAIN, b"", chance.choice([0, chance.randrange(900)])),
        (forwarders.LATE, segment, chance.near(64 - 30, 64 + 30)),
        (forwarders.OPEN, chance.segment(which, True, flags=SYN), chance.choice([0, 40])),
        (forwarders.RUN, b"", chance.near(0, 1000, 2000)),
        (forwarders.PERMIT, b"", chance.near(1248, 1460) + 1500 * chance.randrange(8)),
        (forwarders.CREDIT, b"", chance.randrange(30000)),
        (forwarders.JUMP, b"", chance.near(0, 2048, limits.REKEY_AFTER_PACKETS)),
        (chance.choice([forwarders.REMOVE, forwarders.ADD]), b"", chance.rarely(1)),
        (forwarders.RUN if chance.random() < 0.9 else forwarders.DISCONNECT, b"", 0),
    ])  # fmt: skip
    return step(what + which, body, number)


def test_host_forwarder():
    passed, left = Counter(), Counter()
    results = played(forwarders.host_forwarder, lambda chance: [*traffic(chance), mishap(chance)])
    for way, packets, others, _ in (it for it in results if it[0] != "state"):
        passed[way] += len(packets)
        left[way] += len(others)
    assert min(count[way] for count in (passed, left) for way in ("sent", "delivered")) > 100


def test_relay_forwarder():
    def steps(chance):
        what = chance.choices(range(4), [12, 8, 1, 0.1])[0]
        flags = sum(chance.rarely(1 << bit) for bit in range(2, 7))
        number = chance.choice([chance.randrange(128), chance.near(34, 56, 61, 72, 94)])
        number += chance.randrange(600) << 8 if flags & forwarders.RESIGNED else 0
        number *= 400 if what == forwarders.PASS_TIME else 1
        yield step(what + flags, b"payload", number, chance.near(24, 26, 1300))

    counts = Counter(count for count, *_ in played(forwarders.relay_forwarder, steps))
    assert min(counts[0], counts[1]) > 100


def bare(name):
    """Returns an object whose `__init__` has not run."""
    return getattr(C, name).__new__(getattr(C, name))


def session():
    return speedups.new_session(C, speedups.new_signer(C, 0, 0))


MISUSES = {
    "short mac key": lambda: C.has_valid_mac(KEY[1:], header()),
    "other mac key": lambda: C.Signer(object(), 0, 0, b""),
    "short tag key": lambda: C.has_valid_hop_tag(KEY[1:], header()),
    "short order key": lambda: C.Signer(KEY, 0, 0, KEY[1:]),
    "long packet": lambda: C.has_valid_mac(KEY, bytes(65536)),
    "short packet": lambda: C.Signer(KEY, 0, 0, b"").sign(bytes(71), 0),
    "long frames": lambda: session().seal(bytes(65440), 0),
    "long text": lambda: session().encrypt(bytes(65440), b""),
    "odd addresses": lambda: C.FlowEntry(6, bytes(33), (1, 2, 3), 0, 0),
    "other protocol": lambda: C.FlowEntry(1, bytes(8), (1, 2, 3), 0, 0),
    "text in a list": lambda: C.Link(False).send([b"", "text"], False, 0),
    "other link": lambda: C.Forwarder(object()),
    "made twice": lambda: C.Forwarder(C.Link(False)).__init__(C.Link(False)),
    "bare signer": lambda: bare("Signer").sign(header(), 0),
    "session of a bare signer": lambda: speedups.new_session(C, bare("Signer")),
    "bare session": lambda: bare("SessionKeys").seal(b"", 0),
    "bare session added": lambda: C.Forwarder(C.Link(False)).add_session(bare("SessionKeys")),
    "bare flow": lambda: bare("FlowEntry").to_packet(bytes(20)),
    "bare flow added": lambda: C.Forwarder(C.Link(False)).add_flow(bare("FlowEntry")),
    "bare forwarder sends": lambda: bare("Forwarder").send(-1, 0),
    "bare forwarder receives": lambda: bare("Forwarder").receive(-1, False, (-1, 0), 0),
    "bare forwarder counts": lambda: bare("Forwarder").take_unwritten(),
    "bare route": lambda: C.RelayForwarder().add(bare("Route")),
    "bare relay": lambda: bare("RelayForwarder").from_clients(-1, False, (0, 0), 0),
}


@pytest.mark.parametrize("name", MISUSES)
def test_the_extension_refuses_what_would_take_it_out_of_bounds(name):
    with pytest.raises((TypeError, ValueError)):
        MISUSES[name]()


def test_the_extension_holds_what_it_uses_and_then_lets_go():
    key, link, window = KEY[::-1], C.Link(False), C.CounterWindow()
    signer = C.Signer(key, 0, 0, b"")
    keys = speedups.new_session(C, signer)
    flows = [C.FlowEntry(6, bytes(8), (port, port, 80), 0, 0) for port in range(300)]

    def references():
        return [sys.getrefcount(it) for it in (key, link, window, signer, keys, *flows)]

    before, forwarder, relay = references(), C.Forwarder(link), C.RelayForwarder()
    for _ in range(2):
        list(map(forwarder.add_flow, flows))
        forwarder.add_session(keys)
        speedups.new_flow(C, 0, 0).use_session(keys)
        relay.add(C.Route(speedups.HERE, (link, key, window), (link, signer), (0, 0)))
    list(map(forwarder.remove_flow, flows[100:]))
    held = [now - then for now, then in zip(references(), before, strict=True)]
    assert held == [1, 3, 1, 1, 1] + [2] * 100 + [0] * 200
    del forwarder, relay
    assert references() == before
