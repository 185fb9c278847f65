"""Streams between hosts whose kernels or links differ, which the wire must not show."""

import socket
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from apnactl.dataplane import ip
from apnactl.dataplane.tcp import SYN
from apnactl.lab.probes import Capture
from tests.support.labs import assert_carries_a_stream, set_link

HOSTS = "client", "server"
CLIENT_AID = 0xCB007101


@contextmanager
def turned_off(node, setting):
    path = Path("/proc/sys/net/ipv4", setting)
    with node.entered():
        before = path.read_text()
        path.write_text("0")
    try:
        yield
    finally:
        with node.entered():
            path.write_text(before)


def syn_from(capture, port):
    segments = (ip.decode(it).payload for it in capture.frames if it[0] >> 4 == 4)
    return next(it for it in segments if it[:2] == port.to_bytes(2) and it[13] & SYN)


@pytest.mark.parametrize("setting", ["tcp_window_scaling", "tcp_sack", "tcp_timestamps"])
@pytest.mark.parametrize("hosts", [HOSTS[:1], HOSTS[1:], HOSTS], ids="+".join)
def test_a_kernel_without_a_tcp_option_carries_a_stream_and_looks_like_any(
    lab, sockets, hosts, setting
):
    with ExitStack() as stack:
        for host in hosts:
            stack.enter_context(turned_off(lab[host], setting))
        with (
            Capture(lab["client"], "apna0") as at_client,
            Capture(lab["server"], "apna0") as at_server,
        ):
            near, far = sockets.tcp()
        ports = far.getpeername()[1], near.getpeername()[1]
        assert_carries_a_stream(near, far, 4 << 20)
    for syn in map(syn_from, (at_server, at_client), ports):
        assert syn[14:16] + syn[20:] == bytes.fromhex("8000 02040468 01010402 01030309")


def test_a_reader_with_a_small_buffer_gets_everything(sockets):
    listener = sockets.listener(socket.SOCK_STREAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    near = sockets.calling(listener)
    far = sockets.enter_context(listener.accept()[0])
    far.settimeout(15)
    assert_carries_a_stream(near, far, 1 << 19)


@pytest.mark.parametrize("host", HOSTS)
def test_a_link_of_1400_bytes_carries_a_stream_in_packets_of_a_listed_size(lab, sockets, host):
    set_link(lab[host], "eth0", mtu=1400)
    try:
        near, far = sockets.tcp()
        with Capture(lab["transit"], "to-a") as transit:
            assert_carries_a_stream(near, far)
    finally:
        set_link(lab[host], "eth0", mtu=1500)
    own = [it for it in transit.packets if (it.source.aid == CLIENT_AID) == (host == "client")]
    assert max(len(it.encode()) for it in own) in (1248, 1360)
