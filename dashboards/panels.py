"""The queries and kinds of panel of which the dashboards are made."""

from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

Panel = stat.Panel | timeseries.Panel

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
DAY = 86400


def series(metric: str, *matchers: str) -> str:
    return metric + "{" + ", ".join(['instance=~"$instance"', *matchers]) + "}"


def rate(metric: str, *matchers: str, by: str = "") -> str:
    labels = f"instance, {by}" if by else "instance"
    return f"sum by ({labels}) (rate({series(metric, *matchers)}[$__rate_interval]))"


def time_left(metric: str) -> str:
    return f"{series(metric)} - time()"


def percentiles(histogram: str, by: str = "") -> dict[str, str]:
    buckets = rate(f"{histogram}_bucket", by=f"{by}, le" if by else "le")
    legend = "{{" + by + "}} " if by else ""
    return {f"{legend}p{it}": f"histogram_quantile({it / 100}, {buckets})" for it in (50, 99)}


def _query(number: int, legend: str, expression: str) -> prometheus.Dataquery:
    return (
        prometheus.Dataquery()
        .ref_id(ascii_uppercase[number])
        .datasource(SOURCE)
        .expr(expression)
        .legend_format(f"{{{{instance}}}} {legend}".strip())
    )


def graph(title: str, description: str, unit: str, queries: dict[str, str]) -> Panel:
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


def figure(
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
