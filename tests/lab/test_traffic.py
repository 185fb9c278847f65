"""Real programs across real daemons, in both encapsulations and inside one AS."""

import json
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import IPv4Address

import pytest
from pyroute2 import IPRoute, NetlinkError

from apnactl.lab import probes
from apnactl.lab.etcd import EtcdCluster
from apnactl.lab.probes import Capture, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from apnactl.wire.ipv4 import GRE, UDP
from apnactl.wire.packet import PacketType
from tests.support.labs import (
    NAME,
    TWO_AS,
    assert_carries_a_stream,
    assert_carries_datagrams,
    assert_flowing,
    restart,
    run_on,
    running,
    tool,
    with_keys,
)

KINDS = socket.SOCK_STREAM, socket.SOCK_DGRAM
IN_GRE = """config = 'encapsulation = "gre"'"""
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
def lab(protocol, tmp_path_factory):
    """The lab with UDP is a new installation. The other has the paper's plain GRE, and SipHash."""
    text = WITH_NEIGHBOUR
    if protocol == GRE:
        policy = tmp_path_factory.mktemp("policy") / "siphash.toml"
        policy.write_text('packet_mac = "siphash"')
        router = f'{IN_GRE}\npolicy = "{policy}"'
        text = with_keys(text, client=IN_GRE, server=IN_GRE, router_a=router, router_b=router)
    with running(text) as up:
        yield up


def test_a_host_has_the_encapsulation_and_the_mac_of_its_lab(lab, protocol):
    hosts = probes.report(lab["router-a"], "router", "maps", "host_info")
    (client,) = (it for it in hosts if it["address"] == lab["client"].addresses["eth0"])
    expected = (True, "umac") if protocol == UDP else (False, "siphash")
    assert (bool(client["udp_port"]), client["packet_mac"]) == expected


@pytest.mark.parametrize("client", ["client", "neighbour"])
def test_tcp_carries_megabytes_each_way_with_a_half_close(sockets, client):
    assert_carries_a_stream(*sockets.tcp(client), size=3 << 20)


def test_tls_runs_on_top(sockets, tmp_path):
    EtcdCluster(tmp_path, {"a": sockets.address()}).make_certificates()
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    server.load_cert_chain(tmp_path / "member-a.crt", tmp_path / "member-a.key")
    client = ssl.create_default_context(cafile=tmp_path / "ca.crt")
    near, far = sockets.tcp()
    with ThreadPoolExecutor() as threads:
        accepted = threads.submit(server.wrap_socket, far, server_side=True)
        with (
            client.wrap_socket(near, server_hostname=sockets.address()) as near,
            accepted.result() as far,
        ):
            assert_flowing((near, far))


def test_linux_and_the_agents_exchange_long_segments_and_the_wire_sees_none(lab, sockets):
    pair = sockets.tcp()
    with (
        Capture(lab["client"], "apna0") as sent,
        Capture(lab["transit"], "to-a") as transit,
        Capture(lab["server"], "apna0") as delivered,
    ):
        assert_carries_a_stream(*pair, size=2 << 20)
    own = IPv4Address(pair[0].getsockname()[0]).packed
    assert max(len(it) for it in sent.frames if it[12:16] == own) > 4000
    assert max(len(it) for it in delivered.frames if it[16:20] == own) > 2000
    assert max(map(len, transit.frames)) <= 1514


def test_a_burst_waits_for_a_slow_link_and_is_not_lost(lab, sockets):
    near, far = sockets.udp()
    links.enlarge_receive_buffer(far)
    with lab["client"].entered(), IPRoute() as netlink:
        queue = "tbf", socket.if_nametoindex("eth0"), 0x10000
        netlink.tc("add", *queue, rate="20mbit", burst=4000, limit=1 << 20)
        try:
            burst = [number.to_bytes(1000) for number in range(400)]
            for datagram in burst:
                near.send(datagram)
            assert sorted(far.recv(1000) for _ in burst) == burst
        finally:
            netlink.tc("del", *queue, rate="20mbit", burst=4000, limit=1 << 20)


def test_a_host_without_the_extension_talks_to_one_with_it(lab, sockets, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("APNACTL_PURE_PYTHON", "1")
        restart(lab["neighbour"])
    paths = [ask(lab[it], "status")["data_path"] for it in ("neighbour", "server")]
    assert paths == ["python", "c"]
    assert_carries_a_stream(*sockets.tcp("neighbour"))
    restart(lab["neighbour"])


def test_traffic_inside_one_as_goes_through_its_router_and_no_further(lab, sockets):
    before = verdicts(lab["router-b"], "egress")["forwarded"]
    with Capture(lab["transit"], "to-b") as transit:
        near, far = sockets.udp("neighbour")
        assert_flowing((near, far))
    ephid = bytes.fromhex(sockets.flow_of("neighbour", near)["local_ephid"])
    assert not any(ephid in frame for frame in transit.frames)
    assert verdicts(lab["router-b"], "egress")["forwarded"] >= before + 5


@pytest.mark.parametrize("server_family", [socket.AF_INET, socket.AF_INET6])
@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_programs_of_either_ip_version_reach_those_of_either(sockets, family, server_family):
    assert_carries_a_stream(*sockets.tcp(family=family, server_family=server_family), size=100_000)
    assert_carries_datagrams(*sockets.udp(family=family, server_family=server_family))


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_a_closed_port_is_refused(sockets, family):
    stream, datagrams = (sockets.on("client", kind, family) for kind in KINDS)
    with pytest.raises(ConnectionRefusedError):
        stream.connect((sockets.address(family=family), 1))
    datagrams.connect((sockets.address(family=family), 1))
    datagrams.send(b"anyone?")
    with pytest.raises(ConnectionRefusedError):
        datagrams.recv(64)


def test_iperf3_works_with_every_offload_at_its_default(lab):
    serve = probes.command_on(lab, "server", tool("iperf3"), "--server", "--forceflush")
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as server:
        try:
            for options in (
                ["-6", "-n", "2M"],
                ["-4", "-u", "-b", "10M", "-l", "8000", "-n", "200K"],
            ):
                assert any(b"listening" in line for line in server.stdout)
                done = run_on(lab, "client", tool("iperf3"), "--json", "-c", NAME, *options)
                assert json.loads(done.stdout)["end"]["sum_received"]["bytes"] > 100_000
        finally:
            server.terminate()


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
    published = report(lab["client"], "host", "resolve", NAME)["ephid"]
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


def test_plain_ip_passes_to_and_through_the_routers(lab, sockets):
    for node, interface in (("router-a", "inside"), ("router-b", "outside"), ("server", "eth0")):
        listener = sockets.on(node, socket.SOCK_STREAM)
        listener.listen()
        near = sockets.on("client", socket.SOCK_STREAM)
        near.connect((lab[node].addresses[interface], listener.getsockname()[1]))
        assert_flowing((near, sockets.enter_context(listener.accept()[0])))


def test_traffic_resumes_after_the_neighbour_table_is_flushed(lab, sockets):
    pair, before = sockets.tcp(), verdicts(lab["router-b"], "ingress")["no_neighbour"]

    def has_dropped():
        """The entry can come back before a packet misses it."""
        with lab["router-b"].entered(), IPRoute() as netlink, suppress(NetlinkError):
            netlink.neigh("del", ifindex=socket.if_nametoindex("inside"), dst="198.51.100.140")
        assert_flowing(pair)
        return verdicts(lab["router-b"], "ingress")["no_neighbour"] > before

    eventually(has_dropped)
    assert_flowing(pair)
