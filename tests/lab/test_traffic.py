"""Real programs across real daemons, in both encapsulations and inside one AS."""

import random
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address

import pytest
from pyroute2 import IPRoute

from apnactl.lab import probes
from apnactl.lab.probes import Capture, eventually, report, verdicts
from apnactl.protocol.ipv4 import GRE, UDP
from apnactl.protocol.packet import PacketType
from tests.support.labs import NAME, TWO_AS, assert_flowing, running, with_keys

IN_UDP = """config = 'encapsulation = "udp"'"""
WITH_NEIGHBOUR = (
    TWO_AS.replace('asn = 64497\ninside = ["inside"', 'asn = 64497\ninside = ["inside", "second"')
    .replace("100.129/25", "100.129/26")
    .replace("100.140/25", "100.140/26")
    .replace('aid = "203.0.113.5"', 'aid = "203.0.113.77"')
    + """
[nodes.neighbour]
role = "host"
subscriber_of = "router-b"

[[links]]
a = { node = "router-b", interface = "second", address = "198.51.100.193/26" }
b = { node = "neighbour", interface = "eth0", address = "198.51.100.200/26" }
"""
)


@pytest.fixture(scope="module", params=[GRE, UDP], ids=["gre", "udp"])
def protocol(request):
    return request.param


@pytest.fixture(scope="module")
def lab(protocol):
    nodes = ("client", "router_a", "router_b", "server") if protocol == UDP else ()
    with running(with_keys(WITH_NEIGHBOUR, **dict.fromkeys(nodes, IN_UDP))) as up:
        yield up


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


@pytest.mark.parametrize("client", ["client", "neighbour"])
def test_tcp_carries_megabytes_each_way_with_a_half_close(sockets, client):
    near, far = sockets.tcp(client)
    data = random.Random(1).randbytes(3 << 20)
    with ThreadPoolExecutor() as threads:
        for sender, receiver in ((near, far), (far, near)):
            received = threads.submit(read_all, receiver)
            sender.sendall(data)
            sender.shutdown(socket.SHUT_WR)
            assert received.result() == data


def test_traffic_inside_one_as_goes_through_its_router_and_no_further(lab, sockets):
    before = verdicts(lab["router-b"], "egress")["forwarded"]
    with Capture(lab["transit"], "to-b") as transit:
        near, far = sockets.udp("neighbour")
        assert_flowing((near, far))
    ephid = bytes.fromhex(sockets.flow_of("neighbour", near)["local_ephid"])
    assert not any(ephid in frame for frame in transit.frames)
    assert verdicts(lab["router-b"], "egress")["forwarded"] >= before + 5


def test_udp_datagrams_of_any_size_arrive_whole(sockets):
    near, far = sockets.udp()
    for size in (0, 1, 1352, 1353, 8000, 65507):
        data = random.Random(size).randbytes(size)
        for sender, receiver in ((near, far), (far, near)):
            sender.send(data)
            assert receiver.recv(1 << 16) == data


def test_a_closed_port_is_refused(sockets):
    with pytest.raises(ConnectionRefusedError):
        sockets.on("client", socket.SOCK_STREAM).connect((sockets.address(), 1))


def test_more_flows_than_the_pool_holds_each_get_an_ephid_of_their_own(lab, sockets):
    listener = sockets.listener(socket.SOCK_DGRAM)
    for number in range(150):
        sockets.calling(listener).send(bytes([number]))
    assert {listener.recv(1)[0] for _ in range(150)} == set(range(150))
    port = listener.getsockname()[1]
    flows = [flow for flow in report(lab["server"], "host", "flows") if flow["local_port"] == port]
    assert len({flow["peer_ephid"] for flow in flows}) == 150


def test_transit_sees_constant_outer_headers_and_nothing_of_the_hosts(lab, sockets, protocol):
    with Capture(lab["transit"], "to-a") as transit, Capture(lab["client"], "eth0") as lan:
        pairs = sockets.tcp(), sockets.udp()
        for near, far in pairs:
            near.send(b"a plain secret")
            assert far.recv(64) == b"a plain secret"
    outer = {(it.protocol, it.ttl, it.id, it.flags_and_offset) for it in transit.datagrams}
    assert outer == {(protocol, ttl, 0, 0x4000) for ttl in (64, 63)}
    assert {(it.protocol, it.ttl, it.id, it.flags_and_offset) for it in lan.datagrams} == {
        (protocol, 64, 0, 0x4000)
    }
    client, server = (
        IPv4Address(lab[host].addresses["eth0"]).packed for host in ("client", "server")
    )
    assert client in b"".join(lan.frames)
    for secret in (client, server, b"a plain secret"):
        assert secret not in b"".join(transit.frames)

    inits = {p.source.ephid.hex(): p for p in transit.packets if p.type == PacketType.INIT}
    first, second = (inits[sockets.flow_of("client", near)["local_ephid"]] for near, _ in pairs)
    assert abs(first.ctr - second.ctr) > 100
    published = report(lab["client"], "host", "map")[0]["ephid"]
    assert first.destination.ephid.hex() == published
    assert published not in {packet.source.ephid.hex() for packet in transit.packets}


def test_both_ends_list_a_flow_with_the_same_ephids(sockets):
    near, far = sockets.tcp()
    ours, theirs = sockets.flow_of("client", near), sockets.flow_of("server", far)
    assert (ours["local_ephid"], ours["peer_ephid"]) == (
        theirs["peer_ephid"],
        theirs["local_ephid"],
    )
    assert (ours["peer_aid"], theirs["peer_aid"]) == ("203.0.113.77", "203.0.113.1")
    assert ours["protocol"] == theirs["protocol"] == "tcp"


def test_any_program_resolves_the_name(lab, sockets):
    command = probes.command_on(lab, "client", "getent", "hosts", NAME)
    assert subprocess.check_output(command, text=True).split() == [sockets.address(), NAME]


def test_plain_ip_passes_to_and_through_the_routers(lab, sockets):
    for node, interface in (("router-a", "inside"), ("router-b", "outside"), ("server", "eth0")):
        listener = sockets.on(node, socket.SOCK_STREAM)
        listener.listen()
        near = sockets.on("client", socket.SOCK_STREAM)
        near.connect((lab[node].addresses[interface], listener.getsockname()[1]))
        assert_flowing((near, sockets.enter_context(listener.accept()[0])))


def test_a_name_admits_only_its_ports_and_answers_from_an_ephid_of_its_own(lab, sockets):
    admitted, other = (sockets.listener(socket.SOCK_DGRAM) for _ in range(2))
    port = f"--port=udp/{admitted.getsockname()[1]}"
    certificate = report(lab["server"], "host", "publish", "Narrow.Test.", port)["certificate"]
    report(lab["client"], "host", "map", "narrow.test", certificate)
    sockets.calling(other, name="narrow.test").send(b"unwelcome")
    near = sockets.calling(admitted, name="narrow.test")
    near.send(b"welcome")
    assert admitted.recv(64) == b"welcome"
    sockets.calling(other).send(b"by the other name")
    assert other.recv(64) == b"by the other name"
    usual = sockets.flow_of("client", sockets.udp()[0])
    assert sockets.flow_of("client", near)["peer_ephid"] != usual["peer_ephid"]

    report(lab["server"], "host", "unpublish", "narrow.test")
    with pytest.raises(OSError, match="No route to host"):
        near.recv(64)
    report(lab["client"], "host", "map", "narrow.test", "--remove")
    remapped = report(lab["client"], "host", "map", "other.test", certificate)
    assert remapped["address"] != near.getpeername()[0]
    report(lab["client"], "host", "map", "other.test", "--remove")


def test_traffic_resumes_after_the_neighbour_table_is_flushed(lab, sockets):
    pair = sockets.tcp()
    with lab["router-b"].entered(), IPRoute() as netlink:
        netlink.neigh("del", ifindex=socket.if_nametoindex("inside"), dst="198.51.100.140")
    before = verdicts(lab["router-b"], "ingress")["no_neighbour"]
    eventually(
        lambda: (
            assert_flowing(pair) or verdicts(lab["router-b"], "ingress")["no_neighbour"] > before
        )
    )
    assert_flowing(pair)
