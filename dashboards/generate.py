"""Writes the Grafana dashboards in `grafana/`. Run it after any change here."""

import json
from pathlib import Path
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

DIRECTORY = Path(__file__).parent / "grafana"

Panel = stat.Panel | timeseries.Panel

_SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
_FORWARDED, _DROPPED = 'verdict="forwarded"', 'verdict!="forwarded"'
_DAY = 86400


def _series(metric: str, *matchers: str) -> str:
    return metric + "{" + ", ".join(['instance=~"$instance"', *matchers]) + "}"


def _rate(metric: str, *matchers: str, by: str = "") -> str:
    labels = f"instance, {by}" if by else "instance"
    return f"sum by ({labels}) (rate({_series(metric, *matchers)}[$__rate_interval]))"


def _time_left(metric: str) -> str:
    return f"{_series(metric)} - time()"


def _percentiles(histogram: str, by: str = "") -> dict[str, str]:
    buckets = _rate(f"{histogram}_bucket", by=f"{by}, le" if by else "le")
    legend = "{{" + by + "}} " if by else ""
    return {f"{legend}p{it}": f"histogram_quantile({it / 100}, {buckets})" for it in (50, 99)}


def _query(number: int, legend: str, expression: str) -> prometheus.Dataquery:
    return (
        prometheus.Dataquery()
        .ref_id(ascii_uppercase[number])
        .datasource(_SOURCE)
        .expr(expression)
        .legend_format(f"{{{{instance}}}} {legend}".strip())
    )


def _graph(title: str, description: str, unit: str, queries: dict[str, str]) -> Panel:
    """Returns a graph of queries, keyed by the legend that follows the instance's name."""
    legend = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(styles.LegendDisplayMode.LIST)
        .placement(styles.LegendPlacement.BOTTOM)
    )
    panel = timeseries.Panel().title(title).description(description).unit(unit)
    for number, query in enumerate(queries.items()):
        panel.with_target(_query(number, *query).range())
    return panel.min(0).fill_opacity(10).legend(legend).span(12).height(8)


def _figure(
    title: str,
    description: str,
    unit: str,
    expression: str,
    colours: tuple[str, float, str],
    legend: str = "",
) -> Panel:
    """Returns a panel with one number, in one colour below a value and another from there on."""
    below, value, above = colours
    steps = [models.Threshold(None, below), models.Threshold(value, above)]
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .with_target(_query(0, legend, expression).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        .graph_mode(styles.BigValueGraphMode.NONE)
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
        .span(8)
        .height(5)
    )


def _overview() -> list[Panel]:
    return [
        _figure(
            "Daemons up",
            "1 if the daemon answered the last scrape. A router forwards without its daemon.",
            "none",
            _series("up", 'job="apna"'),
            ("red", 1, "green"),
        ),
        _figure(
            "Problems",
            "How many problems `as status` or `host status` lists.",
            "none",
            _series("apna_problems"),
            ("green", 1, "red"),
        ),
        _figure(
            "Fullest table",
            "The share in use of the router's fullest table.",
            "percentunit",
            f"max by (instance) ({_table_fill()})",
            ("green", 0.8, "red"),
        ),
        _figure(
            "Keys rotate in",
            "Below zero, a rotation is overdue, and `as status` says why.",
            "s",
            _time_left("apna_key_rotation_due_timestamp_seconds"),
            ("red", 0, "green"),
            "{{key}}",
        ),
        _figure(
            "Descriptors end in",
            "The AS's own, and its peers'. No packet crosses between two ASes without both.",
            "s",
            _time_left("apna_descriptor_expiry_timestamp_seconds"),
            ("red", 14 * _DAY, "green"),
            "{{whose}}",
        ),
        _figure(
            "Leases end in",
            "A host renews its lease at half-life, and is cut off when it ends.",
            "s",
            _time_left("apna_host_lease_expiry_timestamp_seconds"),
            ("red", 3600, "green"),
        ),
        _graph(
            "Router packets",
            "APNA packets in both directions. The data plane dashboard has the reasons for drops.",
            "pps",
            {
                "forwarded": _rate("apna_router_packets_total", _FORWARDED),
                "dropped": _rate("apna_router_packets_total", _DROPPED),
            },
        ),
        _graph(
            "Issuance and shutoffs",
            "EphIDs that the AS issued, and shutoffs that it carried out.",
            "ops",
            {"issued": _rate("apna_ephids_issued_total"), "shut off": _rate("apna_shutoffs_total")},
        ),
        _graph(
            "Host packets",
            "APNA packets at hosts and gateways, by what became of them.",
            "pps",
            {"{{outcome}}": _rate("apna_host_packets_total", by="outcome")},
        ),
        _graph(
            "Host drops",
            "Packets that hosts and gateways dropped. docs/host.md explains each reason.",
            "pps",
            {"{{direction}} {{reason}}": _rate("apna_host_drops_total", by="direction, reason")},
        ),
        _graph(
            "Host failures",
            "`host status` lists the latest, with their causes.",
            "ops",
            {"": _rate("apna_host_failures_total")},
        ),
        _graph(
            "Host flows",
            "Flows in each host's table. Past `max_flows`, new ones are refused.",
            "short",
            {"": _series("apna_host_flows")},
        ),
        _graph(
            "Spare EphIDs",
            "EphIDs that a host has fetched ahead. With none, a new flow waits for its AS.",
            "short",
            {"": _series("apna_host_spare_ephids")},
        ),
    ]


def _table_fill() -> str:
    return f"{_series('apna_router_table_entries')} / {_series('apna_router_table_capacity')}"


def _data_plane() -> list[Panel]:
    packets = "apna_router_packets_total"
    octets = _rate("apna_router_bytes_total", _FORWARDED, by="direction")
    drops = _rate(packets, _DROPPED, by="direction, verdict")
    return [
        _graph(
            "Packets forwarded",
            "Packets that passed every check. Those between two hosts of one AS count as egress.",
            "pps",
            {"{{direction}}": _rate(packets, _FORWARDED, by="direction")},
        ),
        _graph(
            "Traffic forwarded",
            "The frames of those packets, with their headers.",
            "bps",
            {"{{direction}}": f"8 * {octets}"},
        ),
        _graph(
            "Drops by reason",
            "Only reasons that occur are shown. docs/as.md explains each.",
            "pps",
            {"{{direction}} {{verdict}}": f"{drops} > 0"},
        ),
        _graph(
            "Share dropped",
            "Dropped packets as a share of all APNA packets.",
            "percentunit",
            {"": f"{_rate(packets, _DROPPED)} / {_rate(packets)}"},
        ),
        _graph(
            "Frames lost by the ports",
            "Frames of any kind that the drivers dropped, such as for want of room in a ring.",
            "pps",
            {"{{side}}": _rate("apna_router_port_drops_total", by="side")},
        ),
        _graph(
            "Table fill",
            "Entries as a share of each size under `tables` in the configuration.",
            "percentunit",
            {"{{table}}": _table_fill()},
        ),
        _graph(
            "Peers",
            "The trusted ASes, by what proves their keys.",
            "short",
            {"{{proof}}": _series("apna_peers")},
        ),
        _graph(
            "Look-ups of other ASes",
            "With in_grace, a peer's proof could not be checked, and its trust is running out.",
            "ops",
            {"{{outcome}}": _rate("apna_discovery_lookups_total", by="outcome")},
        ),
        _graph(
            "Obstacles to being found",
            "The `warnings` of `as status`, such as a failed update of the reverse zone.",
            "short",
            {"": _series("apna_discovery_warnings")},
        ),
        _graph(
            "Routers in service",
            "1 while a router passes its forwarding check. `router health` says why it does not.",
            "short",
            {"": _series("apna_router_can_forward")},
        ),
        _graph(
            "Detours",
            "1 while a router has no way out, and sends by way of another router of its AS.",
            "short",
            {"": _series("apna_router_detouring")},
        ),
        _graph(
            "Follower lag",
            "How far the router's tables are behind the store.",
            "s",
            {"": _series("apna_router_follower_lag_seconds")},
        ),
        _graph(
            "Records not in force",
            "Records for which a table has no room. This should be zero.",
            "short",
            {"": _series("apna_router_unplaced_records")},
        ),
    ]


def _restraints() -> list[Panel]:
    refused = 'direction="egress"', 'verdict=~"blocked_call|rate_limited"'
    asked = _rate("apna_host_shutoff_requests_total", by="trigger, outcome")
    return [
        _graph(
            "Lasting blocks",
            "Those that an AS holds against its subscribers, and those that refuse a host's calls.",
            "short",
            {
                "running": _series("apna_router_blocks"),
                "without room": _series("apna_router_unplaced_blocks"),
                "against this host": _series("apna_host_blocks"),
            },
        ),
        _graph(
            "Hosts with a limit",
            "All whose rate is limited, and those among them that are slowed for their strikes.",
            "short",
            {
                "limited": _series("apna_router_limited_hosts"),
                "slowed": _series("apna_router_slowed_hosts"),
            },
        ),
        _graph(
            "Packets stopped by blocks and limits",
            "Calls that a lasting block refused, and packets beyond their sender's rate.",
            "pps",
            {"{{verdict}}": _rate("apna_router_packets_total", *refused, by="verdict")},
        ),
        _graph(
            "Shutoffs that a server asked for",
            "By `host shutoff`, which fail2ban also runs, or by a rule of `auto_shutoff`.",
            "ops",
            {"{{trigger}} {{outcome}}": asked},
        ),
    ]


def _accountability() -> list[Panel]:
    stopped = _rate("apna_router_packets_total", 'verdict=~"revoked|blocked_pair"', by="verdict")
    return [
        _graph(
            "EphIDs issued",
            "A host takes one for each flow unless it is configured otherwise.",
            "ops",
            {"": _rate("apna_ephids_issued_total")},
        ),
        _graph(
            "Shutoffs",
            "A sender's EphID is revoked. A server's is blocked only towards the one who asked.",
            "ops",
            {"{{effect}}": _rate("apna_shutoffs_total", by="effect")},
        ),
        _graph(
            "Packets stopped by shutoffs",
            "What the router dropped because of a revocation or a blocked pair.",
            "pps",
            {"{{verdict}}": stopped},
        ),
        _graph(
            "Shutoffs in force",
            "Revoked EphIDs and blocked pairs in the router's tables.",
            "short",
            {
                "{{table}}": _series(
                    "apna_router_table_entries", 'table=~"revocations|blocked_pairs"'
                )
            },
        ),
        *_restraints(),
        _graph(
            "Sanctions",
            "Strikes, blocks that began, HIDs that were replaced, hosts slowed, and reports.",
            "ops",
            {"{{step}}": _rate("apna_sanctions_total", by="step")},
        ),
        _graph(
            "Reports waiting",
            "What `as reports` lists for an operator to judge.",
            "short",
            {"": _series("apna_reports")},
        ),
        _graph(
            "Answers",
            "Of the registry (rs), the management service (ms) and the accountability agent (aa).",
            "reqps",
            {
                "{{service}} {{status}}": (
                    f"{_rate('apna_service_requests_total', by='service, status')} > 0"
                )
            },
        ),
        _graph(
            "Time to answer",
            "Issuance is under ms, and shutoff under aa. An idle service leaves a gap.",
            "s",
            _percentiles("apna_service_request_seconds", "service"),
        ),
        _graph(
            "Packets with no answer",
            "Packets for a service that were malformed, not authentic or over a rate limit.",
            "pps",
            {"": _rate("apna_service_dropped_packets_total")},
        ),
        _graph(
            "Time to commit",
            "Each commit is synced to disk, and a shutoff waits for its own.",
            "s",
            _percentiles("apna_store_commit_seconds"),
        ),
        _graph(
            "Store size",
            "The audit log is never pruned, so this grows slowly.",
            "bytes",
            {"": _series("apna_store_size_bytes")},
        ),
        _graph(
            "Store errors",
            "The daemon's log has the cause of each.",
            "ops",
            {"": _rate("apna_store_errors_total")},
        ),
    ]


def _dashboard(name: str, description: str, instances_of: str, panels: list[Panel]) -> str:
    instance = (
        dashboard.QueryVariable("instance")
        .label("Instance")
        .datasource(_SOURCE)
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
        board.with_panel(panel.id(number).datasource(_SOURCE))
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
