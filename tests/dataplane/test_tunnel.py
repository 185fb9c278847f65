"""Flows between two tunnels."""

import pytest

from apnactl.dataplane import ip, tunnel
from apnactl.dataplane.flow_limits import FlowLimits
from apnactl.dataplane.flow_table import FiveTuple, Flow
from apnactl.dataplane.tcp import ACK, FIN, RST, SYN
from apnactl.transport.connection import CloseReason
from apnactl.transport.session_keys import DATA_OVERHEAD
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import ICMP, TCP, UDP, Datagram
from apnactl.wire.packet import PacketType
from tests.support.memory import Certifier
from tests.support.segments import tcp, udp
from tests.support.tunnels import CLOSED_PORT, OUT, PLAN, TunnelHost, two_tunnels


@pytest.fixture
def net():
    return two_tunnels()


def open_tcp(net):
    net.near.send(TCP, OUT, 40000, 80, SYN)
    net.far.reply(SYN | ACK)
    net.near.reply(ACK)


def refuse(net, got):
    error = ip.PORT_UNREACHABLE + bytes(6) + ip.encode(got)
    net.far.tunnel.from_program(
        ip.encode(Datagram(got.destination, got.source, ICMP, error)), net.now
    )


def test_each_flow_has_its_own_ephid_and_address_and_no_ip_header_is_sent(net):
    for port in (40000, 40001):
        net.near.send(UDP, OUT, port, 53, b"question")
        net.far.reply(b"answer")
    assert [it.payload for it in net.near.written] == [
        udp(OUT, 53, port, b"answer") for port in (40000, 40001)
    ]
    assert len({it.source for it in net.far.written}) == 2
    assert len({p.source for _, p in net.sent if p.type == PacketType.INIT}) == 2
    net.near.send(UDP, OUT, 40000, 53, bytes(128 - DATA_OVERHEAD - 4 - 8))
    assert len(net.last(PacketType.DATA).encode()) == 128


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
    assert net.near.reports == [CloseReason.NO_ANSWER]


def test_a_segment_of_a_forgotten_flow_is_reset_but_a_reset_is_not(net):
    net.near.send(TCP, OUT, 40000, 80, ACK)
    net.near.send(TCP, OUT, 40000, 80, RST)
    assert [it.payload for it in net.near.written] == [tcp(OUT, 80, 40000, RST, numbers=(2000, 0))]
    assert net.sent == []


def test_a_flow_that_was_shut_off_gets_no_new_ephid_while_its_program_goes_on(net):
    net.near.send(UDP, OUT, 40000, 7, b"spam")
    net.client.connections[0].close(net.now, CloseReason.SHUT_OFF)
    for _ in range(5):
        net.run(100)
        net.near.send(UDP, OUT, 40000, 7, b"spam")
    assert len(net.far.written) == len(net.times_of(PacketType.INIT)) == 1
    assert [(it.protocol, it.payload[:2]) for it in net.near.written] == [(ICMP, b"\3\x0d")] * 6


def test_a_server_takes_only_new_flows_to_published_ports_and_a_client_takes_none(net):
    net.near.send(UDP, OUT, 40000, 7, b"")
    (outgoing,), (incoming,) = net.client.connections, net.server.connections
    outgoing.send(Frame(FrameType.IP, TCP, tcp((0, 0), 1, 80, ACK)), net.now)
    outgoing.send(Frame(FrameType.IP, 132, bytes(40)), net.now)
    incoming.send(Frame(FrameType.IP, TCP, tcp((0, 0), 1, 22, SYN)), net.now)
    net.run()
    assert len(net.rejections) == 4  # the last is the refusal of the first, which had no flow
    assert (net.near.written, len(net.far.written), len(net.far.flows)) == ([], 1, 1)


@pytest.mark.parametrize(("protocol", "fields", "told_by"), [(TCP, SYN, TCP), (UDP, b"", ICMP)])
def test_a_flow_to_a_port_that_is_not_published_fails_at_once(net, protocol, fields, told_by):
    net.near.send(protocol, OUT, 40000, CLOSED_PORT, fields)
    assert [it.protocol for it in net.near.written] == [told_by]
    assert net.near.reports == ["the server does not publish this port, or has no room"]
    assert net.near.flows == net.far.written == net.server.connections == []


def test_ipv6_is_the_same_on_the_wire_and_a_server_gets_the_version_that_it_takes(net):
    out = tuple(map(PLAN.v6, OUT))
    net.near.send(TCP, out, 40000, 80, SYN)
    net.far.reply(RST | ACK)
    net.far.reply(SYN | ACK)
    assert [ip.is_v6(it.source) for it in net.far.written] == [False, True]
    assert [(it.source, it.payload[13]) for it in net.near.written] == [(out[1], SYN | ACK)]
    net.near.send(TCP, out, 40000, 80, ACK, data=bytes(128 - DATA_OVERHEAD - 4 - 20))
    assert len(net.last(PacketType.DATA).encode()) == 128


def test_an_error_about_a_flow_crosses_without_addresses_or_checksums(net):
    net.near.send(UDP, OUT, 40000, 7, b"anyone?")
    net.far.reply(b"yes")
    got = net.far.written[0]
    error = ip.PORT_UNREACHABLE + bytes(6) + got.encode()
    frames, take = [], net.near.tunnel.frame_received
    net.near.tunnel.frame_received = lambda *it: (frames.append(it[1]), take(*it))
    net.far.tunnel.from_program(
        Datagram(got.destination, got.source, ICMP, error).encode(), net.now
    )
    net.run()
    assert frames[0].body == b"\3\3" + bytes(6) + b"\x11\0\0\0" + got.payload[:6] + bytes(2)
    quoted = Datagram.decode(net.near.written[-1].payload[8:])
    assert (quoted[:2], quoted.payload[:4]) == (OUT, udp(OUT, 40000, 7, b"")[:4])


def test_too_big_is_never_handed_to_the_local_stack(net):
    net.near.send(UDP, OUT, 40000, 7, b"")
    quote = b"\x11\0\0\0" + net.far.written[0].payload
    net.server.connections[0].send(Frame(FrameType.IP, ICMP, b"\3\4" + bytes(6) + quote), net.now)
    net.run()
    assert (net.rejections, net.near.written) == (["this ICMP error is not carried"], [])


def test_a_full_table_refuses_new_flows_and_keeps_the_old(net):
    net.near = TunnelHost(net, max_flows=1)
    for port in (40000, 40001, 40000):
        net.near.send(UDP, OUT, port, 53, b"")
    assert ([it.protocol for it in net.near.written], len(net.far.written)) == ([ICMP], 2)


def test_look_ups_take_no_room_from_other_flows_and_work_at_the_limit(net):
    net.near, to_dns = TunnelHost(net, max_flows=1), (PLAN.own, PLAN.dns_service)
    for port, ends in enumerate((to_dns, OUT, to_dns, OUT), 40000):
        net.near.send(UDP, ends, port, 53, b"")
    assert [flow.ends.port for flow in net.near.flows] == [40000, 40001, 40002]


def test_a_datagram_that_both_versions_refuse_leaves_no_flow_stuck_on_ipv6(net):
    net.near.send(UDP, OUT, 40000, 7, b"early")
    for _ in range(2):
        refuse(net, net.far.written[-1])
    net.near.send(UDP, OUT, 40000, 7, b"later")
    assert [ip.is_v6(it.source) for it in net.far.written] == [False, True, False]
    assert [it.protocol for it in net.near.written] == [ICMP]


def test_one_as_leaves_room_for_another_and_all_for_a_servers_own_flows(net):
    net.listen((far := TunnelHost(net, max_flows=32)).tunnel)
    ports, counts = iter(range(40000, 50000)), []
    for aid in range(3, 7):
        net.near.provider = Certifier(aid)
        net.descriptors[aid] = net.near.provider.descriptor
        for _ in range(32):
            net.near.send(UDP, OUT, next(ports), 7, b"")
        counts.append(len(far.flows))
    assert counts == [21, 27, 28, 28]
    net.run(120)
    assert len(far.tunnel.guards["incoming_flows"]) == 0


def test_one_ephid_leaves_room_for_the_others_of_its_as(net):
    net.listen((far := TunnelHost(net, max_flows=80)).tunnel)
    net.near.send(UDP, OUT, 40000, 7, b"")
    for port in range(80):
        net.client.connections[0].send(Frame(FrameType.IP, UDP, udp((0, 0), port, 7, b"")), net.now)
    net.run()
    assert len(far.flows) == 42
    net.near.send(UDP, OUT, 40001, 7, b"")
    assert len(far.flows) == 43


def test_only_the_latest_long_datagrams_are_kept_for_a_program_that_takes_ipv6(net, monkeypatch):
    monkeypatch.setattr(tunnel, "_MAX_OVERSIZED", 2)
    for port, size in enumerate((100, 9000, 9000, 9000), 40000):
        net.near.send(UDP, OUT, port, 7, bytes(size))
    for got in net.far.written[:]:
        refuse(net, got)
    assert [len(it.payload) - 8 for it in net.far.written[4:]] == [100, 9000, 9000]


def test_the_reset_of_a_kernel_without_a_socket_does_not_show_the_sequence_offset(net):
    open_tcp(net)
    net.near.send(TCP, OUT, 40000, 80, RST | ACK, numbers=(0, 7))
    assert net.far.written[-1].payload[4:8] == bytes(4)


def test_a_second_syn_ack_cannot_change_what_the_first_offered(net):
    net.near.send(TCP, OUT, 40000, 80, SYN)
    port, (server,) = int.from_bytes(net.far.written[0].payload[:2]), net.server.connections
    for options in (b"\3\3\7", b""):
        server.send(Frame(FrameType.IP, TCP, tcp((0, 0), 80, port, SYN | ACK, options)), net.now)
    net.run()
    assert [it.payload[-3:] for it in net.near.written] == [b"\3\3\7"] * 2


def test_a_socket_that_may_have_ignored_its_peers_reset_is_reset_when_its_flow_goes(net):
    open_tcp(net)
    net.near.reply(RST)
    net.run(31)
    assert [it.payload[13] for it in net.far.written[-2:]] == [RST, RST]


def test_callers_cannot_end_a_hosts_own_closed_flows():
    limits = FlowLimits(2)
    own, *theirs = (
        Flow(FiveTuple(TCP, 1, port, 2, 80), outgoing=port == 0, monotonic=0) for port in range(4)
    )
    displaced = []
    for flow in (own, *theirs):
        displaced.append(limits.add(flow))
        limits.close(flow)
    assert displaced == [None, None, theirs[0], theirs[0]]
