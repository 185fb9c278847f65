"""What a full table does: closed flows give way, open ones stay, and refusals are counted."""

import pytest

from apnactl.base.rate_limit import refusals_of
from apnactl.dataplane.tcp import ACK, FIN, RST, SYN
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP
from tests.support.segments import tcp, udp
from tests.support.tunnels import OUT, PLAN, TunnelHost, two_tunnels


def serving(max_flows=16384, connections=16384, addresses=None):
    net = two_tunnels()
    net.far = TunnelHost(net, max_flows=max_flows)
    net.listen(net.far.tunnel)
    net.server.guards["incoming_connections"].size = connections
    if addresses:
        net.far.tunnel.guards["caller_addresses"].__init__(PLAN.for_callers[:addresses])
    return net


def share_one_connection(net):
    net.near.send(UDP, OUT, 39999, 7, b"")
    (connection,) = net.client.connections
    net.near.dial = lambda flow, now: net.near.tunnel.connected(flow, connection, now)
    return connection


def connect(net, port):
    """Returns the caller's address as the server sees it."""
    net.far.written.clear()
    net.near.send(TCP, OUT, port, 80, SYN)
    (syn,) = net.far.written
    net.far.reply(SYN | ACK)
    net.near.reply(ACK)
    return syn.source


def connect_and_close(net, port):
    address = connect(net, port)
    net.near.reply(FIN | ACK)
    net.far.reply(FIN | ACK)
    return address


def refusals(*parts):
    return {name: n for part in parts for name, n in refusals_of(part.guards).items() if n}


@pytest.mark.parametrize("limit", ["max_flows", "connections", "addresses"])
def test_closed_flows_give_way_at_each_limit_of_a_server_and_an_open_one_stays(limit):
    net = serving(**{limit: 8})
    kept = connect(net, 39999)
    assert kept not in [connect_and_close(net, port) for port in range(40000, 40040)]
    assert [flow.state for flow in net.far.flows] == ["open"] + ["closed"] * 7
    assert net.near.reports == net.rejections == []
    assert refusals(net.server, net.far.tunnel) == {}


def test_closed_flows_give_way_at_a_client_and_the_oldest_goes_first():
    net = serving()
    net.near = TunnelHost(net, max_flows=3)
    for port in range(40000, 40010):
        connect_and_close(net, port)
    assert [flow.ends.port for flow in net.near.flows] == [40007, 40008, 40009]
    assert len(net.client.connections) == len(net.server.connections) == 3


def test_closed_flows_of_one_connection_count_against_no_share():
    net = serving(max_flows=16)
    share_one_connection(net)
    assert len({connect_and_close(net, port) for port in range(40000, 40040)}) == 1
    assert (len(net.far.flows), net.near.reports) == (16, [])


def test_only_max_flows_limits_the_flows_of_one_connection():
    net = serving(max_flows=2400)
    connection = share_one_connection(net)
    for port in range(1400):
        connection.send(Frame(FrameType.IP, UDP, udp((0, 0), port, 8, b"")), net.now)
    net.run()
    assert len(net.far.flows) == 2400 * 7 // 8 * 3 // 5
    assert refusals(net.far.tunnel) == {"incoming_flows": 1401 - 1260}


def test_a_client_counts_the_flows_that_it_refuses():
    net = serving()
    net.near = TunnelHost(net, max_flows=1)
    for port in range(40000, 40003):
        net.near.send(TCP, OUT, port, 80, SYN)
    assert net.near.reports == ["the limit of 1 flows is reached"] * 2
    assert refusals(net.near.tunnel) == {"flows": 2}


def test_an_idle_connection_cannot_become_busy_beyond_its_ases_share():
    net = serving(connections=4)
    connect(net, 39999)
    net.near.reply(RST)
    (idle,) = net.client.connections
    for port in range(40000, 40003):
        connect(net, port)
    idle.send(Frame(FrameType.IP, TCP, tcp((0, 0), 1, 80, SYN)), net.now)
    net.near.send(TCP, OUT, 40003, 80, SYN)
    assert [flow.state for flow in net.far.flows] == ["closed"] + ["open"] * 3
    assert refusals(net.server) == {"incoming_connections": 2}


def test_callers_share_addresses_only_while_open_flows_have_them_all():
    net = serving(addresses=2)
    first, second = PLAN.for_callers[:2]
    assert [connect(net, port) for port in range(40000, 40003)] == [first, second, first]
    net.far.flows[1].connection.close(net.now)
    assert connect(net, 40003) == second


def test_a_caller_cannot_take_over_the_flow_of_one_that_shares_its_address():
    net = serving(addresses=1)
    for port in (40000, 40001):
        connect(net, port)
    victim, other = net.near.flows
    before = net.far.flows
    net.far.written.clear()
    syn = tcp((0, 0), victim.wire_port, 80, SYN)
    other.connection.send(Frame(FrameType.IP, TCP, syn), net.now)
    net.run()
    assert (net.far.flows, net.far.written) == (before, [])
    assert refusals(net.far.tunnel) == {"caller_addresses": 1}
