"""What the store counts."""

from prometheus_client import Counter, Histogram

from apnactl.runtime.metrics import LATENCY_BUCKETS, REGISTRY

COMMITS = Histogram(
    "apna_store_commit_seconds",
    "How long the store's transactions took.",
    buckets=LATENCY_BUCKETS,
    registry=REGISTRY,
)
ERRORS = Counter("apna_store_errors", "Failures of the store.", registry=REGISTRY)
