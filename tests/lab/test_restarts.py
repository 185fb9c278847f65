"""Daemons are killed, and what was promised still holds."""

import socket
import time

import pytest

from apnactl.control.subscribers import hosts
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.probes import Capture, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.router.program.datapath import Pins
from apnactl.runtime import control_socket
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, PacketType
from tests.support.labs import (
    assert_explained,
    assert_flowing,
    cli,
)

AID_A, AID_B = 0xCB007101, 0xCB007105


def lab_command(lab, *arguments):
    done = cli("lab", *arguments, APNACTL_LAB=lab.name)
    assert done.returncode == 0, done.stderr


def is_dropped_as_revoked(lab, ephid):
    """By the pinned counters, which can be read with or without the daemon."""
    sender = Sender(
        Address(AID_A, bytes.fromhex(ephid)), probes.keys_of("client", lab["router-a"]).mac
    )
    packet = sender.packet(PacketType.DATA, Address(AID_B, bytes(16)), b"", time.time())
    with Pins(lab["router-a"].run_dir).current() as datapath:
        before = datapath.counters()["egress", "revoked"]
        probes.inject(lab["client"], packet, lab["router-a"].addresses["inside"])
        return eventually(lambda: datapath.counters()["egress", "revoked"] > before)


def test_flows_hosts_ephids_and_revocations_outlive_sigkill_of_both_ases(lab, sockets):
    pairs, unwanted = (sockets.tcp(), sockets.udp()), sockets.udp()
    flow = sockets.flow_of("server", unwanted[1])
    hid = report(lab["router-a"], "subscriber", "show", "client")["hid"]
    forwarded = verdicts(lab["router-a"], "egress")["forwarded"]
    report(lab["server"], "host", "shutoff", flow["id"])
    lab["router-a"].stop(kill=True)
    lab_command(lab, "stop", "router-b", "--kill")
    assert lab["router-a"].pids == lab["router-b"].pids == []

    assert_flowing(*pairs, sockets.tcp())
    assert is_dropped_as_revoked(lab, flow["peer_ephid"])

    lab["router-a"].start()
    lab_command(lab, "start", "router-b")
    lab["router-a"].wait_until_ready()
    assert_flowing(*pairs)
    assert is_dropped_as_revoked(lab, flow["peer_ephid"])
    assert verdicts(lab["router-a"], "egress")["forwarded"] > forwarded
    assert report(lab["router-a"], "subscriber", "show", "client")["hid"] == hid
    traced = report(lab["router-a"], "ephid", "trace", flow["peer_ephid"], "--reason", "test")
    assert (traced["subscriber"], traced["revoked"]) == ("client", True)
    assert_flowing(*(sockets.udp() for _ in range(50)))  # more than the pool held
    report(lab["server"], "host", "shutoff", sockets.flow_of("server", pairs[1][1])["id"])


def test_a_restart_loses_no_packet(lab, sockets):
    pair, router = sockets.udp(), lab["router-a"]
    router.stop()
    router.start()
    eventually(lambda: assert_flowing(*[pair] * 20) or (router.run_dir / "as.sock").exists(), 60)
    router.wait_until_ready()
    assert_flowing(pair)


def test_nothing_is_acknowledged_while_the_daemon_is_down(lab, sockets):
    router, (near, far) = lab["router-a"], sockets.udp()
    flow = sockets.flow_of("server", far)
    router.stop()
    assert_explained(probes.apnactl(router, "as", "status"), "no daemon is running", "as run")
    assert_explained(
        probes.apnactl(lab["server"], "host", "shutoff", flow["id"]), "does not answer"
    )
    assert_flowing((near, far))
    revoking = probes.apnactl(router, "ephid", "revoke", flow["peer_ephid"])
    assert_explained(revoking, "stored, but may not be in force")
    lab_command(lab, "start", "router-a")
    assert is_dropped_as_revoked(lab, flow["peer_ephid"])


@pytest.mark.parametrize("node", ["client", "server"])
def test_a_host_comes_back_with_its_names_and_sends_from_no_ephid_it_had(lab, sockets, node):
    def own_ephids():
        with Capture(lab[node], "eth0") as lan:
            assert_flowing(sockets.tcp())
        sent = (it for it in lan.packets if not any(it.hop_tag))  # the router tags what it delivers
        return {it.source for it in sent if it.type == PacketType.DATA}

    before = own_ephids()
    assert before
    lab[node].stop(kill=True)
    lab_command(lab, "start", node)
    assert own_ephids().isdisjoint(before)


def test_a_host_whose_hid_was_retired_recovers_by_itself(lab, sockets):
    assert_flowing(sockets.tcp())  # so that it knows the server's name and AS
    old = report(lab["router-a"], "subscriber", "show", "client")["hid"]
    config = as_config.load(lab["router-a"].config)
    with open_store(config) as store:
        hosts.retire(store, old, time.time())
    control_socket.call(config.admin_socket, "sync")
    listener = sockets.listener(socket.SOCK_DGRAM)
    for _ in range(7):  # enough to make the pool ask for more
        sockets.calling(listener).send(b"lost")
    eventually(lambda: "new HID" in lab["client"].log.read_text())
    assert report(lab["router-a"], "subscriber", "show", "client")["hid"] not in (None, old)
    assert_flowing(sockets.tcp())
