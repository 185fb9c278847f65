"""What the services count."""

from prometheus_client import Counter

from apnactl.protocol.control import Status
from apnactl.system.metrics import REGISTRY

_REQUESTS = Counter(
    "apna_service_requests",
    "Requests that a service answered.",
    ("service", "status"),
    registry=REGISTRY,
)
DROPPED = Counter(
    "apna_service_dropped_packets",
    "Packets for a service that were malformed, not authentic or over a rate limit.",
    registry=REGISTRY,
)
ISSUED = Counter("apna_ephids_issued", "EphIDs issued.", registry=REGISTRY)
SANCTIONS = Counter("apna_sanctions", "Steps taken against senders.", ("step",), registry=REGISTRY)
for _step in ("strike", "new_hid", "report"):
    SANCTIONS.labels(_step)

_ANSWERED = {
    (service, status): _REQUESTS.labels(service, status.name.lower())
    for service in ("rs", "ms", "aa")
    for status in Status
}


def count_answer(service: str, status: Status) -> None:
    _ANSWERED[service, status].inc()
