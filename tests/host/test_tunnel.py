"""Two tunnels joined in memory."""

from ipaddress import IPv4Network

import pytest

from apnactl.host import tunnel as tunnel_module
from apnactl.host.addresses import AddressPlan
from apnactl.host.segments import ACK, FIN, RST, SYN
from apnactl.host.tunnel import Tunnel
from apnactl.protocol.connection import Ending
from apnactl.protocol.ephid import Kind
from apnactl.protocol.frames import Frame, FrameType
from apnactl.protocol.ipv4 import ICMP, TCP, UDP, Datagram
from apnactl.protocol.packet import PacketType
from tests.support.memory import Network
from tests.support.segments import tcp, udp

PLAN = AddressPlan(IPv4Network("198.18.0.0/24"))
OUT = (PLAN.own, PLAN.for_names[0])
CLOSED_PORT = 23


class Machine:
    def __init__(self, network):
        self.network, self.written, self.reports = network, [], []
        self.tunnel = Tunnel(AddressPlan(PLAN.interface.network), self.write, self, lambda _: None)
        network.timers.append(self.tunnel.run_timers)

    def write(self, packet):
        self.written.append(Datagram.decode(packet))

    def dial(self, flow):
        net = self.network
        local, target = net.a.identity(Kind.DATA), net.published.certificate
        self.tunnel.connected(
            flow, net.client.connect(local, target, self.tunnel, net.now), net.now
        )

    def admits(self, connection, protocol, port):
        return port != CLOSED_PORT

    def report(self, flow, why):
        self.reports.append(why)

    def send(self, protocol, ends, *fields, **options):
        segment = (tcp if protocol == TCP else udp)(ends, *fields, **options)
        self.tunnel.from_program(Datagram(*ends, protocol, segment).encode(), self.network.now)
        self.network.run()

    def reply(self, *fields):
        last = self.written[-1]
        ports = int.from_bytes(last.payload[2:4]), int.from_bytes(last.payload[:2])
        self.send(last.protocol, (last.destination, last.source), *ports, *fields)

    @property
    def flows(self):
        return list(self.tunnel.flows)


@pytest.fixture
def net():
    network = Network()
    network.near, network.far = Machine(network), Machine(network)
    network.listen(network.far.tunnel)
    return network


def open_tcp(net):
    net.near.send(TCP, OUT, 40000, 80, SYN)
    net.far.reply(SYN | ACK)
    net.near.reply(ACK)


def test_each_flow_has_its_own_ephid_and_address_and_no_ip_header_is_sent(net):
    for port in (40000, 40001):
        net.near.send(UDP, OUT, port, 53, b"question")
        net.far.reply(b"answer")
    assert [it.payload for it in net.near.written] == [
        udp(OUT, 53, port, b"answer") for port in (40000, 40001)
    ]
    assert len({it.source for it in net.far.written}) == 2
    assert len({p.source for _, p in net.sent if p.type == PacketType.INIT}) == 2
    assert len(net.last(PacketType.DATA).payload) == 8 + 4 + 8 + len(b"question") + 16


def test_a_closed_tcp_flow_lingers_and_then_takes_its_connection_along(net):
    open_tcp(net)
    net.run(3600)
    net.near.reply(FIN | ACK)
    net.far.reply(FIN | ACK)
    net.run(29)
    assert [flow.state for flow in net.near.flows + net.far.flows] == ["closed"] * 2
    net.run(1)
    assert net.near.flows == net.far.flows == net.client.connections == net.server.connections == []
    assert not any(it.payload[13] & RST for it in net.near.written + net.far.written)


def test_ports_that_are_used_again_make_a_new_flow(net):
    open_tcp(net)
    net.near.reply(RST)
    (old,) = net.near.flows
    open_tcp(net)
    (new,) = net.near.flows
    assert new.connection.local != old.connection.local


def test_an_idle_udp_flow_ends_quietly(net):
    net.near.send(UDP, OUT, 40000, 53, b"")
    net.run(120)
    assert net.near.flows == net.far.flows == net.near.written == net.near.reports == []


def test_a_connection_that_cannot_be_made_is_reset(net):
    net.loses = lambda packet: True
    net.near.send(TCP, OUT, 40000, 80, SYN)
    net.run(10)
    assert [it.payload for it in net.near.written] == [
        tcp(OUT, 80, 40000, RST | ACK, numbers=(0, 1001))
    ]
    assert net.near.reports == [Ending.NO_ANSWER]


def test_a_segment_of_a_forgotten_flow_is_reset_but_a_reset_is_not(net):
    net.near.send(TCP, OUT, 40000, 80, ACK)
    net.near.send(TCP, OUT, 40000, 80, RST)
    assert [it.payload for it in net.near.written] == [tcp(OUT, 80, 40000, RST, numbers=(2000, 0))]
    assert net.sent == []


def test_a_flow_that_was_shut_off_gets_no_new_ephid_while_its_program_goes_on(net):
    net.near.send(UDP, OUT, 40000, 53, b"spam")
    net.client.connections[0].close(net.now, Ending.SHUT_OFF)
    for _ in range(5):
        net.run(100)
        net.near.send(UDP, OUT, 40000, 53, b"spam")
    assert len(net.far.written) == len(net.times_of(PacketType.INIT)) == 1
    assert [(it.protocol, it.payload[:2]) for it in net.near.written] == [(ICMP, b"\3\x0d")] * 6


def test_a_server_takes_only_new_flows_to_published_ports_and_a_client_takes_none(net):
    net.near.send(UDP, OUT, 40000, CLOSED_PORT, b"")
    (outgoing,), (incoming,) = net.client.connections, net.server.connections
    outgoing.send(Frame(FrameType.IP, TCP, tcp((0, 0), 1, 80, ACK)), net.now)
    outgoing.send(Frame(FrameType.IP, 132, bytes(40)), net.now)
    incoming.send(Frame(FrameType.IP, TCP, tcp((0, 0), 1, 22, SYN)), net.now)
    net.run()
    assert len(net.rejections) == 4
    assert net.near.written == net.far.written == net.far.flows == []


def test_a_full_table_refuses_new_flows_and_keeps_the_old(net, monkeypatch):
    monkeypatch.setattr(tunnel_module, "MAX_FLOWS", 1)
    for port in (40000, 40001, 40000):
        net.near.send(UDP, OUT, port, 53, b"")
    assert ([it.protocol for it in net.near.written], len(net.far.written)) == ([ICMP], 2)


def test_one_connection_can_open_only_so_many_flows(net):
    net.near.send(UDP, OUT, 40000, 53, b"")
    for port in range(2000):
        net.client.connections[0].send(Frame(FrameType.IP, UDP, udp((0, 0), port, 7, b"")), net.now)
    net.run()
    assert len(net.far.flows) == 1024
