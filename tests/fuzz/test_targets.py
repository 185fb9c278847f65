"""Each target on its seeds and on a few mutations of them, without atheris."""

import random

import pytest

from tests.fuzz.targets import TARGETS

MUTATIONS = 20


def mutated(data, chance):
    at, other = chance.randrange(len(data)), chance.randrange(len(data))
    new = chance.choice([b"", b"\0", b"\xff", chance.randbytes(1), data[other : other + 8]])
    return data[:at] + new + data[at + chance.choice([0, len(new), len(new), 1, len(data)]) :]


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_are_accepted_and_mutations_are_accepted_or_refused(name):
    target, chance = TARGETS[name], random.Random(name)
    for seed in target.seeds:
        target.check(seed)
    for _ in range(MUTATIONS):
        target.run(mutated(chance.choice(target.seeds), chance))


def test_the_seeds_of_the_forwarders_get_through_them():
    for seed in TARGETS["host_forwarder"].seeds:
        results = TARGETS["host_forwarder"].check(seed)
        assert {way for way, packets, *_ in results if packets} >= {"sent", "delivered"}
    for seed in TARGETS["relay_forwarder"].seeds:
        assert sum(count for count, *_ in TARGETS["relay_forwarder"].check(seed)) == 6


@pytest.mark.parametrize("name", ["program_packets", "peer_frames"])
def test_the_seeds_of_the_tunnel_have_an_effect(name):
    def effect(data):
        net = TARGETS[name].check(data)
        return len(net.near.written + net.far.written)

    idle = effect(b"")
    assert [effect(seed) > idle for seed in TARGETS[name].seeds] == [True] * len(
        TARGETS[name].seeds
    )
