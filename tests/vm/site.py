"""An AS whose router is the guest, with one host and one peer in namespaces."""

import dataclasses
import json
import re
import shutil
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.lab import probes
from apnactl.lab.waiting import eventually
from tests.support import labs
from tests.vm import image
from tests.vm.guest import NICS, Guest
from tests.vm.switch import Switch

AID, PEER = "203.0.113.1", "203.0.113.5"
INSIDE, CLIENT = "198.51.100.1", "198.51.100.10"
CLIENT_NAME = "client.apna.test"
# The guest's address and transit's, on each of the two links between them.
UPLINKS = {"transit": ("192.0.2.1", "192.0.2.2"), "transit2": ("192.0.2.5", "192.0.2.6")}
PEER6 = "2001:db8:b::1"
STREAM = 1 << 19  # bytes each way

_CONFIG = "/etc/apnactl/as.toml"
_FULL_FRAME = 1500
# A tap of the switch's own has no offloads, so Linux completes what the guest left to its NIC.
_PATCH_CABLE = """
for end in {0} {1}; do
    ip link set $end mtu 9100 addrgenmode none txqueuelen 10000 up
    tc qdisc add dev $end ingress
done
tc filter add dev {0} ingress u32 match u32 0 0 action mirred egress redirect dev {1}
tc filter add dev {1} ingress u32 match u32 0 0 action mirred egress redirect dev {0}
"""
_IPV6 = """
echo 0 > /proc/sys/net/ipv6/conf/{0}/disable_ipv6
ip address add {1}/64 dev {0} nodad
ip route add default via {2}
"""
# Under emulation, udev would take a quarter of an hour over a few thousand VLANs.
_PREPARE = """
systemctl stop 'systemd-udevd*'
echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
modprobe bonding max_bonds=0
"""
_CLEAR = f"""
for kind in vlan bridge bond vrf; do
    ip -brief link show type $kind | sed 's/[@ ].*//; s/.*/link set & group 9/' | ip -batch -
done
ip link delete group 9 || true
for nic in {" ".join(NICS)}; do
    ip link set $nic down mtu 1500
    ip address flush dev $nic
done
ip address flush dev lo scope global
while ip rule delete priority 100; do :; done
echo 0 > /proc/sys/net/ipv4/fib_multipath_hash_policy
echo 0 > /proc/sys/net/ipv6/conf/default/disable_ipv6
for nic in {" ".join(NICS)}; do ip link set $nic up; done
"""


class Site:
    def __init__(self, lab, guest, switch):
        self.lab, self.guest, self.switch = lab, guest, switch
        self.client = dataclasses.replace(lab["client"], role="host")
        self.notes = []
        self._ports = self._addresses6 = None

    def on(self, node, command):
        with self.lab[node].entered():
            done = subprocess.run(["sh", "-ec", command], capture_output=True, text=True)
        assert done.returncode == 0, f"{node}: {command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def connect(self):
        """Joins the guest's NICs and the stations to the switch."""
        for nic in NICS:
            self.switch.add_tap(nic, self.lab["switch"], f"to-{nic}")
            self.on("switch", _PATCH_CABLE.format(nic, f"to-{nic}"))
        self.switch.add_tap("client", self.client, "eth0")
        self.on("client", f"ip address add {CLIENT}/25 dev eth0; ip link set eth0 up")
        self.on("client", f"ip route add default via {INSIDE}")
        self.on("client", "echo 0 > /proc/sys/net/ipv4/ip_forward")
        for name, (_, address) in UPLINKS.items():
            self.switch.add_tap(name, self.lab["transit"], name)
            self.on("transit", f"ip address add {address}/30 dev {name}; ip link set {name} up")
        self.on("transit", f"ip route add default via {UPLINKS['transit'][0]}")
        self.on("router-b", "ip route add default via 203.0.113.6")
        self.switch.start()
        self.on("client", "ip address add 2001:db8:1::10/64 dev eth0 nodad")
        self.on("transit", "ip address add 2001:db8:a::2/64 dev transit nodad")
        self.on("transit", "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
        self.on("transit", _IPV6.format("to-b", "2001:db8:b::2", "2001:db8:a::1"))
        self.on("router-b", _IPV6.format("outside", PEER6, "2001:db8:b::2"))

    def establish(self):
        """Creates the AS, as the deployment guide does."""
        self.guest.set_clock()
        self.guest.run(_PREPARE)
        ports = f"--inside eth1 --outside eth0 --inside-address {INSIDE}"
        self.guest.run("mkdir /etc/apnactl")
        self.guest.run(f"apnactl as init --aid {AID} --asn 64496 {ports}")
        descriptor = _run(self.lab["router-b"], "as", "descriptor")
        self.guest.run("apnactl as trust add -", descriptor.encode())
        self.guest.run("apnactl subscriber add client")

    def clear(self):
        """Removes the last layout from under the running daemon."""
        self.notes = []
        for nic in list(self.switch.down):
            self.set_cable(nic, plugged=True)
        self.client.stop()
        self.guest.set_clock()
        self.guest.run(_CLEAR)
        self.switch.reset()  # only now, since a bond speaks LACP until it is gone
        for node in ("client", "transit"):
            self.on(node, "ip neighbour flush all")

    def address(self, inside, outside, *, aid_on="lo", table="main"):
        """Gives the guest its addresses on these two devices, and its route to the peer."""
        self.guest.run(
            f"ip address add {INSIDE}/25 dev {inside}; ip link set {inside} up\n"
            f"ip address add {AID}/32 dev {aid_on}"
        )
        gateway = self.add_uplink("transit", outside)
        self.guest.run(f"ip route add {PEER} via {gateway} dev {outside} table {table}")

    def add_uplink(self, station, device):
        """Returns transit's address on this link."""
        own, gateway = UPLINKS[station]
        self.guest.run(f"ip address add {own}/30 dev {device}; ip link set {device} up")
        return gateway

    def use_ports(self, inside, outside, **addresses6):
        """Reloads the router if its keys change, and has the host bootstrap through these ports."""
        ports = {"inside": inside.split(), "outside": outside.split()}
        if (ports, addresses6) != (self._ports, self._addresses6):
            self._ports = None
            keys = (f"{key} = {json.dumps(it)}\n" for key, it in (ports | addresses6).items())
            self.guest.run(f"sed -Ei '/^(in|out)side(_address6)? =/d' {_CONFIG}")
            self.guest.run(f"cat >> {_CONFIG}", "".join(keys).encode())
            self.guest.run("systemctl reload-or-restart apnactl-as")
        if addresses6 != self._addresses6:
            descriptor = self.guest.run("apnactl as descriptor")
            _run(self.lab["router-b"], "as", "trust", "add", "-", stdin=descriptor)
            self._join()
        else:
            self.start_client()
        self._ports, self._addresses6 = ports, addresses6

    def _join(self):
        """Enrols the host anew, since it keeps to the IP version by which it has joined."""
        client, server = self.client, self.lab["server"]
        client.config.unlink(missing_ok=True)
        places = {it: client.directory / it for it in ("state", "run")}
        shutil.rmtree(places["state"], ignore_errors=True)
        options = (f"--{name}-dir={path}" for name, path in places.items())
        invitation = self.guest.run("apnactl subscriber invite client")
        _run(client, "host", "join", "-", *options, stdin=invitation)
        self.start_client()
        _introduce(server, labs.NAME, client)
        _introduce(client, CLIENT_NAME, server)

    def start_client(self):
        labs.restart(self.client)

    def restart(self):
        self.guest.run("systemctl restart apnactl-as")
        self.start_client()

    def set_cable(self, nic, *, plugged):
        self.guest.set_cable(nic, plugged=plugged)
        (self.switch.down.discard if plugged else self.switch.down.add)(nic)

    def verdicts(self):
        """Returns the router's counters, by direction and verdict."""
        text = self.guest.run("curl -sS http://127.0.0.1:9754/metrics")
        found = re.findall(r'(?m)^apna_router_packets_total{.*?"(\w+)".*?"(\w+)"} (.*)', text)
        return Counter({(way, verdict): int(float(count)) for way, verdict, count in found})

    def sockets(self, name=labs.NAME):
        """Returns sockets once the host of this name can be called, which must be soon."""
        swapped = {"client": self.lab["server"], "server": self.client}
        sockets = labs.Sockets(swapped if name == CLIENT_NAME else self.lab)
        try:
            eventually(lambda: _connects(sockets, name), 60)
        except TimeoutError:
            raise AssertionError(f"{name} cannot be called") from None
        return sockets

    def carries(self, *ways, streams=1, name=labs.NAME):
        """Compares streams each way, which the router must count and send by exactly these ways.

        A way is a NIC, or a NIC and its tags. The host of this name takes the calls.
        """
        with self.sockets(name) as sockets:
            before = self.verdicts()
            self.switch.bulk.clear()
            for _ in range(streams):
                labs.assert_carries_a_stream(*sockets.tcp(name=name), STREAM // streams)
            counted = self.verdicts() - before
        for direction in ("egress", "ingress"):
            assert counted.pop((direction, "forwarded"), 0) >= STREAM // _FULL_FRAME, direction
        assert not counted, f"the router dropped {dict(counted)}"
        expected = {(way, b"") if isinstance(way, str) else way for way in ways}
        assert set(self.switch.bulk) == expected, f"the streams left by {dict(self.switch.bulk)}"

    def healthy_ports(self):
        """Returns the mode of each device and how it sends, from a status without problems."""
        status = self.guest.report("as status")
        assert not status["problems"], status["problems"]
        return {row["device"]: (row["mode"], row["sends_by"]) for row in status["ports"]}


def _introduce(server, name, client):
    certificate = probes.report(server, "host", "publish", name)["certificate"]
    _run(client, "host", "map", name, "-", stdin=certificate)


def _connects(sockets, name):
    with suppress(ValueError):  # the name has no address yet
        return labs.connects(sockets, name=name)


def _run(node, *arguments, stdin=""):
    done = probes.apnactl(node, *arguments, stdin=stdin)
    assert done.returncode == 0, f"{node.name}: {done.stderr}"
    return done.stdout


@contextmanager
def running(release):
    built = image.built(release)
    with ExitStack() as stack:
        lab = stack.enter_context(
            labs.running(Path(__file__).with_name("topology.toml").read_text())
        )
        guest = stack.enter_context(Guest(lab["switch"], built))
        site = Site(lab, guest, stack.enter_context(Switch()))
        site.connect()
        guest.wait_for_boot()
        guest.install(image.checkout())
        site.establish()
        yield site
