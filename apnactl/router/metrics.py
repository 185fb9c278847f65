"""The router's state, read at each scrape."""

import time
from collections.abc import Mapping

from apnactl.router import layout
from apnactl.router.router import Router
from apnactl.runtime.metrics import Reading

_TABLES = {
    "hosts": "host_info",
    "umac_hosts": "umac_keys",
    "revocations": "revoked_ids",
    "blocked_pairs": "blocked_pairs",
    "blocks": "blocks",
    "passes": "passes",
    "peers": "peers",
}


def _entries(router: Router) -> dict[str, int]:
    counted = {key: router.map_sync.entries[name] for key, name in _TABLES.items()}
    return counted | router.map_sync.blocks.entries | {"peers": router.map_sync.peers.entries}


def _capacities(router: Router) -> dict[str, int]:
    of_maps = {key: router.datapath.maps[name].capacity for key, name in _TABLES.items()}
    return of_maps | {"umac_hosts": router.map_sync.umac_keys.capacity}  # its map counts pages


PACKETS: Reading[Router] = Reading(
    "apna_router_packets_total",
    "APNA packets that were forwarded, lost by a driver, or dropped and why. Each counts once.",
    lambda router: router.datapath.counters("packets"),
    ("direction", "verdict"),
)
BYTES: Reading[Router] = Reading(
    "apna_router_bytes_total",
    "Bytes of the APNA frames that were forwarded or dropped, as they arrived.",
    lambda router: router.datapath.counters("bytes"),
    ("direction", "verdict"),
)
READINGS: list[Reading[Router]] = [
    PACKETS,
    BYTES,
    Reading(
        "apna_router_port_drops_total",
        "Frames of any kind that the ports' drivers dropped, such as for want of room in a ring.",
        lambda router: router.port_drops.totals,
        ("side",),
    ),
    Reading(
        "apna_router_table_entries",
        "Entries in a table of the router.",
        _entries,
        ("table",),
    ),
    Reading(
        "apna_router_table_capacity",
        "Entries that a table of the router can hold.",
        _capacities,
        ("table",),
    ),
    Reading(
        "apna_router_unplaced_records",
        "Records of the store that the router does not apply, because their table is full.",
        lambda router: router.map_sync.backlog,
    ),
    Reading(
        "apna_router_blocks",
        "Lasting blocks that are running, each of one subscriber by one destination.",
        lambda router: router.map_sync.blocks.running,
    ),
    Reading(
        "apna_router_unplaced_blocks",
        "Subscribers with a block or a pass that is not in force, because its table is full.",
        lambda router: len(router.map_sync.blocks.unplaced),
    ),
    Reading(
        "apna_router_limited_hosts",
        "Hosts whose rate is limited, by their class or for their strikes.",
        lambda router: router.map_sync.meters.limited,
    ),
    Reading(
        "apna_router_slowed_hosts",
        "Hosts whose rate is lowered for their strikes.",
        lambda router: len(router.map_sync.meters.slowed),
    ),
    Reading(
        "apna_router_follower_lag_seconds",
        "How long ago the tables were last known to match the store.",
        lambda router: time.monotonic() - router.map_sync.in_sync_at,
    ),
]


def by_direction(counts: Mapping[tuple[str, str], int]) -> dict[str, dict[str, int]]:
    """Groups the counters for a status report, and leaves out drop reasons with a count of 0."""
    packets: dict[str, dict[str, int]] = {direction: {} for direction in layout.DIRECTIONS}
    for (direction, verdict), count in counts.items():
        if count or verdict == "forwarded":
            packets[direction][verdict] = count
    return packets
