"""What transit can and cannot link, for each choice of what gets an EphID of its own."""

import itertools
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from apnactl.lab.probes import Capture, apnactl, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.transport.session_keys import padded_size
from apnactl.wire import encapsulation
from apnactl.wire.packet import Packet, PacketType
from tests.support.labs import (
    NAME,
    TWO_AS,
    assert_carries_a_stream,
    assert_explained,
    assert_flowing,
    configured,
    run_on,
    running,
)

# It opens a flow for each size, sends three datagrams of that size, and waits to be heard.
SENDER = """
import socket, sys
for size in sys.argv[3:]:
    flow = socket.socket(type=socket.SOCK_DGRAM)
    flow.connect((sys.argv[1], int(sys.argv[2])))
    for _ in range(3):
        flow.send(bytes(int(size)))
        flow.recv(1)
"""
OVERHEAD = 4 + 8  # the headers of the frame and of UDP


@pytest.fixture(scope="module")
def lab():
    with running(TWO_AS) as up:
        yield up


def seen_at_transit(sockets, *runs):
    """For each size that was sent, its packets with their outer source ports.

    Sizes must be 64 bytes apart, or padding makes them alike.
    """
    lab, sink = sockets.lab, sockets.listener(socket.SOCK_DGRAM)
    sizes = [size for _, of_run in runs for size in of_run]
    with Capture(lab["transit"], "to-a") as transit, ThreadPoolExecutor() as threads:
        threads.submit(lambda: [sink.sendto(b"!", sink.recvfrom(999)[1]) for _ in sizes * 3])
        for prefix, of_run in runs:
            command = *prefix, sys.executable, "-c", SENDER, NAME, sink.getsockname()[1], *of_run
            assert run_on(lab, "client", *command, timeout=30).returncode == 0
    seen = [
        (Packet.decode(encapsulation.decapsulate(it)), it.payload[:2]) for it in transit.datagrams
    ]
    lengths = (padded_size(size + OVERHEAD) for size in sizes)
    return [[it for it in seen if len(it[0].encode()) == length] for length in lengths]


def ephids(*groups):
    return {packet.source.ephid for group in groups for packet, _ in group}


def assert_unlinkable(*groups):
    assert all(groups)
    for one, other in itertools.combinations(groups, 2):
        for (a, a_port), (b, b_port) in itertools.product(one, other):
            assert a.source.ephid != b.source.ephid
            assert abs(a.ctr - b.ctr) > 100
            assert a.payload[:4] != b.payload[:4]  # the session's index
            # There are 16,384 ports. Two may meet by chance, but only as the EphIDs already show.
            assert (a_port == b_port) == (port_of(a) == port_of(b))


def port_of(packet):
    return int.from_bytes(packet.source.ephid[-2:]) % 16384


PLAINLY, APART = (), ("apnactl", "host", "exec", "--")


def test_per_flow(sockets):
    flows = seen_at_transit(sockets, (PLAINLY, [500, 564]), (PLAINLY, [628]))
    assert_unlinkable(*flows)
    assert [len(ephids(flow)) for flow in flows] == [1, 1, 1]


def test_per_host_with_one_program_run_apart(lab, sockets):
    with configured(lab["client"], 'granularity = "host"'):
        *usual, one, two = seen_at_transit(
            sockets, (PLAINLY, [500, 564]), (PLAINLY, [628]), (APART, [692, 756])
        )
    assert len(ephids(*usual)) == len(ephids(one, two)) == 1
    assert_unlinkable(usual[0] + usual[1] + usual[2], one + two)


def test_flows_that_share_an_ephid_are_shut_off_together(lab, sockets):
    with configured(lab["client"], 'granularity = "host"'):
        pairs = sockets.tcp(), sockets.tcp()
        report(lab["server"], "host", "shutoff", sockets.flow_of("server", pairs[0][1])["id"])
        for near, _ in pairs:
            with pytest.raises(ConnectionResetError):
                near.recv(64)


@pytest.mark.parametrize("granularity", ["flow", "host"])
def test_only_open_flows_fill_a_server_and_it_shows_what_it_refuses(lab, sockets, granularity):
    line = f'granularity = "{granularity}"'
    with configured(lab["server"], "max_flows = 16"), configured(lab["client"], line):
        for _ in range(60):
            near, far = sockets.tcp()
            near.close()
            assert far.recv(1) == b""
            far.close()
        assert ask(lab["server"], "status")["refusals"] == {}
        with pytest.raises(ConnectionRefusedError):
            [sockets.tcp() for _ in range(16)]
        assert ask(lab["server"], "status")["refusals"] == {"incoming_flows": 1}
        assert all(f"(pid {os.getpid()})" in it["program"] for it in ask(lab["client"], "flows"))


def test_per_application(lab, sockets):
    with configured(lab["client"], 'granularity = "application"'):
        flows = seen_at_transit(
            sockets, (PLAINLY, [500]), (PLAINLY, [564]), (APART, [628, 692]), (APART, [756])
        )
    assert len(ephids(*flows[:2])) == len(ephids(*flows[2:4])) == 1
    assert_unlinkable(flows[0] + flows[1], flows[2] + flows[3], flows[4])


def test_per_packet(lab, sockets):
    line = 'granularity = "packet"'
    with configured(lab["client"], line), configured(lab["server"], line):
        (flow,) = seen_at_transit(sockets, (PLAINLY, [500]))
        assert_carries_a_stream(*sockets.tcp(), size=1 << 20)  # more than the pool holds
        near, far = sockets.udp()
        report(lab["server"], "host", "shutoff", sockets.flow_of("server", far)["id"])
        with pytest.raises(OSError, match="No route to host"):
            near.recv(64)
    assert_unlinkable(*([packet] for packet in flow))
    assert [packet.type for packet, _ in flow] == [PacketType.DATA_OT] * 3
    assert len({packet.destination for packet, _ in flow}) == 3
    numbers = sorted(int.from_bytes(packet.payload[4:8]) for packet, _ in flow)
    assert all(b - a > 10 for a, b in itertools.pairwise(numbers))


def test_a_host_chooses_among_three_lifetimes(lab, sockets):
    for name, seconds in (("short", 900), ("medium", 7200), ("long", 86400)):
        with configured(lab["client"], f'lifetime = "{name}"'):
            ephid = sockets.flow_of("client", sockets.udp()[0])["local_ephid"]
        expires = report(lab["router-a"], "ephid", "trace", ephid, "--reason=test")["expires"]
        assert -60 < datetime.fromisoformat(expires).timestamp() - time.time() - seconds <= 300


def test_a_host_revokes_an_ephid_of_its_own_and_no_other(lab, sockets):
    (near, far), other = sockets.tcp(), sockets.tcp()
    flow, before = sockets.flow_of("client", near), verdicts(lab["router-a"], "ingress")["revoked"]
    assert_explained(apnactl(lab["client"], "host", "revoke", flow["peer_ephid"]), "refused")
    report(lab["client"], "host", "revoke", flow["local_ephid"])
    causes = {it["ephid"]: it["cause"] for it in report(lab["router-a"], "ephid", "revoked")}
    assert causes[flow["local_ephid"]] == "host"
    with pytest.raises(ConnectionResetError):
        near.recv(64)
    far.send(b"anyone?")
    eventually(lambda: verdicts(lab["router-a"], "ingress")["revoked"] > before)
    assert_flowing(other)


def test_after_a_shutoff_the_host_names_the_program(lab, sockets):
    sink = sockets.listener(socket.SOCK_STREAM)
    url = f"http://{NAME}:{sink.getsockname()[1]}/"
    with ThreadPoolExecutor() as threads:
        curl = threads.submit(run_on, lab, "client", *APART, "curl", "--max-time", "30", url)
        with sink.accept()[0] as far:
            flow = sockets.flow_of("server", far)
            ask(lab["client"], "flows")  # which waits for the search for each flow's program
            report(lab["server"], "host", "shutoff", flow["id"])
    assert "reset by peer" in curl.result().stderr
    shutoff = ask(lab["client"], "status")["recent_shutoffs"][-1]
    assert (shutoff["ephid"], shutoff["programs"][0].split()[0]) == (flow["peer_ephid"], "curl")
    assert "curl (pid " in apnactl(lab["client"], "host", "status").stdout
