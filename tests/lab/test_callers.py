"""From an address in a server's log to its caller, and to a shutoff."""

import socket
import time

import pytest

from apnactl.lab import probes
from apnactl.lab.probes import ask, report
from apnactl.lab.waiting import eventually
from tests.lab.test_disks import filled, on_a_small_disk
from tests.lab.test_shutoff import revoked
from tests.support.labs import (
    NAME,
    Sockets,
    assert_explained,
    assert_flowing,
    configured,
    connects,
    metric,
    restart,
    running,
    topology_text,
)

DONE = 'apna_host_shutoff_requests_total{outcome="done",trigger="command"}'


@pytest.fixture(scope="module")
def lab():
    """Its AS blocks nobody, or the client's third shutoff would be its last."""
    with running() as up:
        done = probes.apnactl(up["router-a"], "policy", "apply", "-", stdin="blocks.after = 0")
        assert done.returncode == 0, done.stderr
        yield up


def test_an_address_leads_to_its_caller_and_ends_an_open_connection(lab, sockets):
    server, other = lab["server"], sockets.tcp()
    near, far = sockets.tcp(server_family=socket.AF_INET6)
    (address, port, *_), flow = far.getpeername(), sockets.flow_of("server", far)
    (row,) = report(server, "host", "callers", address)
    assert (row["address"], row["port"], row["name"], row["until"]) == (address, port, NAME, None)
    assert all(row[key] == flow[key] for key in ("id", "peer_aid", "peer_ephid", "local_port"))
    assert report(server, "host", "callers")[-1] == row

    before, now = metric(server, DONE), time.strftime("%d/%b/%Y:%H:%M:%S %z")
    done = report(server, "host", "shutoff", f"[{address}]:{port}", "--at", now)
    assert done["peer_ephid"] == row["peer_ephid"]
    assert row["peer_ephid"] in revoked(lab)
    assert metric(server, DONE) == before + 1
    for end in (near, far):
        with pytest.raises(ConnectionResetError):
            end.recv(64)
    assert_flowing(other)

    early = probes.apnactl(server, "host", "shutoff", other[1].getpeername()[0], "--at=2020-01-01")
    assert_explained(early, "has nobody")
    assert_explained(probes.apnactl(server, "host", "shutoff", "192.0.2.1"), "an APNA caller")
    assert report(lab["client"], "host", "callers") == []
    assert not list(lab["client"].directory.rglob("callers*"))


@pytest.mark.parametrize("kill", [False, True])
def test_a_caller_is_shut_off_and_traced_after_a_restart(lab, sockets, kill):
    server, (_, far) = lab["server"], sockets.tcp()
    address, ephid = far.getpeername()[0], sockets.flow_of("server", far)["peer_ephid"]
    files = server.directory / "state"
    eventually(lambda: any(bytes.fromhex(ephid) in it.read_bytes() for it in files.glob("call*")))
    restart(server, kill=kill)
    eventually(lambda: connects(sockets))
    (row,) = report(server, "host", "callers", f"::ffff:{address}")
    assert row["since"] <= row["until"] < row["evidence_until"]
    traced = report(lab["router-a"], "ephid", "trace", row["peer_ephid"], "--reason=abuse")
    assert traced["subscriber"] == "client"
    assert report(server, "host", "shutoff", address)["peer_ephid"] == ephid
    assert ephid in revoked(lab)


def test_a_full_disk_stops_neither_traffic_nor_shutoffs_and_loses_no_caller(lab, sockets):
    server = lab["server"]
    with on_a_small_disk(server) as directory:
        with filled(directory):
            assert_flowing(pair := sockets.tcp())
            address = pair[1].getpeername()[0]
            assert report(server, "host", "shutoff", address)["peer_ephid"] in revoked(lab)
            assert "callers.db" in str(ask(server, "status")["problems"])
        restart(server)
        assert len(report(server, "host", "callers", address)) == 1


def test_a_caller_with_an_ephid_for_each_packet_is_shut_off_whole(lab, sockets):
    with configured(lab["client"], 'granularity = "packet"'):
        near, far = sockets.tcp()
        assert_flowing((near, far))
        report(lab["server"], "host", "shutoff", far.getpeername()[0])
        for end in (near, far):
            with pytest.raises(ConnectionResetError):
                end.recv(64)


def test_a_shared_address_shuts_off_nobody_without_its_port(lab, sockets):
    server = lab["server"]
    with configured(server, 'addresses = "198.18.0.0/24"'):
        listener, pairs = sockets.listener(socket.SOCK_STREAM), {}
        while True:
            near, far = sockets.calling(listener), sockets.enter_context(listener.accept()[0])
            address, port = far.getpeername()
            if address in pairs:
                break
            pairs[address] = near, far
        before = revoked(lab)
        refused = probes.apnactl(server, "host", "shutoff", address, f"--at={time.time()}")
        assert_explained(refused, "shared by several callers", "port")
        ephid = sockets.flow_of("server", far)["peer_ephid"]
        report(server, "host", "shutoff", f"{address}:{port}")
        assert revoked(lab) - before == {ephid}
        assert_flowing(pairs[address])


def test_a_rule_shuts_off_some_of_a_flood_of_connections_and_all_are_logged(lab, sockets):
    server = lab["server"]
    with configured(server, "auto_shutoff = [{ connections_per_second = 1 }]"):
        known, sink = len(report(server, "host", "callers")), sockets.listener(socket.SOCK_DGRAM)
        calls = 0
        while not metric(server, DONE.replace("command", "rule")):
            sockets.calling(sink).send(b"flood")
            calls += sink.recv(64) == b"flood"
        report(server, "host", "down")
        assert len(report(server, "host", "callers")) == known + calls
        report(server, "host", "up")


def test_a_gateway_knows_the_callers_of_its_lans_server():
    with running(topology_text("gateway")) as lab, Sockets(lab) as sockets:
        near, far = sockets.tcp()
        address, gateway = far.getpeername()[0], lab["gateway-b"]
        near.close()
        far.close()
        (row,) = eventually(
            lambda: [it for it in report(gateway, "host", "callers") if it["until"]]
        )
        assert row["address"] == address
        assert report(gateway, "host", "shutoff", address)["peer_ephid"] in revoked(lab)
        eventually(lambda: ask(lab["gateway-a"], "status")["recent_shutoffs"])
