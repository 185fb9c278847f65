"""What counts as a port's loss, for each driver's way of counting."""

from collections import Counter

import pytest

from apnactl.router.interfaces.port_drops import Sample


def sample(driver, link=(), before=(), after=()):
    return Sample.of(driver, Counter(dict(link)), dict(before), dict(after))


@pytest.mark.parametrize(
    ("driver", "link", "own", "lost"),
    [
        ("mlx5_core", {"rx_missed_errors": 7}, {}, 7),
        ("igb", {"rx_missed_errors": 7, "rx_fifo_errors": 9}, {}, 9),
        ("ixgbe", {"rx_missed_errors": 1}, {"rx_no_dma_resources": 7, "rx_packets": 50}, 8),
        ("sfc", {"rx_dropped": 7, "tx_dropped": 2}, {}, 9),
        ("virtio_net", {"rx_dropped": 7, "tx_dropped": 2}, {}, 2),
        ("ena", {"rx_dropped": 7}, {"queue_0_rx_xdp_drop": 3, "queue_1_rx_xdp_drop": 4}, 0),
        ("ena", {"rx_dropped": 9}, {"queue_0_rx_xdp_drop": 3, "queue_0_rx_cnt": 50}, 6),
    ],
)
def test_a_full_ring_counts_and_what_xdp_drops_does_not(driver, link, own, lost):
    assert sample(driver, link, own, own).since(sample(driver)) == lost


def ena(dropped, before, after):
    name = "queue_0_rx_xdp_drop"
    return sample("ena", {"rx_dropped": dropped}, {name: before}, {name: after})


def test_forgeries_that_go_on_while_the_counts_are_read_do_not_count():
    assert ena(2090, 2000, 2100).since(ena(1010, 1000, 1100)) == 0


def test_old_forgeries_hide_no_overload_from_a_driver_that_never_counted_them():
    assert ena(7, 5000, 5000).since(ena(0, 5000, 5000)) == 7


def test_a_driver_that_starts_its_counts_anew_takes_nothing_away():
    assert sample("ice").since(sample("ice", {"rx_dropped": 7, "tx_dropped": 2})) == 0
