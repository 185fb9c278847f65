"""The counters of a host's packets and failures."""

from prometheus_client import Counter

from apnactl.runtime.metrics import REGISTRY

_PACKETS = Counter(
    "apna_host_packets", "APNA packets, by what became of them.", ("outcome",), registry=REGISTRY
)
SENT, UNSENT, ACCEPTED, REJECTED = map(_PACKETS.labels, ("sent", "unsent", "accepted", "rejected"))
FAILURES = Counter("apna_host_failures", "Flows and look-ups that failed.", registry=REGISTRY)
