"""What a router concludes from its own faults and from what the others announce."""

import asyncio

import pytest

from apnactl.base.clock import NEVER
from apnactl.router.routing import neighbours
from apnactl.router.routing.failover import SILENT, Facts, Failover
from apnactl.router.routing.gateways import MAX_PROBED_GATEWAYS, Gateways
from apnactl.store.followers import UNFIT, Fitness

FIT, STRANDED, FULL = Fitness(True, True), Fitness(False, True), Fitness(True, False)
WELL = Facts([], has_gateway=True, silence=0, backlog=0)
UNROUTED = WELL._replace(has_gateway=False, silence=NEVER)


def judged(facts, siblings, seconds=60):
    failover = Failover(1, outlives_daemon=60)
    failover.judge(WELL, siblings, 0)
    for now in (1, 1 + seconds):
        failover.judge(facts, siblings, now)
    return failover


@pytest.mark.parametrize(
    ("facts", "same"),
    [
        (UNROUTED, STRANDED),
        (WELL._replace(backlog=1), FULL),
        (WELL._replace(silence=2), STRANDED),
        (WELL._replace(has_gateway=False, silence=60), STRANDED),
    ],
)
def test_a_fault_that_all_can_have_counts_once_another_router_has_stayed_free_of_it(facts, same):
    assert judged(facts, {}).problems == judged(facts, {2: same, 3: UNFIT}).problems == []
    assert judged(facts, {2: FIT}, seconds=1).problems == []
    assert len(judged(facts, {2: FIT}).problems) == 1
    assert judged(facts, {2: FIT}).fitness == same


def test_a_routers_own_fault_counts_at_once_even_if_it_is_the_only_one():
    broken = judged(WELL._replace(faults=["no inside port is up"]), {}, seconds=0)
    assert (broken.problems, broken.fitness.has_way_out) == (["no inside port is up"], False)
    assert judged(WELL._replace(silence=4), {}, seconds=0).problems == [SILENT]


def test_a_router_that_starts_worse_off_than_another_is_never_in_service():
    (failover := Failover(1, outlives_daemon=60)).judge(UNROUTED, {2: FIT}, 0)
    assert failover.problems


def test_only_a_router_with_a_way_out_is_a_detour_and_only_silence_forces_it():
    def chosen(facts, siblings):
        failover = judged(facts, siblings)
        return failover.sibling, failover.detour, failover.bypasses_gateways

    siblings, silent = {2: STRANDED, 3: FULL, 4: UNFIT}, WELL._replace(silence=2)
    assert chosen(WELL, siblings) == chosen(WELL._replace(silence=1), siblings) == (3, None, False)
    assert chosen(UNROUTED, siblings) == (3, "0.0.0.3", False)
    assert chosen(silent, siblings) == (3, "0.0.0.3", True)
    assert chosen(silent, {2: STRANDED}) == (0, None, False)


def test_the_last_detour_is_kept_for_as_long_as_it_can_forward_without_its_daemon():
    failover, seen = judged(UNROUTED, {2: FIT}, seconds=0), []
    for now, siblings in ((2, {}), (3, {2: UNFIT}), (4, {3: FIT}), (64, {}), (65, {})):
        failover.judge(UNROUTED, siblings, now)
        seen.append((failover.sibling, failover.detour))
    assert seen == [(2, "0.0.0.2"), (2, None), (3, "0.0.0.3"), (3, "0.0.0.3"), (0, None)]


def test_few_gateways_are_probed_and_one_that_answers_is_found_among_many(monkeypatch):
    peers = {(1, f"192.0.2.{number}"): 100 - number for number in range(1, 100)}
    answering, probed, gateways = set(peers), [], Gateways()

    async def probe(_, hop):
        probed.append(hop)

    async def has_answered(_, hop):
        return hop in answering

    def silences(start, seconds):
        ticks = (start + tick / 4 for tick in range(4 * seconds))
        return [asyncio.run(gateways.silence(None, peers, now, is_urgent=True)) for now in ticks]

    monkeypatch.setattr(neighbours, "probe", probe)
    monkeypatch.setattr(neighbours, "has_answered", has_answered)
    assert max(silences(0, 5)) == 0
    assert (len(set(probed)), len(probed)) == (MAX_PROBED_GATEWAYS, 10 * MAX_PROBED_GATEWAYS)
    answering.clear()
    assert silences(5, 2)[-1] > 1.5
    answering.add((1, "192.0.2.99"))
    assert max(silences(7, 10)[-8:]) < 0.5
    peers.clear()
    assert silences(17, 1)[0] == NEVER
