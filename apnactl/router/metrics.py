"""The program's counters, read from the kernel at each scrape."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from apnactl.router.datapath import Datapath
from apnactl.router.follower import Follower


class RouterCollector(Collector):
    def __init__(self, datapath: Datapath, follower: Follower) -> None:
        self._datapath = datapath
        self._follower = follower

    def collect(self) -> Iterator[Metric]:
        for unit, description in (("packets", "APNA packets"), ("bytes", "Bytes of APNA frames")):
            family = CounterMetricFamily(
                f"apna_router_{unit}",
                f"{description} that were forwarded, or dropped and why.",
                labels=("direction", "verdict"),
            )
            for labels, value in self._datapath.counters(unit).items():
                family.add_metric(labels, value)
            yield family
        yield GaugeMetricFamily(
            "apna_router_unplaced_records",
            "Records that are not in force, because their table is full.",
            self._follower.backlog,
        )
