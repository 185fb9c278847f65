"""Half an hour is too long for the suite, which only shows that the soak would see a leak."""

import pytest

from apnactl.lab.probes import ask
from tests.faults import gauges
from tests.faults.soak import soaking, trends
from tests.support.labs import Sockets


@pytest.mark.parametrize(
    ("name", "value_at", "is_level"),
    [
        ("rows", lambda n: min(n, 170), True),
        ("rows", lambda n: 1000 + n % 25 * 40, True),
        ("rows", lambda n: 0 if 170 < n < 280 else 12, True),
        ("rows", lambda n: 0 if 170 < n < 280 else n // 10, False),
        ("rows", lambda n: n // 5, False),
        ("rows", lambda n: max(n - 300, 0), False),
        (gauges.MEMORY, lambda n: 70_000 + 5 * n, True),
        (gauges.MEMORY, lambda n: 70_000 + 6 * n, False),
        (gauges.DESCRIPTORS, lambda n: 40 + n % 3, True),
        (gauges.DESCRIPTORS, lambda n: 40 + n // 30, False),
    ],
)
def test_the_rule_tells_growth_from_a_warm_up_and_from_swings(name, value_at, is_level):
    (trend,) = trends([{("node", name): value_at(n)} for n in range(360)])
    assert trend.has_levelled_off == is_level


def test_what_piles_up_in_a_daemon_a_store_or_a_map_is_noticed():
    samples = []
    with soaking() as (lab, workload), Sockets(lab) as sockets:
        for _ in range(4):
            workload.wait_for_progress()
            for _ in range(25):
                flow = sockets.flow_of("server", sockets.udp("laptop")[1])
                ask(lab["gateway"], "revoke", ephid=flow["peer_ephid"])
            samples.append(gauges.read(lab))
    level = {(it.node, it.name): it.has_levelled_off for it in trends(samples) if it.quarters[0]}
    assert not level["router-a", "rows of revocation"]
    assert not level["router-a", "entries of revoked_ids"]
    assert not level["server", "FlowTable._by_ends"]
    assert level["router-a", "entries of peers"]
    assert {("ap", gauges.MEMORY), ("client", gauges.DESCRIPTORS)} < level.keys()
