"""Under each flood a guard is met, memory levels off, and honest hosts are served."""

import itertools
import re
import time
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.wire.certificate import Certificate
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.ipv4 import GRE, UDP
from benchmarks.ms_hosts import ADDRESSES, route_addresses
from tests.faults.floods import SCALE, Flood, mixed, unfinished_datagrams
from tests.faults.floods_bootstraps import first_steps
from tests.faults.floods_callers import Flooders, junk_handshakes, shutoff_request, unfinished_frame
from tests.support.labs import (
    NAME,
    Sockets,
    assert_carries_datagrams,
    assert_flowing,
    metric,
    restart,
    running,
    topology_text,
    turn_blocks_off,
)

pytestmark = pytest.mark.timeout(300 * SCALE)


@pytest.fixture(scope="module")
def lab():
    with running(topology_text("access-point")) as up:
        turn_blocks_off(up["router-a"], up["router-b"], up["ap"])
        yield up


@pytest.fixture
def sockets(lab):
    with Sockets(lab) as opened:
        yield opened


@pytest.fixture
def flooders(lab):
    """In the server's AS. The client is in the other."""
    with Flooders(lab["server"], lab["router-b"]) as enrolled:
        yield enrolled


@pytest.fixture
def server(lab):
    """Its certificate. Afterwards it is rid of the flood's connections."""
    yield Certificate.from_text(
        ask(lab["server"], "publish", name=NAME, ports=None, to=None)["certificate"]
    )
    restart(lab["server"])


def assert_shutoffs_are_done(lab, sockets):
    """By the AA of the server's AS, for a host of that AS and for one of another."""
    for _ in range(3):
        _, far = sockets.udp("server")
        flow = sockets.flow_of("server", far)
        ask(lab["server"], "shutoff", flow_id=flow["id"])
    near, _ = pair = sockets.udp()
    assert_flowing(pair)
    ask(lab["client"], "shutoff", flow_id=sockets.flow_of("client", near)["id"])


def test_handshakes_at_a_server(lab, sockets, flooders, server):
    share, kept = 16384 * 3 // 4, sockets.tcp()
    valid = flooders.handshakes(flooders.callers(600 * SCALE, server))
    junk = junk_handshakes(flooders.callers(10, server))
    with Flood(lab["server"], lab["server"], mixed(*[valid] * 7, junk)) as flood:
        earlier = flood.entries("incoming_connections")
        flood.assert_memory_levels_off(6000, lambda: flood.entries("incoming_connections") >= share)
        assert flood.entries("incoming_connections") <= share + earlier
        assert flood.refusals("handshakes_per_ephid")
        with flood.meanwhile():
            assert_flowing(kept, *(sockets.tcp() for _ in range(5)))


def test_handshakes_at_an_aa(lab, sockets, flooders):
    aa = flooders.descriptor.aa_certificate
    valid = flooders.handshakes(flooders.callers(8, aa))
    junk = junk_handshakes(flooders.callers(1000 * SCALE, aa))
    with Flood(lab["server"], lab["router-b"], mixed(valid, *[junk] * 7)) as flood:
        before = flood.entries("incoming_connections")
        flood.assert_memory_levels_off(8000, lambda: flood.refusals("handshakes_per_as"))
        assert flood.refusals("handshakes_per_ephid")
        assert flood.entries("incoming_connections") <= 8 * 64 + before
        with Flooders(lab["server"], lab["router-b"]) as modest:  # who never try twice
            for caller in (callers := modest.callers(16, aa)):
                flood.slip_in(caller.init())
            eventually(lambda: modest.were_answered(callers))
        with flood.meanwhile():
            assert_shutoffs_are_done(lab, sockets)


def test_shutoff_requests(lab, sockets, flooders):
    router, aa = lab["router-b"], flooders.descriptor.aa_certificate
    revoked, refused = (
        'apna_shutoffs_total{effect="revoked"}',
        'apna_service_requests_total{service="aa",status="refused"}',
    )
    recipient, innocent, *senders = flooders.callers(2 + 50 * SCALE, aa)
    true = itertools.cycle([shutoff_request(it, recipient, forged=False) for it in senders])
    forged = shutoff_request(innocent, recipient, forged=True)
    valid = flooders.frames(flooders.callers(40, aa), lambda _: [next(true)])
    bad = flooders.frames(flooders.callers(4, aa), lambda _: [forged])
    all_revoked, started = metric(router, revoked) + len(senders), time.monotonic()
    with Flood(lab["server"], router, mixed(valid, valid, bad)) as flood:
        flood.assert_memory_levels_off(
            5000,
            lambda: flood.refusals("aa_requests_per_as") and metric(router, revoked) >= all_revoked,
        )
        assert flood.refusals("aa_requests_per_ephid")
        assert metric(router, revoked) == all_revoked
        assert 0 < metric(router, refused) <= 4 * (5 + (time.monotonic() - started) / 10)
        with flood.meanwhile():
            assert_shutoffs_are_done(lab, sockets)


@pytest.mark.parametrize(("provider", "host"), [("router-b", "server"), ("ap", "guest")])
def test_bootstraps(lab, sockets, provider, host):
    provider, host = lab[provider], lab[host]
    route_addresses(host, provider)
    one, many = first_steps(provider, 1), first_steps(provider, 4000 * SCALE)
    started = time.monotonic()
    with Flood(host, provider, one) as flood:
        flood.assert_memory_levels_off(2000, lambda: flood.refusals("bootstraps_per_address"))
        assert flood.entries("bootstraps") <= 30 + 10 * (time.monotonic() - started)
    with Flood(host, provider, mixed(many, many, many, one)) as flood:
        flood.assert_memory_levels_off(6000, lambda: flood.has_filled("bootstraps", 4096, 15))
        with flood.meanwhile():
            restart(host)
            assert_flowing(sockets.tcp(host.name))


def test_fragments_of_frames(lab, sockets, flooders, server):
    frames = flooders.frames(flooders.callers(min(400 * SCALE, 4000), server), unfinished_frame)
    with Flood(lab["server"], lab["server"], frames) as flood:
        flood.assert_memory_levels_off(10_000, lambda: flood.has_filled("partial_frames", 1024, 5))
        with flood.meanwhile():
            assert_carries_datagrams(*sockets.udp())


def test_ip_fragments_at_a_hosts_tun_device(lab, sockets):
    """From another address, as from a machine of a gateway's LAN."""
    client = lab["client"]
    pieces = unfinished_datagrams(int(ADDRESSES[1]), int(IPv4Address(sockets.address())), UDP)
    with Flood(client, client, pieces) as flood:
        flood.assert_memory_levels_off(8000, lambda: flood.has_filled("partial_datagrams", 64, 5))
        with flood.meanwhile():
            assert_carries_datagrams(*sockets.udp())


@pytest.mark.parametrize(
    ("node", "port", "direction"),
    [("server", "inside", "egress"), ("transit", "outside", "ingress")],
)
def test_ip_fragments_at_a_router(lab, sockets, node, port, direction):
    """It drops each first fragment. The others do not show that they are APNA, and go to Linux."""
    router = lab["router-b"]
    ends = (lab[node].addresses.get("eth0", "203.0.113.1"), router.addresses[port])
    pieces = unfinished_datagrams(*(int(IPv4Address(it)) for it in ends), GRE, GRE_HEADER)
    with router.entered():
        room = int(Path("/proc/sys/net/ipv4/ipfrag_high_thresh").read_text())

    def held_by_linux():
        sockstat = Path(f"/proc/{router.pids[0]}/net/sockstat").read_text()
        return int(re.search(r"FRAG: .* memory (\d+)", sockstat)[1])

    with Flood(lab[node], router, pieces) as flood:
        flood.assert_memory_levels_off(5000, lambda: held_by_linux() >= room)
        assert held_by_linux() < 1.1 * room
        assert probes.verdicts(router, direction)["fragmented"] > flood.sent / 5
        with flood.meanwhile():
            assert_carries_datagrams(*sockets.udp())
