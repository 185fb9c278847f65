"""What the host agent counts."""

from prometheus_client import Counter, Gauge

from apnactl.system.metrics import REGISTRY

_PACKETS = Counter(
    "apna_host_packets", "APNA packets, by what became of them.", ("outcome",), registry=REGISTRY
)
SENT, UNSENT, ACCEPTED, REJECTED = map(_PACKETS.labels, ("sent", "unsent", "accepted", "rejected"))
FLOWS = Gauge("apna_host_flows", "Flows in the host's table.", registry=REGISTRY)
SPARE_EPHIDS = Gauge("apna_host_spare_ephids", "EphIDs fetched ahead.", registry=REGISTRY)
