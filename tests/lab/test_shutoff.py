import secrets
import time
from contextlib import suppress
from functools import partial

import pytest

from apnactl.lab import probes
from apnactl.lab.probes import Capture, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, PacketType
from tests.support.labs import assert_explained, assert_flowing, configured, saved


def revoked(lab, router="router-a", *options):
    return {entry["ephid"] for entry in report(lab[router], "ephid", "revoked", *options)}


def test_a_server_stops_one_flow_at_its_source_and_the_program_learns_of_it(lab, sockets):
    (near, far), others = sockets.udp(), (sockets.udp(), sockets.tcp())
    near.send(bytes(1352))  # the evidence then needs several packets
    assert len(far.recv(2000)) == 1352
    flow, before = sockets.flow_of("server", far), verdicts(lab["router-a"], "egress")

    assert report(lab["server"], "host", "shutoff", flow["id"])["peer_ephid"] == flow["peer_ephid"]
    assert flow["peer_ephid"] in revoked(lab)
    with pytest.raises(OSError, match="No route to host"):
        near.recv(64)
    eventually(lambda: verdicts(lab["router-a"], "egress")["revoked"] > before["revoked"])
    assert sockets.flow_of("client", near)["state"] == "shut_off"
    assert report(lab["client"], "host", "status")["recent_failures"][-1]["cause"] == "shut off"
    assert_flowing(*others)


def test_a_tcp_connection_that_is_shut_off_is_reset_at_both_ends(lab, sockets):
    near, far = sockets.tcp()
    assert_flowing((near, far))
    report(lab["server"], "host", "shutoff", sockets.flow_of("server", far)["id"])
    for end in (near, far):
        with pytest.raises(ConnectionResetError):
            end.recv(64)


def test_a_client_stops_a_server_only_towards_itself(lab, sockets):
    (near, far), other = sockets.tcp(), sockets.tcp()
    flow = sockets.flow_of("client", near)
    assert flow["peer_ephid"] == sockets.flow_of("client", other[0])["peer_ephid"]
    report(lab["client"], "host", "shutoff", flow["id"])
    assert revoked(lab, "router-b", "--pairs") == {flow["peer_ephid"]}
    assert flow["peer_ephid"] not in revoked(lab, "router-b")
    with pytest.raises(ConnectionResetError):
        far.recv(64)
    eventually(lambda: verdicts(lab["router-b"], "egress")["blocked_pair"])
    assert_flowing(other, sockets.tcp())


def test_an_operator_revokes_an_ephid_and_a_server_replaces_it(lab, sockets):
    near, far = sockets.tcp()
    serving = sockets.flow_of("server", far)["local_ephid"]
    assert report(lab["router-b"], "ephid", "revoke", serving)["cause"] == "operator"
    with pytest.raises(ConnectionResetError):
        far.recv(64)
    assert sockets.flow_of("server", sockets.tcp()[1])["local_ephid"] != serving
    near.send(b"anyone?")
    eventually(lambda: verdicts(lab["router-b"], "ingress")["revoked"])


def test_only_the_source_as_traces_an_ephid_and_every_attempt_is_audited(lab, sockets):
    ephid = sockets.flow_of("server", sockets.udp()[1])["peer_ephid"]
    reason = "case \x1b[2J 7"
    traced = report(lab["router-a"], "ephid", "trace", ephid.upper(), "--reason", reason)
    assert (traced["subscriber"], traced["address"]) == ("client", "198.51.100.10")
    foreign = probes.apnactl(lab["router-b"], "ephid", "trace", ephid, "--reason", reason)
    assert_explained(foreign, "not issued here")
    for router in (lab["router-a"], lab["router-b"]):
        entry = report(router, "as", "audit")[-1]
        assert (entry["action"], entry["subject"], entry["reason"]) == ("trace", ephid, reason)
        assert r"case \x1b[2J 7" in probes.apnactl(router, "as", "audit").stdout


def test_the_destination_as_shuts_off_a_source_from_a_capture(lab, sockets, tmp_path):
    (near, far), other = sockets.udp(), sockets.udp()
    with Capture(lab["server"], "eth0") as lan:
        assert_flowing((near, far), other)
    file, ephid = (
        saved(lan, tmp_path / "flood.pcapng"),
        sockets.flow_of("server", far)["peer_ephid"],
    )
    assert_explained(probes.apnactl(lab["router-b"], "as", "shutoff", file), "--ephid")
    report(lab["router-b"], "as", "shutoff", file, "--ephid", ephid)
    assert ephid in revoked(lab)
    eventually(lambda: ephid in str(ask(lab["client"], "status")["recent_shutoffs"]))
    assert_flowing(other)


def test_a_rule_shuts_off_a_flow_above_its_rate_and_no_other(lab, sockets):
    rule = "auto_shutoff = [{ ports = [7001], packets_per_second = 10 }]"
    with configured(lab["server"], rule):
        sink, elsewhere = sockets.on("server"), sockets.udp()
        sink.bind(("", 7001))
        loud, quiet = sockets.calling(sink), sockets.calling(sink)
        for flow in (loud, quiet):
            flow.send(b"hello")
            sink.recv(64)
        ephid, before = sockets.flow_of("client", loud)["local_ephid"], revoked(lab)
        assert_flowing(*[elsewhere] * 60)
        with suppress(OSError):
            for _ in range(200):
                loud.send(b"flood")
        assert eventually(lambda: revoked(lab) - before) == {ephid}
    assert report(lab["router-a"], "subscriber", "show", "client")["strikes_from"] == [
        "203.0.113.5"
    ]


def test_who_guesses_tags_is_reported_at_home_and_abroad(lab, sockets):
    router, key = lab["router-a"], probes.keys_of("client", lab["router-a"]).mac
    own = Address(
        0xCB007101, bytes.fromhex(sockets.flow_of("client", sockets.udp()[0])["local_ephid"])
    )
    honest = Sender(own, key)
    for _ in range(400):
        guess = secrets.token_bytes(16)
        for sender in (honest, Sender(own._replace(ephid=guess), key)):
            packet = sender.packet(
                PacketType.DATA, Address(0xCB007105, guess), bytes(1300), time.time()
            )
            probes.inject(lab["client"], packet, router.addresses["inside"])
    for node, expected in (
        ("router-a", ("guessing", "client")),
        ("router-b", ("guessing_as", "203.0.113.1")),
    ):
        (found,) = eventually(partial(report, lab[node], "as", "reports"))
        assert (found["cause"], found["subject"], ask(lab[node], "status")["reports"]) == (
            *expected,
            1,
        )
    assert report(router, "as", "reports", "--dismiss=client") == []
