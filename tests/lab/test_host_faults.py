"""Clocks that jump, routes that would loop, and a first packet that carries data."""

import os
import signal
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from pyroute2 import IPRoute

from apnactl.lab.probes import Capture, ask, report
from apnactl.lab.waiting import eventually
from apnactl.wire.packet import PacketType
from tests.support.labs import assert_flowing, configured, connects, restart

(FAKETIME,) = Path("/usr/lib").glob("*/faketime/libfaketime.so.1")


@contextmanager
def stepping_clock(node, tmp_path):
    """The node's daemon gets a wall clock of its own, and the function returned steps that."""

    def step(seconds):
        (tmp_path / "next").write_text(f"{seconds:+d}")
        (tmp_path / "next").replace(tmp_path / "offset")

    step(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LD_PRELOAD", str(FAKETIME))
        patch.setenv("FAKETIME_TIMESTAMP_FILE", str(tmp_path / "offset"))
        for switch in ("FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "FAKETIME_DISABLE_SHM"):
            patch.setenv(switch, "1")
        restart(node)
    try:
        yield step
    finally:
        restart(node)


def test_a_hosts_own_clock_does_not_matter_and_is_reported_as_skew(lab, sockets, tmp_path):
    with stepping_clock(lab["client"], tmp_path) as step:
        pair = sockets.tcp()
        for seconds in (3600, -3600):
            step(seconds)
            assert_flowing(pair, sockets.tcp())
            assert ask(lab["client"], "status")["clock_skew_seconds"] == seconds


@pytest.mark.parametrize("seconds", [3600, -3600])
def test_hosts_follow_their_routers_clock_and_no_revoked_ephid_comes_back(
    lab, sockets, tmp_path, seconds
):
    router, client = lab["router-a"], lab["client"]
    with stepping_clock(router, tmp_path) as step:
        pair, (_, unwanted) = sockets.tcp(), sockets.udp()
        flow = sockets.flow_of("server", unwanted)
        report(lab["server"], "host", "shutoff", flow["id"])
        step(seconds)
        eventually(
            lambda: f"stepped by {seconds:+d} s" in "".join(ask(router, "status")["problems"])
        )
        sockets.calling(sockets.listener(socket.SOCK_DGRAM)).send(b"lost")
        eventually(lambda: ask(client, "status")["clock_skew_seconds"] == -seconds, 30)
        step(0)
        eventually(lambda: connects(sockets), 60)
        assert_flowing(pair)
        assert flow["peer_ephid"] in {it["ephid"] for it in report(router, "ephid", "revoked")}
        eventually(lambda: ask(router, "status")["problems"] == [])


def test_an_agent_that_was_frozen_carries_on(lab, sockets):
    near, far = sockets.tcp()
    os.kill(*lab["client"].pids, signal.SIGSTOP)
    near.send(b"while asleep")
    far.send(b"meanwhile")
    os.kill(*lab["client"].pids, signal.SIGCONT)
    assert (far.recv(64), near.recv(64)) == (b"while asleep", b"meanwhile")


@pytest.mark.parametrize("prefix", ["0.0.0.0/0", "198.51.100.1/32"])
def test_a_route_into_the_tun_makes_no_loop(lab, sockets, prefix):
    client, pair = lab["client"], sockets.tcp()
    with client.entered(), IPRoute() as netlink:
        route = {"dst": prefix, "oif": socket.if_nametoindex("apna0")}
        netlink.route("add", **route)
        with Capture(client, "apna0") as tun:
            assert_flowing(pair, sockets.tcp())
            with pytest.raises(ConnectionRefusedError):
                sockets.on("client", socket.SOCK_STREAM).connect(
                    (prefix[:-3] if "/32" in prefix else "192.0.2.1", 80)
                )
        netlink.route("del", **route)
    assert 0 < len(tun.frames) < 100
    assert not any(b"\0\0\x88\xb5" in frame for frame in tun.frames)


def test_early_data_rides_in_the_first_packet_only_when_both_ends_turn_it_on(lab, sockets):
    def packets_until_delivery():
        sink = sockets.listener(socket.SOCK_DGRAM)
        with Capture(lab["transit"], "to-a") as transit:
            sockets.calling(sink).send(bytes(600))
            sink.recv(600)
        return [p.type for p in transit.packets if len(p.payload) > 600]

    assert packets_until_delivery() == [PacketType.DATA]
    with (
        configured(lab["server"], "early_data = true"),
        configured(lab["client"], "early_data = true"),
    ):
        assert packets_until_delivery() == [PacketType.INIT, PacketType.DATA]  # it has just started
        eventually(lambda: time.sleep(1) or packets_until_delivery() == [PacketType.INIT], 40)


def test_a_new_flow_on_a_shared_connection_does_not_wait_minutes_for_a_dead_server(lab, sockets):
    with configured(lab["client"], 'granularity = "host"'):
        assert_flowing(sockets.tcp())
        lab["server"].stop(kill=True)
        with pytest.raises(ConnectionRefusedError):
            sockets.tcp()
        restart(lab["server"])
