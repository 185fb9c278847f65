"""The rules for each driver, as tables of a device's facts."""

import asyncio
from ipaddress import IPv4Address

import pytest

from apnactl.doctor import ports
from apnactl.doctor.findings import Findings
from apnactl.isp.config import AsConfig
from apnactl.linux import ethtool
from apnactl.linux.devices import Device, all_devices
from apnactl.linux.ethtool import Channels, Features
from apnactl.router.interfaces import drivers
from apnactl.router.interfaces.drivers import Nic
from apnactl.router.interfaces.features import Feature
from apnactl.router.interfaces.ports import resolve
from tests.support.namespaces import empty_namespace, ip

FILTERS, REDIRECTS, SENDS = Feature(1), Feature(3), Feature(7)
STRIDING = frozenset({"rx_striding_rq"})


def nic(driver, queues=8, most=8, on=(), **facts):
    offloads = Features(frozenset(on), frozenset(on))
    channels = Channels(max_combined=most, combined=queues)
    return Nic("eth0", driver, **{"cpus": 8, "channels": channels, "offloads": offloads} | facts)


GVE = nic("gve", channels=Channels(max_rx=8, max_tx=8, rx=8, tx=8))


@pytest.mark.parametrize(
    ("facts", "generic", "by_linux"),
    [
        (nic("mlx5_core"), None, None),
        (nic("mlx5_core", 4), None, "`ethtool -L eth0 combined 8`"),
        (nic("i40e", 7, xdp=SENDS, is_attached=True), None, "`ethtool -L eth0 combined 8`"),
        (nic("i40e", 64, 64, cpus=96), None, "nr_cpus=64"),
        (nic("ice", 4), None, None),
        (nic("mlx4_en"), None, "cannot send"),
        (nic("mlx4_en", xdp=REDIRECTS), None, "cannot send"),
        (nic("ixgbevf"), "cannot redirect", "cannot send"),
        (nic("ixgbevf", xdp=FILTERS), "cannot redirect", "cannot send"),
        (nic("ixgbevf", xdp=SENDS), None, None),  # a later kernel's word outranks the table
        (nic("other", xdp=REDIRECTS), None, None),
        (nic("other", xdp=REDIRECTS, is_attached=True), None, "cannot send"),
        (nic("ena", xdp=Feature(0)), None, None),  # it will give its own reason
        (nic("mlx5_core", mtu=3498, private_flags=STRIDING), None, None),
        (nic("mlx5_core", mtu=3499, private_flags=STRIDING), "rx_striding_rq off", None),
        (nic("mlx5_core", mtu=9000), None, None),
    ],
)
def test_what_would_fail_silently_takes_a_slower_way(facts, generic, by_linux):
    for found, expected in zip(drivers.limits(facts), (generic, by_linux), strict=True):
        assert expected in found if expected else found is None


@pytest.mark.parametrize(
    ("facts", "commands"),
    [
        (nic("hv_netvsc", on=["rx-lro"]), "ethtool -K eth0 rx-lro off"),
        (nic("mlx5_core", on=["rx-gro-hw"]), "ethtool -K eth0 rx-gro-hw off"),
        (nic("ena"), "ethtool -L eth0 combined 4"),
        (nic("ena", mtu=9001), "ethtool -L eth0 combined 4; ip link set eth0 mtu 1500"),
        (GVE, "ethtool -L eth0 rx 4 tx 4"),
        (nic("virtio_net", mtu=9000), "ip link set eth0 mtu 1500"),
        (nic("virtio_net", mtu=9000, xdp=SENDS | Feature.MULTI_BUFFER), None),
        (nic("e1000", mtu=9000, on=["rx-lro"]), None),
    ],
)
def test_a_drivers_refusal_gets_its_remedy(facts, commands):
    remedy = f": run `{commands}; apnactl router reload`" if commands else ""
    assert drivers.with_remedies("its words", facts) == "its words" + remedy


UNHASHED = {"hashed_without_ports": ("udp4", "udp6")}


@pytest.mark.parametrize(
    ("facts", "changes"),
    [
        (nic("ixgbe", **UNHASHED), ["udp4", "udp6"]),
        (nic("igb", 1, **UNHASHED), []),
        (nic("bnxt_en", **UNHASHED), []),
        (nic("hv_netvsc", on=["rx-lro"]), [["rx-lro"]]),
        (nic("mlx5_core", 4, mtu=9000, private_flags=STRIDING), ["rx_striding_rq"]),
        (nic("ena", mtu=9001), []),
    ],
)
def test_the_daemon_changes_only_what_is_safe(monkeypatch, facts, changes):
    async def examine(_):
        return facts

    made = []
    monkeypatch.setattr(drivers, "examine", examine)
    for setter in ("hash_with_ports", "set_features", "clear_private_flag"):
        monkeypatch.setattr(ethtool, setter, lambda _, what, **__: made.append(what))
    asyncio.run(drivers.prepare(Device(2, "eth0")))
    assert made == changes


@pytest.mark.parametrize(
    ("facts", "program", "hashed_to", "commands"),
    [
        (nic("ice"), 1, 8, []),
        (nic("ice", 2, 64), 1, 2, ["ethtool -L eth0 combined 8"]),
        (nic("igc", 4, 4), 1, 4, []),
        (nic("ena", 4), 1, 4, []),
        (nic("ena", 2), 1, 2, ["ethtool -L eth0 combined 4"]),
        (nic("ena"), None, 8, ["ethtool -L eth0 combined 4"]),
        (nic("ice"), 1, 2, ["ethtool -X eth0 default"]),
        (nic("igb", **UNHASHED), None, 8, []),  # the daemon will see to it
        (
            nic("igb", **UNHASHED),
            1,
            8,
            [f"ethtool -N eth0 rx-flow-hash udp{it} sdfn" for it in (4, 6)],
        ),
        (nic("ice", on=["rx-vlan-hw-parse"]), 1, 8, ["ethtool -K eth0 rx-vlan-hw-parse off"]),
    ],
)
def test_doctor_gives_the_command_for_each_fault(facts, program, hashed_to, commands):
    found = Findings()
    ports.check_device(found, facts, Device(2, "eth0", program_id=program), hashed_to, "udp")
    assert [it.remedy for it in found] == [f"Run `{it}`" for it in commands]


def test_doctor_warns_of_plain_gre_only_where_there_are_queues_to_spread_over():
    found = Findings()
    for facts in (nic("mlx5_core"), nic("e1000", 1, 1)):
        ports.check_device(found, facts, Device(2, "eth0"), 0, "gre")
    assert [it.remedy for it in found] == ['Set `encapsulation = "udp"` in the configuration']


def test_doctor_tells_a_slow_ways_cause_from_its_remedy():
    reason = drivers.with_remedies("no space for XDP queues", nic("ena"))
    bridged = {"mode": "native", "sends_by": "linux", "reason": "it is a bridge"}
    rows = [
        {"device": "eth0", "mode": "generic", "sends_by": "linux", "reason": reason},
        {"device": "eth1", "mode": "native", "sends_by": "xdp", "reason": None},
        {"device": "eth2"} | bridged,
        {"device": "eth3"} | bridged,
    ]
    ports.check_speed(found := Findings(), "port br0", rows)
    generic, relayed = found
    assert generic.detail.startswith("eth0 is in generic mode")
    assert generic.detail.endswith("no space for XDP queues")
    assert generic.remedy == "Run `ethtool -L eth0 combined 4; apnactl router reload`"
    assert relayed.detail.startswith("Linux sends for it")


@pytest.mark.system
def test_doctor_follows_a_pattern_through_a_bridge_to_its_devices(tmp_path):
    config = AsConfig(
        aid=IPv4Address("203.0.113.1"),
        asn=64496,
        inside=("br*",),
        outside=("uplink",),
        inside_address=IPv4Address("198.51.100.1"),
        run_dir=tmp_path,
    )

    async def check():
        await ports.check(found, config, resolve(config.router_plan, await all_devices()))

    with empty_namespace():
        ip(
            "link add name br0 type bridge",
            "tuntap add name tap0 mode tap",
            "link set tap0 master br0",
            "link add name uplink up type veth peer name far",
            "link set far up",
        )
        found = Findings()
        asyncio.run(check())
    by_check = {it.check: it for it in found}
    assert "only Linux knows which member of br0" in by_check["port br*"].detail
    assert by_check["device tap0"][1:3] == ("ok", "tun, with one queue, and nothing to correct")
    assert "device uplink" not in by_check
