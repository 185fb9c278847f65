"""Linux's own MPTCP and Fast Open, whose options would tell a peer who and where a host is."""

import socket
import subprocess
from ipaddress import IPv4Address
from pathlib import Path

from apnactl.dataplane import ip
from apnactl.lab.probes import Capture
from apnactl.wire.ipv4 import TCP
from tests.support.labs import assert_carries_a_stream, assert_flowing, tool

HOSTS = "client", "server"
USUAL = {2, 3, 4}  # kinds of option, which every handshake has
ALLOWED = USUAL | {5}
MPTCP, FAST_OPEN = 30, 34
TCP_FASTOPEN_CONNECT = 30  # which Python does not name


def option_kinds(capture, source_port):
    """Those in the segments from that port, on a TUN device."""
    kinds = set()
    for datagram in (ip.decode(it) for it in capture.frames if it[0] >> 4 == 4):
        segment = datagram.payload
        if datagram.protocol == TCP and int.from_bytes(segment[:2]) == source_port:
            options = segment[20 : (segment[12] >> 4) * 4]
            while (options := options.lstrip(b"\1")) and options[0]:
                kinds.add(options[0])
                options = options[max(options[1], 2) :]
    return kinds


def set_mptcp(node, *arguments):
    with node.entered():
        subprocess.run([tool("ip"), "mptcp", *arguments], check=True)


def mptcp_socket(sockets, node):
    with sockets.lab[node].entered():
        made = sockets.enter_context(socket.socket(proto=socket.IPPROTO_MPTCP))
    made.settimeout(15)
    return made


def test_mptcp_becomes_ordinary_tcp_and_stays_off_plain_ip(lab, sockets):
    real = {host: IPv4Address(lab[host].addresses["eth0"]) for host in HOSTS}
    set_mptcp(lab["server"], "endpoint", "add", str(real["server"]), "signal")
    set_mptcp(lab["client"], "limits", "set", "subflows", "2", "add_addr_accepted", "2")
    listener, near = mptcp_socket(sockets, "server"), mptcp_socket(sockets, "client")
    listener.bind(("", 0))
    listener.listen()
    server = sockets.address(), listener.getsockname()[1]
    with (
        Capture(lab["transit"], "to-a") as transit,
        Capture(lab["client"], "apna0") as at_client,
        Capture(lab["server"], "apna0") as at_server,
    ):
        near.connect(server)
        far = sockets.enter_context(listener.accept()[0])
        far.settimeout(15)
        client_port, wire_port = near.getsockname()[1], far.getpeername()[1]
        assert_flowing((near, far))
        assert_carries_a_stream(near, far)

    assert len(transit.packets) == len(transit.datagrams) > 0
    for address in real.values():
        assert not any(address.packed in frame for frame in transit.frames)
    assert MPTCP in option_kinds(at_client, client_port)
    assert USUAL <= option_kinds(at_server, wire_port) <= ALLOWED
    assert USUAL <= option_kinds(at_client, server[1]) <= ALLOWED


def test_fast_open_exchanges_its_data_and_no_cookie(lab, sockets):
    for host in HOSTS:
        with lab[host].entered():
            Path("/proc/sys/net/ipv4/tcp_fastopen").write_text("3")  # as client and as server
    listener = sockets.listener(socket.SOCK_STREAM)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 8)
    server = sockets.address(), listener.getsockname()[1]
    offered, crossed = set(), set()
    for _ in range(3):  # a later call would show a cookie, or ask by the experimental option
        near = sockets.on("client", socket.SOCK_STREAM)
        near.setsockopt(socket.IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1)
        with (
            Capture(lab["client"], "apna0") as at_client,
            Capture(lab["server"], "apna0") as at_server,
        ):
            near.connect(server)
            near.sendall(b"request")
            far = sockets.enter_context(listener.accept()[0])
            far.settimeout(15)
            assert far.recv(64) == b"request"
            assert_flowing((near, far))
        offered |= option_kinds(at_client, near.getsockname()[1])
        crossed |= option_kinds(at_server, far.getpeername()[1])
        crossed |= option_kinds(at_client, server[1])
    assert FAST_OPEN in offered
    assert USUAL <= crossed <= ALLOWED
