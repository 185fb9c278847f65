"""The metrics that the services update as they work."""

from prometheus_client import Counter, Gauge, Histogram

from apnactl.runtime.metrics import LATENCY_BUCKETS, REGISTRY
from apnactl.wire.control import Status

_REQUESTS = Counter(
    "apna_service_requests",
    "Requests that a service answered.",
    ("service", "status"),
    registry=REGISTRY,
)
LATENCY = Histogram(
    "apna_service_request_seconds",
    "How long a service worked on a request. For a shutoff, that is until it was in force.",
    ("service",),
    buckets=LATENCY_BUCKETS,
    registry=REGISTRY,
)
SHUTOFFS = Counter("apna_shutoffs", "Shutoffs that took effect.", ("effect",), registry=REGISTRY)
for _effect in ("revoked", "pair_blocked"):
    SHUTOFFS.labels(_effect)
DROPPED = Counter(
    "apna_service_dropped_packets",
    "Packets for a service that were malformed, not authentic, or over a limit.",
    registry=REGISTRY,
)
ISSUED = Counter("apna_ephids_issued", "EphIDs issued.", registry=REGISTRY)
WAITING = Gauge(
    "apna_management_waiting_requests", "Requests in the MS's queue.", registry=REGISTRY
)
LOST_WORKERS = Counter(
    "apna_management_lost_workers", "Workers of the MS that died or hung.", registry=REGISTRY
)
SANCTIONS = Counter("apna_sanctions", "Steps taken against senders.", ("step",), registry=REGISTRY)
for _step in ("strike", "block", "new_hid", "slowing", "report", "suspension"):
    SANCTIONS.labels(_step)
DISCOVERIES = Counter(
    "apna_discovery_lookups",
    "Look-ups of other ASes. With `in_grace`, a peer's proof could not be checked.",
    ("outcome",),
    registry=REGISTRY,
)
for _outcome in ("proven", "unchanged", "absent", "refused", "undecided", "in_grace"):
    DISCOVERIES.labels(_outcome)

_ANSWERED = {
    (service, status): _REQUESTS.labels(service, status.name.lower())
    for service in ("rs", "ms", "aa")
    for status in Status
    if status is not Status.OWN_ADDRESS or service == "rs"
}


_TOOK = {service: LATENCY.labels(service) for service, _ in _ANSWERED}


def count_answer(service: str, status: Status, seconds: float) -> None:
    _TOOK[service].observe(seconds)
    _ANSWERED[service, status].inc()
