"""Runs the daemons through faults, for longer than the tests do."""

import argparse
import sys
from collections import Counter, defaultdict
from itertools import chain
from statistics import median

from tests.faults import kills, loss, soak


def run_kills(options):
    for kind in options.daemon or kills.DAEMONS:
        counts, broken = kills.survived([kind], options.times, options.seed)
        for name, count in counts.items():
            print(f"{kind:8} {name:24} {count:9,}", flush=True)
        for promise, cases in broken.items():
            yield f"{kind}: {len(cases)} {promise}, such as {cases[0]}"


def run_loss(options):
    steps = defaultdict(list)
    with loss.on_bad_links(options.seed) as (lab, links):
        for _ in range(options.times):
            for name, seconds, failures in loss.lived(lab):
                steps[name].append((seconds, failures))
    print("frames:", dict(sum((it.frames for it in links), Counter())))
    for name, outcomes in steps.items():
        seconds, failures = zip(*outcomes, strict=True)
        print(f"{name:24} {failures.count([]):4} at the first try;", end=" ")
        print(f"{median(seconds):.1f} s, at worst {max(seconds):.1f} s", *set(chain(*failures)))
    return []  # a step that keeps failing has raised


def run_soak(options):
    with soak.soaking() as (lab, workload):
        samples = list(soak.sampled(lab, workload, 60 * options.minutes, interval=10))
    for name, activity in workload.activities.items():
        print(f"{name:24} {activity.done:9,}")
        if activity.failures:
            yield f"{len(activity.failures)} {name} failed, such as by {activity.failures[0]}"
    trends = soak.trends(samples)
    print(f"{len(trends)} gauges, {len(samples)} samples. The medians of each quarter:")
    for trend in trends:
        if max(trend.quarters) >= 10:
            print(f"{trend.node:9} {trend.name:40}", *(f"{it:9,.0f}" for it in trend.quarters))
    yield from (f"{it.node}: {it.name} still grows" for it in trends if not it.has_levelled_off)


def main():
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("kills", help=kills.__doc__)
    command.add_argument("--daemon", action="append", choices=kills.DAEMONS)
    command.add_argument("--times", type=int, default=200, help="for each kind of daemon")
    command.add_argument("--seed", type=int, default=1)
    command.set_defaults(run=run_kills)
    command = commands.add_parser("loss", help=loss.__doc__)
    command.add_argument("--times", type=int, default=30)
    command.add_argument("--seed", type=int, default=1)
    command.set_defaults(run=run_loss)
    command = commands.add_parser("soak", help=soak.__doc__)
    command.add_argument("--minutes", type=int, default=30)
    command.set_defaults(run=run_soak)
    options = parser.parse_args()
    sys.exit("\n".join(options.run(options)) or 0)


if __name__ == "__main__":
    main()
