"""Writes the Grafana dashboards in `grafana/`. Run it after any change here."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models

from dashboards.panels import (
    DAY,
    SOURCE,
    Panel,
    figure,
    graph,
    percentiles,
    rate,
    series,
    time_left,
)

DIRECTORY = Path(__file__).parent / "grafana"

_FORWARDED, _DROPPED = 'verdict="forwarded"', 'verdict!="forwarded"'


def _overview() -> list[Panel]:
    return [
        figure(
            "Daemons up",
            "1 if the daemon answered the last scrape. A router forwards without its daemon.",
            "none",
            series("up", 'job="apna"'),
            ("red", 1, "green"),
        ),
        figure(
            "Problems",
            "How many problems `as status` or `host status` lists.",
            "none",
            series("apna_problems"),
            ("green", 1, "red"),
        ),
        figure(
            "Fullest table",
            "The share in use of the router's fullest table.",
            "percentunit",
            f"max by (instance) ({_table_fill()})",
            ("green", 0.8, "red"),
        ),
        figure(
            "Keys rotate in",
            "Below zero, a rotation is overdue, and `as status` says why.",
            "s",
            time_left("apna_key_rotation_due_timestamp_seconds"),
            ("red", 0, "green"),
            "{{key}}",
        ),
        figure(
            "Descriptors end in",
            "The AS's own, and its peers'. No packet crosses between two ASes without both.",
            "s",
            time_left("apna_descriptor_expiry_timestamp_seconds"),
            ("red", 14 * DAY, "green"),
            "{{whose}}",
        ),
        figure(
            "Leases end in",
            "A host renews its lease at half-life, and is cut off when it ends.",
            "s",
            time_left("apna_host_lease_expiry_timestamp_seconds"),
            ("red", 3600, "green"),
        ),
        graph(
            "Router packets",
            "APNA packets in both directions. The data plane dashboard has the reasons for drops.",
            "pps",
            {
                "forwarded": rate("apna_router_packets_total", _FORWARDED),
                "dropped": rate("apna_router_packets_total", _DROPPED),
            },
        ),
        graph(
            "Issuance and shutoffs",
            "EphIDs that the AS issued, and shutoffs that it carried out.",
            "ops",
            {"issued": rate("apna_ephids_issued_total"), "shut off": rate("apna_shutoffs_total")},
        ),
        graph(
            "Host packets",
            "APNA packets at hosts and gateways, by what became of them.",
            "pps",
            {"{{outcome}}": rate("apna_host_packets_total", by="outcome")},
        ),
        graph(
            "Host drops",
            "Packets that hosts and gateways dropped. docs/host.md explains each reason.",
            "pps",
            {"{{direction}} {{reason}}": rate("apna_host_drops_total", by="direction, reason")},
        ),
        graph(
            "Host failures",
            "`host status` lists the latest, with their causes.",
            "ops",
            {"": rate("apna_host_failures_total")},
        ),
        graph(
            "Host flows",
            "Flows in each host's table. Past `max_flows`, new ones are refused.",
            "short",
            {"": series("apna_host_flows")},
        ),
        graph(
            "Spare EphIDs",
            "EphIDs that a host has fetched ahead. With none, a new flow waits for its AS.",
            "short",
            {"": series("apna_host_spare_ephids")},
        ),
    ]


def _table_fill() -> str:
    return f"{series('apna_router_table_entries')} / {series('apna_router_table_capacity')}"


def _data_plane() -> list[Panel]:
    packets = "apna_router_packets_total"
    octets = rate("apna_router_bytes_total", _FORWARDED, by="direction")
    drops = rate(packets, _DROPPED, by="direction, verdict")
    return [
        graph(
            "Packets forwarded",
            "Packets that passed every check. Those between two hosts of one AS count as egress.",
            "pps",
            {"{{direction}}": rate(packets, _FORWARDED, by="direction")},
        ),
        graph(
            "Traffic forwarded",
            "The frames of those packets, with their headers.",
            "bps",
            {"{{direction}}": f"8 * {octets}"},
        ),
        graph(
            "Drops by reason",
            "Only reasons that occur are shown. docs/as.md explains each.",
            "pps",
            {"{{direction}} {{verdict}}": f"{drops} > 0"},
        ),
        graph(
            "Share dropped",
            "Dropped packets as a share of all APNA packets.",
            "percentunit",
            {"": f"{rate(packets, _DROPPED)} / {rate(packets)}"},
        ),
        graph(
            "Frames lost by the ports",
            "Frames of any kind that the drivers dropped, such as for want of room in a ring.",
            "pps",
            {"{{side}}": rate("apna_router_port_drops_total", by="side")},
        ),
        graph(
            "Table fill",
            "Entries as a share of each size under `tables` in the configuration.",
            "percentunit",
            {"{{table}}": _table_fill()},
        ),
        graph(
            "Peers",
            "The trusted ASes, by what proves their keys.",
            "short",
            {"{{proof}}": series("apna_peers")},
        ),
        graph(
            "Look-ups of other ASes",
            "With in_grace, a peer's proof could not be checked, and its trust is running out.",
            "ops",
            {"{{outcome}}": rate("apna_discovery_lookups_total", by="outcome")},
        ),
        graph(
            "Obstacles to being found",
            "The `warnings` of `as status`, such as a failed update of the reverse zone.",
            "short",
            {"": series("apna_discovery_warnings")},
        ),
        graph(
            "Routers in service",
            "1 while a router passes its forwarding check. `router health` says why it does not.",
            "short",
            {"": series("apna_router_can_forward")},
        ),
        graph(
            "Detours",
            "1 while a router has no way out, and sends by way of another router of its AS.",
            "short",
            {"": series("apna_router_detouring")},
        ),
        graph(
            "Follower lag",
            "How far the router's tables are behind the store.",
            "s",
            {"": series("apna_router_follower_lag_seconds")},
        ),
        graph(
            "Records not in force",
            "Records for which a table has no room. This should be zero.",
            "short",
            {"": series("apna_router_unplaced_records")},
        ),
    ]


def _restraints() -> list[Panel]:
    refused = 'direction="egress"', 'verdict=~"blocked_call|rate_limited"'
    asked = rate("apna_host_shutoff_requests_total", by="trigger, outcome")
    return [
        graph(
            "Lasting blocks",
            "Those that an AS holds against its subscribers, and those that refuse a host's calls.",
            "short",
            {
                "running": series("apna_router_blocks"),
                "without room": series("apna_router_unplaced_blocks"),
                "against this host": series("apna_host_blocks"),
            },
        ),
        graph(
            "Hosts with a limit",
            "All whose rate is limited, and those among them that are slowed for their strikes.",
            "short",
            {
                "limited": series("apna_router_limited_hosts"),
                "slowed": series("apna_router_slowed_hosts"),
            },
        ),
        graph(
            "Packets stopped by blocks and limits",
            "Calls that a lasting block refused, and packets beyond their sender's rate.",
            "pps",
            {"{{verdict}}": rate("apna_router_packets_total", *refused, by="verdict")},
        ),
        graph(
            "Shutoffs that a server asked for",
            "By `host shutoff`, which fail2ban also runs, or by a rule of `auto_shutoff`.",
            "ops",
            {"{{trigger}} {{outcome}}": asked},
        ),
    ]


def _accountability() -> list[Panel]:
    stopped = rate("apna_router_packets_total", 'verdict=~"revoked|blocked_pair"', by="verdict")
    return [
        graph(
            "EphIDs issued",
            "A host takes one for each flow unless it is configured otherwise.",
            "ops",
            {"": rate("apna_ephids_issued_total")},
        ),
        graph(
            "Shutoffs",
            "A sender's EphID is revoked. A server's is blocked only towards the one who asked.",
            "ops",
            {"{{effect}}": rate("apna_shutoffs_total", by="effect")},
        ),
        graph(
            "Packets stopped by shutoffs",
            "What the router dropped because of a revocation or a blocked pair.",
            "pps",
            {"{{verdict}}": stopped},
        ),
        graph(
            "Shutoffs in force",
            "Revoked EphIDs and blocked pairs in the router's tables.",
            "short",
            {
                "{{table}}": series(
                    "apna_router_table_entries", 'table=~"revocations|blocked_pairs"'
                )
            },
        ),
        *_restraints(),
        graph(
            "Sanctions",
            "Strikes, blocks that began, HIDs that were replaced, hosts slowed, and reports.",
            "ops",
            {"{{step}}": rate("apna_sanctions_total", by="step")},
        ),
        graph(
            "Reports waiting",
            "What `as reports` lists for an operator to judge.",
            "short",
            {"": series("apna_reports")},
        ),
        graph(
            "Answers",
            "Of the registry (rs), the management service (ms) and the accountability agent (aa).",
            "reqps",
            {
                "{{service}} {{status}}": (
                    f"{rate('apna_service_requests_total', by='service, status')} > 0"
                )
            },
        ),
        graph(
            "Time to answer",
            "Issuance is under ms, and shutoff under aa. An idle service leaves a gap.",
            "s",
            percentiles("apna_service_request_seconds", "service"),
        ),
        graph(
            "Packets with no answer",
            "Packets for a service that were malformed, not authentic or over a rate limit.",
            "pps",
            {"": rate("apna_service_dropped_packets_total")},
        ),
        graph(
            "Time to commit",
            "Each commit is synced to disk, and a shutoff waits for its own.",
            "s",
            percentiles("apna_store_commit_seconds"),
        ),
        graph(
            "Store size",
            "The audit log is never pruned, so this grows slowly.",
            "bytes",
            {"": series("apna_store_size_bytes")},
        ),
        graph(
            "Store errors",
            "The daemon's log has the cause of each.",
            "ops",
            {"": rate("apna_store_errors_total")},
        ),
    ]


def _dashboard(name: str, description: str, instances_of: str, panels: list[Panel]) -> str:
    instance = (
        dashboard.QueryVariable("instance")
        .label("Instance")
        .datasource(SOURCE)
        .query(f"label_values({instances_of}, instance)")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(models.VariableOption(text="All", value="$__all"))
    )
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    others = dashboard.DashboardLink("APNA").type(models.DashboardLinkType.DASHBOARDS)
    board = (
        dashboard.Dashboard(f"APNA {name.replace('-', ' ')}")
        .uid(f"apna-{name}")
        .description(description)
        .tags(["apna"])
        .time("now-30m", "now")
        .refresh("30s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["apna"]).keep_time(True).include_vars(True))
        .with_variable(source)
        .with_variable(instance)
    )
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number).datasource(SOURCE))
    return json.dumps(board.build(), cls=JSONEncoder, indent=2, sort_keys=True) + "\n"


def generated() -> dict[str, str]:
    """Returns each dashboard's text, by the name of its file."""
    routers = "apna_router_unplaced_records"
    boards = (
        ("overview", "Whether every AS and host is well.", 'up{job="apna"}', _overview()),
        ("data-plane", "What the routers forward and drop.", routers, _data_plane()),
        ("accountability", "Issuance, shutoffs and the store.", routers, _accountability()),
    )
    return {f"{board[0]}.json": _dashboard(*board) for board in boards}


if __name__ == "__main__":
    for name, text in generated().items():
        (DIRECTORY / name).write_text(text)
