"""Drivers' settings, as read and changed on real devices."""

import errno
import socket

import pytest

from apnactl.linux import ethtool, links
from tests.support.namespaces import empty_namespace, ip

pytestmark = pytest.mark.system


@pytest.fixture(autouse=True)
def _devices():
    with empty_namespace():
        ip(
            "link add name near numrxqueues 4 numtxqueues 3 type veth peer name far",
            "tuntap add name tap mode tap",
        )
        yield


def test_a_devices_driver_and_queues_are_read():
    assert [ethtool.driver(it) for it in ("near", "tap")] == ["veth", "tun"]
    assert ethtool.channels("near") == ethtool.Channels(max_rx=4, max_tx=3, rx=4, tx=3)


def test_features_are_changed_one_by_one_and_a_fixed_one_stays():
    before = ethtool.features("near")
    assert ethtool.GRO in before.changeable - before.active
    assert ethtool.LRO not in before.changeable
    ethtool.set_features("near", [ethtool.GRO, ethtool.LRO], on=True)
    assert ethtool.features("near").active ^ before.active == {ethtool.GRO}
    assert ethtool.keep_vlan_tags("near")
    assert before.active - ethtool.features("near").active == ethtool.VLAN_STRIPPING


def test_a_drivers_own_statistics_have_their_names():
    found = ethtool.statistics("near")
    assert found["peer_ifindex"] == links.index_of("far")
    assert found["rx_queue_3_xdp_drops"] == 0


@pytest.mark.parametrize("device", ["tap", "lo"])
def test_what_a_driver_lacks_reads_as_empty_and_cannot_be_set(device):
    assert ethtool.private_flags(device) == set()
    assert ethtool.hashed_without_ports(device) == ()
    assert (ethtool.queues_hashed_to(device), ethtool.statistics(device)) == (0, {})
    with pytest.raises(OSError, match="not supported"):
        ethtool.hash_with_ports(device, "udp4")


def test_a_device_that_is_gone_is_an_error():
    assert "gone" not in dict(socket.if_nameindex()).values()
    with pytest.raises(OSError, match=f"Errno {errno.ENODEV}"):
        ethtool.driver("gone")
