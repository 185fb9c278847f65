"""Whether transit or a server can tell which user sent a flow, beside shuffled labels."""

import random
import time
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from statistics import fmean, stdev

from apnactl.cli.common import note
from apnactl.lab.probes import Capture
from benchmarks.labs import require
from benchmarks.privacy import views
from benchmarks.privacy.forest import Forest, Sample
from benchmarks.privacy.population import USERS, Errand, Population, errands, populated
from benchmarks.rows import Row

SHORT = (100, 1500, 6000), (100, 3000, 20_000)  # the sizes of requests, and of replies
LONG = (200_000,), (200_000,)

_BATCH = 20  # flows between two looks at the capture

Views = dict[str, list[Sample]]


def measure(each_light: int, shuffles: int) -> list[Row]:
    """A light user opens `each_light` flows, and a heavy one three times as many."""
    few = max(each_light // 20, 30)
    plans = {
        "": errands(each_light, *SHORT),
        "long/": errands(few, *LONG),
        "control/": errands(few, *SHORT),
    }
    with populated() as population:
        population.rejoin()
        seen = {case: observe(population, plans[case]) for case in ("", "long/")}
        population.rejoin('granularity = "host"')
        seen["control/"] = observe(population, plans["control/"])
    return [
        row
        for case, plan in plans.items()
        for view, samples in seen[case].items()
        for row in _rows(case + view, samples, [it.user for it in plan], shuffles)
    ]


def observe(population: Population, plan: Sequence[Errand]) -> Views:
    """Opens the flows one after another, and returns each observer's sample of each."""
    lab = population.lab
    began: list[float] = []
    sorter = views.Sorter(int(IPv4Address(lab["router-a"].addresses["outside"])))
    seen: Views = {"transit": [], "server": []}
    newest_expiry = 0

    def look(below: int) -> None:
        nonlocal newest_expiry
        frames = capture.take_frames()
        sorter.add_keys(keys.readlines())
        for frame in frames:
            sorter.add(frame[views.ETHERNET_SIZE :])
        for trace in sorter.take(below):
            number = len(seen["server"])
            require(trace.number == number, "the capture has missed a flow")
            newest_expiry = max(newest_expiry, views.expiry_of(trace))
            seen["transit"].append(views.at_transit(trace, began[number]))
            seen["server"].append(views.at_server(trace, began[number], newest_expiry))

    with Capture(lab["transit"], "to-a") as capture, population.key_log.open() as keys:
        for number, errand in enumerate(plan):
            began.append(time.time())
            population.run(number, errand)
            if number % _BATCH == 0:
                look(number - _BATCH)
        time.sleep(0.2)  # for the last flow's last packet
        look(len(plan))
    require(len(seen["server"]) == len(plan), "the capture has missed a flow")
    return seen


def _rows(case: str, samples: list[Sample], users: list[int], shuffles: int) -> Iterator[Row]:
    """Yields the mean AUC of all users and of the light ones, and notes the details."""
    chance = random.Random(1)
    forest = Forest(samples, chance)

    def aucs(labels: list[int]) -> list[float]:
        return [forest.auc([it == user for it in labels]) for user in range(len(USERS))]

    real = aucs(users)
    shuffled = [aucs(chance.sample(users, len(users))) for _ in range(shuffles)]
    each = ", ".join(f"{user.name} {auc:.3f}" for user, auc in zip(USERS, real, strict=True))
    noise = stdev(auc for run in shuffled for auc in run)
    note(f"{case}, {len(users)} flows: {each}. One user's noise is {noise:.3f}.")
    light = [number for number, user in enumerate(USERS) if user.is_light]
    for name, members in ((case, range(len(USERS))), (f"{case}/light", light)):
        ours, *baselines = (fmean(run[user] for user in members) for run in (real, *shuffled))
        note(f"{name}: the standard deviation with shuffled labels is {stdev(baselines):.4f}.")
        yield Row(name, "AUC", ours, fmean(baselines))
