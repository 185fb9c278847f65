"""The counters of a host's packets and failures."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from prometheus_client import Counter

from apnactl.runtime.metrics import REGISTRY

_PACKETS = Counter(
    "apna_host_packets", "APNA packets, by what became of them.", ("outcome",), registry=REGISTRY
)
SENT, UNSENT, ACCEPTED, REJECTED = map(_PACKETS.labels, ("sent", "unsent", "accepted", "rejected"))
FAILURES = Counter("apna_host_failures", "Flows and look-ups that failed.", registry=REGISTRY)
_SHUTOFF_REQUESTS = Counter(
    "apna_host_shutoff_requests",
    "Shutoffs that the host asked for, by a command or by a rule of `auto_shutoff`.",
    ("trigger", "outcome"),
    registry=REGISTRY,
)
for _labels in itertools.product(("command", "rule"), ("done", "failed")):
    _SHUTOFF_REQUESTS.labels(*_labels)


@contextmanager
def counting_shutoff(trigger: Literal["command", "rule"]) -> Iterator[None]:
    outcome = "failed"
    try:
        yield
        outcome = "done"
    finally:
        _SHUTOFF_REQUESTS.labels(trigger, outcome).inc()
