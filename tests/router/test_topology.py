"""VLANs, bonds, bridges and VRFs as tables of devices, since not every kernel can make them.

The real program gets the maps that come of those tables. Its veths `inside` and `outside` have the
routes, so they play the ports, and others play the NICs under them.
"""

import itertools
from dataclasses import replace

import pytest

from apnactl.linux.devices import BridgeVlans, Device, Tag
from apnactl.linux.links import index_of
from apnactl.router.interfaces import port_table, topology
from apnactl.router.interfaces.port_table import Abilities
from apnactl.router.layout import UNTAGGED_PORTS, Side
from benchmarks.router.testbed import FIRST_HOST, router_bed
from tests.support.namespaces import ip
from tests.support.router_network import RouterNetwork

Q, AD = 0x8100, 0x88A8
BOTH_SIDES = {"inside": Side.INSIDE, "outside": Side.OUTSIDE}
ETH0, ETH1 = Device(100, "eth0"), Device(100 + UNTAGGED_PORTS, "eth1")  # they share a slot
BOND, BRIDGE = Device(200, "bond0", "bond", bond_mode=(4, 1)), Device(201, "br0", "bridge")
RED, BLUE = Device(210, "red", "vrf"), Device(211, "blue", "vrf")
_indexes = itertools.count(1000)


def vlan(lower, number, name=None, ethertype=Q, **fields):
    name, tag = name or f"{lower.name}.{number}", Tag(ethertype, number)
    return Device(next(_indexes), name, "vlan", lower=lower.ifindex, tag=tag)._replace(**fields)


def within(master, *members, **fields):
    return [it._replace(master=master.ifindex, **fields) for it in members]


def resolved(wanted, *devices):
    return topology.resolve(wanted, {it.ifindex: it for it in devices})


def sides(found):
    return {port.device.name: port.side for port in found.ports}


def paths(port):
    return {(it.nic.name, *(tag.id for tag in it.tags)) for it in port.paths if not it.is_blocked}


def test_a_name_outranks_a_pattern_and_patterns_of_both_sides_give_no_role():
    devices = ETH1, *(vlan(ETH1, number) for number in (5, 100, 200))
    wanted = {"eth1.*": Side.INSIDE, "eth1.100": Side.OUTSIDE, "eth?.2*": Side.OUTSIDE}
    found = resolved(wanted, *devices)
    assert sides(found) == {"eth1.5": Side.INSIDE, "eth1.100": Side.OUTSIDE}
    assert found.errors == [
        "eth1.200 can be no port, because it matches patterns of both sides, eth1.* and eth?.2*: "
        "name it in one"
    ]
    assert [it.name for it in devices if it.name in topology.InsideNames(wanted)] == ["eth1.5"]


def test_a_pattern_passes_over_what_can_be_no_port_and_a_name_does_not():
    devices = BOND, *within(BOND, ETH0), Device(1, "lo", is_ethernet=False), RED
    found = resolved({"*": Side.INSIDE}, *devices)
    assert (list(sides(found)), found.errors) == (["bond0"], [])
    found = resolved(dict.fromkeys(("eth0", "lo", "red"), Side.INSIDE), *devices)
    assert (found.ports, len(found.errors)) == ([], 3)


def test_each_side_has_one_vrf():
    devices = RED, BLUE, *within(RED, vlan(ETH0, 1), vlan(ETH0, 2)), *within(BLUE, ETH1), ETH0
    found = resolved({"eth0.*": Side.INSIDE, "eth1": Side.OUTSIDE}, *devices)
    assert (found.vrf_of(Side.INSIDE), found.vrf_of(Side.OUTSIDE), found.errors) == (RED, BLUE, [])
    (error,) = resolved({"eth0.1": Side.INSIDE, "eth1": Side.BOTH}, *devices).errors
    assert "not in the VRF of eth1" in error


def test_a_bridge_with_vlan_filtering_takes_what_its_members_are_set_to():
    bridge = BRIDGE._replace(filtered_ethertype=Q, bridge_vlans=BridgeVlans({1, 7}, 1))
    trunk = ETH0._replace(bridge_vlans=BridgeVlans({1, 7, 9}, 1))
    access = ETH1._replace(bridge_vlans=BridgeVlans({7}, 7))
    devices = bridge, *within(bridge, trunk, access), vlan(bridge, 7), vlan(bridge, 9)
    own, seven, nine = resolved({"br0*": Side.INSIDE}, *devices).ports
    assert paths(own) == {("eth0",), ("eth0", 1)}
    assert paths(seven) == {("eth0", 7), ("eth1", 7), ("eth1",)}
    assert paths(nine) == set()


def test_beyond_two_tags_the_program_runs_on_the_port_itself():
    stack = [*itertools.accumulate((1, 2, 3), vlan, initial=ETH0)]
    (port,) = resolved({"eth0.1.2.3": Side.INSIDE}, *stack).ports
    assert (paths(port), port.sent_tags) == ({("eth0.1.2.3",)}, ())


@pytest.fixture(scope="module")
def w():
    with router_bed() as bed:
        for nic in (ETH0, ETH1):
            ip(f"link add {nic.name} index {nic.ifindex} type veth")
        yield RouterNetwork(bed)


def port(name, device):
    """Puts one of the veths that have routes in the place of a device."""
    return device._replace(name=name, ifindex=index_of(name))


def plain(name):
    return Device(index_of(name), name)


def lay_out(w, devices, abilities=None, wanted=BOTH_SIDES):
    found = resolved(wanted, *devices)
    nics = dict.fromkeys(found.nics, Abilities()) | (abilities or {})
    confused = port_table.confusions(found.ports, nics, {it.ifindex: it for it in devices})
    w.router.ports._table.write(
        port_table.ways_in(found.ports, nics, confused),
        {it.device.ifindex: port_table.way_out(it, nics, index_of("lo")) for it in found.ports},
    )
    w.now += 1  # so that no next hop is cached
    return confused


def with_tags(frame, tags):
    return (
        frame[:12] + b"".join(kind.to_bytes(2) + it.to_bytes(2) for kind, it in tags) + frame[12:]
    )


def by(case, device, tags=(), sent_tags=(), relayed_to=None):
    output = with_tags(case.output, sent_tags)
    if relayed_to:
        output = index_of(relayed_to).to_bytes(12, "little") + b"\x88\xb6" + output
    return replace(case, device=device, frame=with_tags(case.frame, tags), output=output)


OUTER = vlan(ETH1, 30, ethertype=AD)
# The devices, and for inside and outside: by which NICs and with which tags frames come and go.
LAYOUTS = {
    "two VLANs of one NIC": (
        lambda: [ETH0, port("inside", vlan(ETH0, 10)), port("outside", vlan(ETH0, 20))],
        (["eth0"], [(Q, 10)]),
        (["eth0"], [(Q, 20)]),
    ),
    "a VLAN of the other side's NIC": (
        lambda: [plain("outside"), port("inside", vlan(plain("outside"), 10))],
        (["outside"], [(Q, 10)]),
        (["outside"], []),
    ),
    "QinQ": (
        lambda: [
            ETH0,
            ETH1,
            OUTER,
            port("inside", vlan(OUTER, 10)),
            port("outside", vlan(ETH0, 10)),
        ],
        (["eth1"], [(AD, 30), (Q, 10)]),
        (["eth0"], [(Q, 10)]),
    ),
    "VLANs on a bond": (
        lambda: [
            BOND,
            *within(BOND, ETH0, ETH1),
            port("inside", vlan(BOND, 10)),
            port("outside", vlan(BOND, 4094)),
        ],
        (["eth0", "eth1"], [(Q, 10)]),
        (["eth0", "eth1"], [(Q, 4094)]),
    ),
    "a bond, and a NIC with its slot": (
        lambda: [
            bond := port("inside", BOND),
            *within(bond, ETH0),
            other := port("outside", BOND),
            *within(other, ETH1),
        ],
        (["eth0"], []),
        (["eth1"], []),
    ),
}
TAGS = [(kind, number) for kind in (Q, AD) for number in (0, 0xE000, 10, 0xA00A, 20, 30, 4094)]
STACKS = [(), *zip(TAGS), *itertools.product(TAGS[2:], TAGS[1:]), ((AD, 30), (Q, 0), (Q, 10))]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_frame_has_a_role_only_with_the_device_and_the_tags_of_a_port(w, name):
    devices, inside, outside = LAYOUTS[name]
    lay_out(w, devices())
    host = w.station()
    for device, tags in itertools.product(("eth0", "eth1", "outside"), STACKS):
        vlans = [(kind, number % 4096) for kind, number in tags if number % 4096]
        is_inside, is_outside = (device in nics and vlans == own for nics, own in (inside, outside))
        stray = "vlan_tagged" if vlans else "pass"
        if not is_outside:  # there it is counted as ingress
            from_host = by(w.egress(host), device, tags, outside[1])
            assert w.verdict(from_host) == ("forwarded" if is_inside else stray), (device, tags)
        from_peer = by(w.ingress(host), device, tags, inside[1])
        expected = "forwarded" if is_outside else "pass" if is_inside else stray
        assert w.verdict(from_peer) == expected, (device, tags)


def test_a_tag_skips_no_check(w):
    lay_out(w, LAYOUTS["two VLANs of one NIC"][0]())
    inside, outside = ("eth0", [(Q, 10)]), ("eth0", [(Q, 20)])
    assert w.verdict(by(w.egress(key=bytes(16)), *inside)) == "bad_mac"
    assert w.verdict(by(w.ingress(key=bytes(16)), *outside)) == "bad_hop_tag"
    assert w.verdict(by(w.ingress(outer={"destination": FIRST_HOST}), *outside)) == "bypass"
    assert w.verdict(replace(by(w.egress(), *outside), side=Side.OUTSIDE)) == "bypass"


@pytest.mark.parametrize(
    ("master", "limits"),
    [
        (BRIDGE, Abilities()),
        (BOND._replace(bond_mode=(6, 0)), Abilities()),
        (BOND._replace(bond_mode=(4, 5)), Abilities()),
        (BOND, Abilities(needs_generic="it is old")),
        (BOND, Abilities(needs_linux="it has few queues")),
    ],
)
def test_linux_sends_where_xdp_cannot_and_adds_the_tags(w, master, limits):
    devices = (
        master,
        *within(master, ETH0, ETH1),
        port("inside", vlan(master, 10)),
        plain("outside"),
    )
    lay_out(w, devices, {ETH1.ifindex: limits})
    assert w.verdict(by(w.ingress(), "outside", relayed_to="inside")) == "forwarded"
    assert w.verdict(by(w.egress(), "eth1", [(Q, 10)])) == "forwarded"


def test_a_member_that_its_bridge_blocks_has_no_role(w):
    bridge = port("inside", BRIDGE)
    lay_out(
        w, [bridge, *within(bridge, ETH0), *within(bridge, ETH1, is_blocked=True), plain("outside")]
    )
    assert [w.verdict(by(w.egress(), nic)) for nic in ("eth0", "eth1")] == ["forwarded", "pass"]


def test_where_a_nic_hides_tags_only_linux_gives_a_frame_its_port(w):
    hiding = {ETH0.ifindex: Abilities(strips_tags=True)}
    lay_out(w, [ETH0, port("inside", vlan(ETH0, 10)), plain("outside")], hiding)
    ways = ("eth0", []), ("eth0", [(Q, 10)]), ("inside", [])
    assert [w.verdict(by(w.egress(), *way)) for way in ways] == ["pass", "pass", "forwarded"]

    nic = plain("inside")
    (problem,) = lay_out(
        w, [nic, vlan(nic, 10), plain("outside")], {nic.ifindex: hiding[100]}
    ).values()
    assert "inside hides VLAN tags" in problem
    assert w.verdict(w.egress()) == "pass"


def test_a_pattern_takes_in_thousands_of_vlans_as_they_come_and_go(w):
    subscribers = [vlan(ETH0, number) for number in range(1, 4095)]
    wanted, host = {"eth0.*": Side.INSIDE, "outside": Side.OUTSIDE}, w.station()
    for present in (subscribers, subscribers[1::2], subscribers[::2]):
        lay_out(w, [ETH0, plain("outside"), *present], wanted=wanted)
        for it in (*subscribers[:2], *subscribers[-2:]):
            verdict = w.verdict(by(w.egress(host), "eth0", [it.tag]))
            assert verdict == ("forwarded" if it in present else "vlan_tagged")
