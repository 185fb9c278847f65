"""The layouts of a router's ports. Each starts from bare NICs, and fails by raising."""

import re
import time

from apnactl.lab.waiting import eventually
from tests.vm.checks import (
    NATIVE,
    arrives,
    assert_jumbo_frames_pass,
    assert_native,
    assert_no_role,
    by_queue,
    pull_cable,
    seconds_until_flowing,
)
from tests.vm.guest import E1000
from tests.vm.site import AID, CLIENT, CLIENT_NAME, INSIDE, PEER, PEER6, UPLINKS
from tests.vm.switch import S_TAG, tag

LAYOUTS = {}  # those with the same ports follow each other, which saves a reload

_MANY_FLOWS = 32  # enough that chance leaves no queue or path without one
_AGENTS = 8
_SUBSCRIBERS = 3000


def layout(function):
    LAYOUTS[function.__name__.replace("_", "-")] = function
    return function


def _vlan(parent, number, protocol="802.1Q"):
    name = f"{parent}.{number}"
    return f"link add link {parent} name {name} up type vlan protocol {protocol} id {number}"


def _ip(site, *commands):
    site.guest.run("ip -batch -", "".join(f"{it}\n" for it in commands).encode())


def _plain(site, inside="eth1", outside="eth0"):
    site.switch.plug("client", inside)
    site.switch.plug("transit", outside)
    site.address(inside, outside)


@layout
def untagged(site):
    nics = "eth0", "eth1"
    _plain(site)
    site.use_ports("eth1", "eth0")
    # A tap puts a flow's answers in the queue of the CPU that sent it, so both CPUs must send.
    for irq, queue in re.findall(r"(\d+):.*input\.(\d)", site.guest.run("cat /proc/interrupts")):
        site.guest.run(f"echo {int(queue) % 2} > /proc/irq/{irq}/smp_affinity_list")
    before = {nic: by_queue(site, nic) for nic in nics}
    site.carries(*nics)
    # From outside, each EphID has a port of its own. Inside, each run of a host's agent has one.
    for _ in range(_AGENTS):
        site.start_client()
        site.carries(*nics, streams=_MANY_FLOWS // _AGENTS, name=CLIENT_NAME)
    for nic in nics:
        spread = [new - old for old, new in zip(before[nic], by_queue(site, nic), strict=True)]
        site.notes.append(f"frames in the queues of {nic}: {spread}")
        assert sorted(spread)[-2] > sum(spread) / (4 * _AGENTS), spread
    daemon = "/proc/$(systemctl show -P MainPID apnactl-as)"
    counts = site.guest.run(f"grep -hs verified_insns {daemon}/fdinfo/* | sort -u").split()[1::2]
    site.notes.append(f"the verifier followed {' and '.join(counts)} instructions")
    assert_native(site, *nics)


def _put_in_vrfs(site, tables):
    _ip(site, *(f"link add vrf{it} up type vrf table {it}" for it in set(tables.values())))
    _ip(site, *(f"link set {nic} master vrf{table}" for nic, table in tables.items()))


def _in_vrfs(site, inside_table, outside_table):
    _put_in_vrfs(site, {"eth1": inside_table, "eth0": outside_table})
    site.switch.plug("client", "eth1")
    site.switch.plug("transit", "eth0")
    site.address("eth1", "eth0", aid_on=f"vrf{outside_table}", table=outside_table)
    site.use_ports("eth1", "eth0")
    site.carries("eth1", "eth0")
    assert_native(site, "eth0", "eth1")


@layout
def vrf(site):
    _in_vrfs(site, 10, 10)


@layout
def two_vrfs(site):
    _in_vrfs(site, 10, 20)
    site.restart()
    site.carries("eth1", "eth0")


@layout
def jumbo(site):
    _plain(site)
    site.use_ports("eth1", "eth0")
    site.guest.run(
        "for nic in eth0 eth1; do echo 1 > /proc/sys/net/ipv4/conf/$nic/forwarding; done"
    )
    try:
        site.on("client", "ip link set eth0 mtu 9000")
        site.on("transit", "ip link set transit mtu 9000")
        _ip(site, "link set eth0 mtu 9000", "link set eth1 mtu 9000")
        site.carries("eth1", "eth0")
        assert_jumbo_frames_pass(site)
        site.restart()
        site.carries("eth1", "eth0")
        assert_jumbo_frames_pass(site)
        site.notes.append(f"at MTU 9000: {site.healthy_ports()}")
    finally:
        site.on("client", "ip link set eth0 mtu 1500")
        site.on("transit", "ip link set transit mtu 1500")
        site.guest.run("echo 0 | tee /proc/sys/net/ipv4/conf/eth[01]/forwarding")


@layout
def vlans(site):
    _ip(site, *(_vlan("eth1", number) for number in (10, 20, 30)))
    site.switch.plug("client", "eth1", tags=tag(10))
    site.switch.plug("transit", "eth1", tags=tag(20))
    site.address("eth1.10", "eth1.20")
    site.use_ports("eth1.10", "eth1.20")
    site.carries(("eth1", tag(10)), ("eth1", tag(20)))
    assert_native(site, "eth1")
    others = b"", tag(20), tag(30), tag(10) + tag(30), tag(30) + tag(10), tag(10, S_TAG)
    assert_no_role(site, "eth1", tag(10), *others)


@layout
def qinq(site):
    inside, outside = tag(100, S_TAG) + tag(10), tag(200) + tag(20)
    _ip(site, _vlan("eth1", 100, "802.1ad"), _vlan("eth1.100", 10))
    _ip(site, _vlan("eth0", 200), _vlan("eth0.200", 20))
    site.switch.plug("client", "eth1", tags=inside)
    site.switch.plug("transit", "eth0", tags=outside)
    site.address("eth1.100.10", "eth0.200.20")
    site.use_ports("eth1.100.10", "eth0.200.20")
    site.carries(("eth1", inside), ("eth0", outside))
    assert_native(site, "eth0", "eth1")
    assert_no_role(site, "eth1", inside, inside[:4], inside[4:], inside[:4] + tag(11))


@layout
def pattern(site):
    """Has a VLAN without an address for each subscriber, as a broadband gateway does."""

    def move_client(number):
        site.switch.plug("client", "eth1", tags=tag(number))
        _ip(site, _vlan("eth1", number), f"route replace {CLIENT} dev eth1.{number} src {INSIDE}")

    site.switch.plug("transit", "eth0")
    site.guest.run("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")
    site.address("lo", "eth0")
    _ip(site, f"address delete {INSIDE}/25 dev lo", f"address add {INSIDE}/32 dev lo")
    move_client(2)
    site.use_ports("eth1.*", "eth0")
    site.carries(("eth1", tag(2)), "eth0")
    crowd = range(100, 100 + _SUBSCRIBERS)
    for number, change, commands in (
        (4000, "have come", [_vlan("eth1", it).replace(" up ", " up group 8 ") for it in crowd]),
        (4001, "stay", []),
        (4002, "have gone", ["link delete group 8"]),
    ):
        _ip(site, *commands)
        with site.sockets() as sockets:
            pair, start = sockets.udp(), time.monotonic()
            move_client(number)
            seconds = seconds_until_flowing(*pair, start)
        site.notes.append(f"a new VLAN works in {seconds:.1f} s when {len(crowd)} others {change}")
        site.carries(("eth1", tag(number)), "eth0")
    assert_native(site, "eth0", "eth1")
    assert_no_role(site, "eth1", tag(4002), tag(crowd[0]), b"")


def _bond(site, options):
    _ip(site, f"link add bond0 type bond miimon 100 {options}")
    for nic in ("eth2", "eth3"):
        _ip(site, f"link set {nic} down", f"link set {nic} master bond0")
    _ip(site, "link set bond0 up")


@layout
def active_backup(site):
    _bond(site, "mode active-backup")
    site.switch.plug("client", "eth1")
    site.switch.plug("transit", "eth2", "eth3")
    site.address("eth1", "bond0")
    site.use_ports("eth1", "bond0")
    site.carries("eth1", "eth2")
    assert_native(site, "eth2", "eth3")
    pull_cable(site, "eth2")
    site.carries("eth1", "eth3")


@layout
def lacp(site):
    site.switch.plug("client", "eth1")
    site.switch.plug("transit", "eth2", "eth3")
    _bond(site, "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4")
    site.address("eth1", "bond0")
    site.use_ports("eth1", "bond0")
    # Both members distribute, by the bond's own account and by the switch's.
    site.guest.wait_for("[ $(grep -c 'port state: 63' /proc/net/bonding/bond0) = 4 ]")
    site.carries("eth1", "eth2", "eth3", streams=_MANY_FLOWS)
    assert_native(site, "eth2", "eth3")
    pull_cable(site, "eth3")
    site.carries("eth1", "eth2", streams=_MANY_FLOWS)


@layout
def vlans_on_bond(site):
    _bond(site, "mode active-backup")
    _ip(site, _vlan("bond0", 10), _vlan("bond0", 20))
    site.switch.plug("client", "eth2", "eth3", tags=tag(10))
    site.switch.plug("transit", "eth2", "eth3", tags=tag(20))
    site.address("bond0.10", "bond0.20")
    site.use_ports("bond0.10", "bond0.20")
    site.carries(("eth2", tag(10)), ("eth2", tag(20)))
    assert_native(site, "eth2", "eth3")
    pull_cable(site, "eth2")
    site.carries(("eth3", tag(10)), ("eth3", tag(20)))


def _bridge(site, options=""):
    members = (f"link set {nic} master br0" for nic in ("eth1", "eth2"))
    _ip(site, f"link add br0 up type bridge {options}", *members)


@layout
def bridge(site):
    _bridge(site)
    site.switch.plug("client", "eth1")
    site.switch.plug("transit", "eth0")
    site.address("br0", "eth0")
    site.use_ports("br0", "eth0")
    site.carries("eth1", "eth0")
    site.switch.plug("client", "eth2")
    site.carries("eth2", "eth0")
    ports = site.healthy_ports()
    assert ports["eth1"] == ports["eth2"] == ("native", "linux"), ports


@layout
def vlan_aware_bridge(site):
    """Has a trunk with VLANs 10, 20 and 30, and an access port in VLAN 10."""
    _bridge(site, "vlan_filtering 1")
    for number in (10, 20, 30):
        site.guest.run(f"bridge vlan add vid {number} dev br0 self")
        site.guest.run(f"bridge vlan add vid {number} dev eth1")
    site.guest.run("bridge vlan add vid 10 dev eth2 pvid untagged")
    _ip(site, _vlan("br0", 10), _vlan("br0", 20))
    site.switch.plug("client", "eth1", tags=tag(10))
    site.switch.plug("transit", "eth1", tags=tag(20))
    site.address("br0.10", "br0.20")
    site.use_ports("br0.10", "br0.20")
    site.carries(("eth1", tag(10)), ("eth1", tag(20)))
    assert_no_role(site, "eth1", tag(10), b"", tag(20), tag(30))
    site.switch.plug("client", "eth2")
    site.carries("eth2", ("eth1", tag(20)))
    assert_no_role(site, "eth2", b"", tag(20), tag(30))
    site.healthy_ports()


def _two_uplinks(site):
    """Returns the gateways. The main table's route to the peer uses the first."""
    _plain(site)
    site.switch.plug("transit2", "eth2")
    gateways = UPLINKS["transit"][1], site.add_uplink("transit2", "eth2")
    site.use_ports("eth1", "eth0 eth2")
    return gateways


@layout
def policy_rules(site):
    _, second = _two_uplinks(site)
    _ip(site, f"route add {PEER} via {second} table 100", f"route delete {PEER}")
    _ip(site, f"rule add priority 100 from {AID} table 100")
    site.carries("eth1", "eth2")
    site.healthy_ports()
    with site.sockets() as sockets:
        pair = sockets.udp()
        # The main table now has a good route, which the rule overrides with one by an inside port.
        _ip(site, f"route replace {PEER} via {CLIENT} table 100")
        _ip(site, f"route add {PEER} via {second}")
        eventually(lambda: not arrives(*pair), 3)  # a next hop is kept until the second ends
    problems = site.guest.report("as status")["problems"]
    assert any(PEER in it for it in problems), problems


@layout
def ecmp(site):
    first, second = _two_uplinks(site)
    site.guest.run("echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy")
    _ip(site, f"route replace {PEER} nexthop via {first} nexthop via {second}")
    site.carries("eth1", "eth0", "eth2", streams=_MANY_FLOWS)
    site.healthy_ports()
    _ip(site, "link set eth2 down")
    site.carries("eth1", "eth0", streams=_MANY_FLOWS)
    problems = site.guest.report("as status")["problems"]
    assert any("eth2" in it for it in problems), problems
    assert not any(PEER in it for it in problems), problems


@layout
def e1000(site):
    """Has the e1000 itself as the inside port, and one of its VLANs as a second outside port."""
    site.guest.run(f"ethtool -K {E1000} rxvlan on")
    _ip(site, _vlan(E1000, 20), _vlan(E1000, 30))
    _plain(site, inside=E1000)
    site.switch.plug("transit2", E1000, tags=tag(20))
    second = site.add_uplink("transit2", f"{E1000}.20")
    site.use_ports(E1000, f"eth0 {E1000}.20")
    site.carries(E1000, "eth0")
    assert_no_role(site, E1000, b"", tag(20), tag(30))
    _ip(site, f"route replace {PEER} via {second}")
    site.on("transit", f"ip route add {AID} via {UPLINKS['transit2'][0]}")
    try:
        site.carries(E1000, (E1000, tag(20)))
    finally:
        site.on("transit", f"ip route delete {AID}")
    ports = site.healthy_ports()
    assert (ports[E1000][0], ports["eth0"]) == ("generic", NATIVE), ports
    findings = site.guest.attempt("apnactl doctor --json").stdout
    assert re.search(rf"{E1000}[^{{}}]*generic", findings), findings


def _over_ipv6(site, table="main"):
    """Gives the ports no IPv4 address, and the AID no route."""
    site.switch.plug("client", "eth1", tags=tag(10))
    site.switch.plug("transit", "eth0")
    inside, outside = "2001:db8:1::1", "2001:db8:a::1"
    _ip(
        site,
        f"address add {INSIDE}/32 dev lo",
        f"address add {inside}/64 dev eth1.10 nodad",
        f"address add {outside}/64 dev eth0 nodad",
        f"route add {PEER6} via 2001:db8:a::2 dev eth0 table {table}",
    )
    site.use_ports("eth1.10", "eth0", inside_address6=inside, outside_address6=outside)
    site.carries(("eth1", tag(10)), "eth0")
    assert_native(site, "eth0", "eth1")


@layout
def ipv6(site):
    _ip(site, _vlan("eth1", 10))
    _over_ipv6(site)
    assert_no_role(site, "eth1", tag(10), b"", tag(30))


@layout
def ipv6_in_vrfs(site):
    _ip(site, _vlan("eth1", 10))
    _put_in_vrfs(site, {"eth1.10": 10, "eth0": 20})
    _over_ipv6(site, table=20)
