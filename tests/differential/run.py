"""Gives the XDP program and a model of it the same generated cases, until they disagree."""

import argparse
import random
import sys
from collections import Counter

from tests.differential.population import Population
from tests.differential.rig import DisagreementError, rig_at
from tests.differential.traffic import Traffic

ROUND = 50_000  # cases for one router and one seed, so that a finding is quick to repeat
CASES_PER_SECOND = 60  # of the router's time
CASES_PER_CHANGE = 40


def agreed(seed, count):
    """Yields the side, the frame and the outcome of each case."""
    chance = random.Random(seed)
    # Half-way, the 32 bits of the time on the wire run over.
    with rig_at(2**32 - count // CASES_PER_SECOND // 2) as rig:
        traffic = Traffic(population := Population(rig, chance))
        while count:
            if chance.random() < 1 / CASES_PER_SECOND:
                population.tick()
            if chance.random() < 1 / CASES_PER_CHANGE:
                population.change(traffic.flow.station, traffic.flow.other)
            side, frame = traffic.next_case()
            if outcome := rig.compare(side, frame):
                count -= 1
                yield side, frame, outcome
        rig.compare_counters()


def main():
    parser = argparse.ArgumentParser(prog="scripts/differential", description=__doc__)
    parser.add_argument("--cases", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1, help="of the first round")
    options, totals = parser.parse_args(), Counter()
    for seed, done in enumerate(range(0, options.cases, ROUND), options.seed):
        try:
            cases = agreed(seed, min(ROUND, options.cases - done))
            totals.update((it.verdict, it.direction or "") for _, _, it in cases)
        except DisagreementError as error:
            sys.exit(f"seed {seed}: {error}")
        print(f"seed {seed}: {totals.total():,} cases agree", file=sys.stderr)
    for (verdict, direction), count in sorted(totals.items()):
        print(f"{verdict:22} {direction:8} {count:9,}")


if __name__ == "__main__":
    main()
