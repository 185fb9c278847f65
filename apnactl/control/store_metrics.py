"""The metrics that are read from the store at each scrape."""

from apnactl.control.keys import authority, ephid_keys
from apnactl.runtime.metrics import Reading
from apnactl.store.records import Report
from apnactl.store.store import Store

OF_ANY_STORE: list[Reading[Store]] = [
    Reading("apna_store_size_bytes", "The size of the store.", lambda store: store.size),
    Reading("apna_reports", "Reports that await an operator.", lambda store: store.count(Report)),
]
READINGS: list[Reading[Store]] = [
    *OF_ANY_STORE,
    Reading(
        "apna_key_rotation_due_timestamp_seconds",
        "When the policy wants a key replaced.",
        lambda store: {"ephid_key": ephid_keys.due_at(store), "key_set": authority.due_at(store)},
        ("key",),
    ),
]
