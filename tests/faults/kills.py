"""Daemons get SIGKILL at random moments under a workload, and must keep what they promised."""

import random
import time
from collections import Counter
from typing import NamedTuple

from tests.faults.defiance import Defiance
from tests.faults.network import every_daemon
from tests.faults.wiretap import Wiretap
from tests.faults.workload import Workload

DAEMONS = {"as": ["router-a"], "host": ["client", "server"], "gateway": ["gateway"], "ap": ["ap"]}

_LASTING = 'lifetimes.short = "2h"'  # no shutoff ends by itself meanwhile
_WHILE_STARTING = 1 / 3  # the chance that a start is cut short
_LONGEST_STEP = 0.1  # seconds; one that took longer was waiting for a retry


class Outcome(NamedTuple):
    counts: Counter[str]
    broken: dict[str, list]  # the promises that were, each with its cases


def survived(kinds, times, seed):
    chance, counts = random.Random(seed), Counter()
    with every_daemon(_LASTING) as lab, Wiretap(lab) as wiretap:
        workload = Workload(lab, period=0.5, patience=1, places=1 << 16)
        with Defiance(lab, workload.shutoffs) as defiance:
            with workload, defiance.meanwhile():
                for kind in kinds:
                    nodes = [lab[name] for name in DAEMONS[kind]]
                    counts.update(_kill(nodes, times, workload, chance))
                workload.wait_for_progress()
            newcomers = workload.newcomers.values()
            counts["invitations"] = sum(bool(it.invitation) for it in newcomers)
            counts["enrolments"] = sum(bool(it.grant) for it in newcomers)
            broken = {
                "shutoffs lost": defiance.not_dropped_as_revoked(),
                "shutoffs that let a packet out": list(defiance.escaped),
                "enrolments lost": [it.name for it in newcomers if not it.is_still_enrolled(5)],
            }
    counts.update({"shutoffs": len(workload.shutoffs), "packets after a shutoff": defiance.sent})
    for kind, value in wiretap.repeats:
        broken.setdefault(f"{kind} repeated", []).append(value)
    return Outcome(counts + wiretap.counts, {name: it for name, it in broken.items() if it})


def _kill(nodes, times, workload, chance):
    """Yields when each kill came. The work must have resumed before the next daemon is killed."""
    start_takes = None
    while times:
        workload.wait_for_progress()
        node, activity = chance.choice(nodes), chance.choice(list(workload.activities.values()))
        activity.began.clear()
        activity.began.wait(60)
        time.sleep(chance.random() * min(activity.seconds, _LONGEST_STEP))
        moment = "kills at work"
        while True:
            assert node.pids, f"{node.name} ended by itself: {node.log.read_text()[-2000:]}"
            node.stop(kill=True)
            yield moment
            times, began = times - 1, time.monotonic()
            node.start()
            if not (times and start_takes and chance.random() < _WHILE_STARTING):
                break
            # Most of a start goes on imports, and what it changes comes last.
            time.sleep(chance.triangular(0, start_takes, start_takes))
            moment = "kills around a start"
        node.wait_until_ready()
        start_takes = time.monotonic() - began
