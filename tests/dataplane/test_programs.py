"""Finding a flow's program by asking Linux for its socket."""

import os
import socket
from ipaddress import IPv4Address

import pytest

from apnactl.dataplane.flow_table import FiveTuple
from apnactl.dataplane.programs import Programs
from apnactl.wire.ipv4 import TCP, UDP

LOCAL = IPv4Address("127.0.0.1")


@pytest.mark.parametrize("device", [b"", b"lo"], ids=["unbound", "bound"])
@pytest.mark.parametrize(
    ("kind", "protocol"), [(socket.SOCK_STREAM, TCP), (socket.SOCK_DGRAM, UDP)], ids=["tcp", "udp"]
)
def test_a_socket_is_found_even_if_it_is_bound_to_the_device(kind, protocol, device):
    with socket.socket(type=kind) as server, socket.socket(type=kind) as client:
        server.bind((str(LOCAL), 0))
        if protocol == TCP:
            server.listen()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        client.connect(server.getsockname())
        port, peer_port = client.getsockname()[1], server.getsockname()[1]
        pid = Programs("lo").process_of(
            FiveTuple(protocol, int(LOCAL), port, int(LOCAL), peer_port)
        )
    assert pid == os.getpid()
