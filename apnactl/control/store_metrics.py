"""The metrics that are read from the store at each scrape."""

from apnactl.control.keys import authority, ephid_keys
from apnactl.control.peers import trust
from apnactl.runtime.metrics import Reading
from apnactl.store.records import Report
from apnactl.store.store import Store


def _descriptor_expiry(store: Store) -> dict[str, int]:
    expiry = {"own": authority.own_descriptor(store).not_after}
    if peers := trust.trusted(store):
        expiry["peer"] = min(peer.not_after for peer in peers)
    return expiry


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
    Reading(
        "apna_descriptor_expiry_timestamp_seconds",
        "When this AS's descriptor expires, and when the first of its peers' does.",
        _descriptor_expiry,
        ("whose",),
    ),
]
