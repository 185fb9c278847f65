"""A routed network that buys APNA from two providers, and a bridge beside it."""

import socket

import pytest

from apnactl.lab import probes
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.lab.waiting import eventually
from tests.support.labs import (
    assert_carries_a_stream,
    assert_explained,
    assert_flowing,
    link,
    restart,
    run_on,
    running,
    set_link,
    topology_text,
    with_keys,
)

AIDS = {"203.0.113.1": ("router-a", "eth0"), "203.0.113.5": ("router-b", "eth1")}

_SHIPPED = with_keys(
    topology_text("access-point"),
    ap="""also_of = ["router-b"]\nconfig = 'failover_after = "6s"'""",
    router_b='policy = "policies/access-point.toml"',
)
_GUEST = 'node = "guest", interface = "eth0", address = "192.0.2.74/26"'
TOPOLOGY = f"""
{
    _SHIPPED.replace('inside = ["inside"]', 'inside = ["inside", "second"]').replace(
        _GUEST, _GUEST.replace("guest", "office")
    )
}
[nodes.office]
role = "transit"
[nodes.bridge]
role = "bridge"
inside = ["left", "right"]
outside = ["up"]
[nodes.left]
role = "host"
subscriber_of = "router-a"
[nodes.right]
role = "host"
subscriber_of = "router-a"
{link("guest eth0 192.0.2.130/28", "office lan 192.0.2.129/28")}
{link("ap eth1 192.0.2.146/28", "router-b second 192.0.2.145/28")}
{link("bridge up", "router-a second 192.0.2.161/28")}
{link("bridge left", "left eth0 192.0.2.162/28")}
{link("bridge right", "right eth0 192.0.2.163/28")}
"""


@pytest.fixture(scope="module")
def lab():
    with running(TOPOLOGY) as up:
        yield up


def aid_of(node):
    return ask(node, "status")["aid"]


def wait_until_the_bridge_forwards(lab):
    eventually(lambda: apnactl(lab["left"], "ping", "-c1", "server.apna.test").returncode == 0, 30)


def test_behind_a_bridge_each_client_is_the_ases_own_subscriber(lab, sockets):
    for name in ("left", "right"):
        near, far = sockets.tcp(name)
        ephid = sockets.flow_of(name, near)["local_ephid"]
        assert_carries_a_stream(near, far)
        assert report(lab["router-a"], "ephid", "trace", ephid, "--reason=x")["subscriber"] == name


@pytest.mark.parametrize("kill", [False, True])
def test_a_bridge_isolates_its_clients_also_after_a_restart(lab, sockets, kill):
    restart(lab["bridge"], kill=kill)
    listeners = [sockets.on(name) for name in ("router-a", "right")]
    for listener in listeners:
        listener.bind(("", 7777))
    sender = sockets.on("left")
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    wait_until_the_bridge_forwards(lab)
    sender.sendto(b"anyone?", ("192.0.2.175", 7777))
    assert listeners[0].recv(64) == b"anyone?"
    assert_flowing(sockets.udp("right"))
    listeners[1].setblocking(False)
    with pytest.raises(BlockingIOError):
        listeners[1].recv(64)


@pytest.mark.parametrize(
    "change",
    [
        "ip link set left type bridge_slave isolated off",
        "ip link set left nomaster",
        "ip link set left down",
        "ip link del apna-br",
    ],
)
def test_a_bridge_puts_back_what_others_change(lab, change):
    def is_whole():
        shown = run_on(lab, "bridge", "ip", "-details", "link", "show", "left").stdout
        return all(it in shown for it in ("master apna-br", "isolated on", "state UP"))

    run_on(lab, "bridge", *change.split(), check=True)
    eventually(is_whole)
    wait_until_the_bridge_forwards(lab)
    # A pass that met the change halfway has failed, and its problem stays until the next one ends.
    eventually(lambda: not ask(lab["bridge"], "status")["problems"])


def test_an_access_point_says_when_its_clients_cannot_reach_it(lab):
    def problems():
        return ask(lab["ap"], "status")["problems"]

    def address(verb):
        run_on(lab, "ap", "ip", "address", verb, "192.0.2.1/26", "dev", "lan0", check=True)

    address("del")
    assert "lacks the address 192.0.2.1" in eventually(problems)[0]
    address("add")
    eventually(lambda: not problems())


def test_a_bridge_takes_no_port_that_is_in_use_and_leaves_nothing_behind(lab, tmp_path):
    (config := tmp_path / "ap.toml").write_text(lab["bridge"].config.read_text())
    ports = "--inside=lan", "--outside=eth0", f"--config={config}"
    assert_explained(apnactl(lab["office"], "ap", "run", *ports), "lan has the address")
    lab["bridge"].stop()
    with lab["bridge"].entered():
        assert {name for _, name in socket.if_nameindex()} >= {"up", "left", "right"}
        assert "apna-br" not in {name for _, name in socket.if_nameindex()}
    restart(lab["bridge"])
    wait_until_the_bridge_forwards(lab)


def test_each_packet_goes_to_the_provider_that_issued_its_ephid(lab, sockets):
    assert {aid_of(lab[name]) for name in ("client", "guest")} == set(AIDS)
    for name in ("client", "guest"):
        provider, interface = AIDS[aid_of(lab[name])]
        with Capture(lab["ap"], interface) as capture:
            near, _ = sockets.udp(name)
        ephid = sockets.flow_of(name, near)["local_ephid"]
        assert ephid in {packet.source.ephid.hex() for packet in capture.packets}
        assert report(lab[provider], "ephid", "trace", ephid, "--reason=x")["subscriber"] == "ap"
        assert report(lab["ap"], "ephid", "trace", ephid, "--reason=x")["subscriber"] == name
        assert not probes.verdicts(lab[provider], "egress")["wrong_source_aid"]
    assert report(lab["router-b"], "subscriber", "show", "ap")["class"] == "access-point"


@pytest.mark.ruins_lab
def test_flows_go_on_when_a_provider_fails_and_the_access_point_starts_without_it(lab, sockets):
    victim, other = sorted(("client", "guest"), key=lambda name: aid_of(lab[name]))
    moved, untouched = sockets.tcp(victim), sockets.udp(other)
    set_link(lab["router-a"], "inside", state="down")
    eventually(lambda: aid_of(lab[victim]) == "203.0.113.5", 40)
    assert_flowing(untouched, sockets.tcp(victim))
    for end in moved:
        end.settimeout(60)
    assert_flowing(moved)
    eventually(lambda: ask(lab["ap"], "status")["problems"])  # once a probe has used up its tries
    status = apnactl(lab["ap"], "ap", "status")
    assert (status.returncode, "the provider at 198.51.100.1" in status.stdout) == (1, True)

    restart(lab["ap"])
    assert_flowing(sockets.tcp(other))
    lab["ap"].stop()
    assert apnactl(lab["ap"], "ap", "leave", "198.51.100.1").returncode == 0
    assert_explained(apnactl(lab["ap"], "ap", "leave", "198.51.100.129"), "the only provider")
