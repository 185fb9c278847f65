import pytest

from apnactl.lab import probes
from apnactl.lab.probes import report, verdicts
from apnactl.lab.waiting import eventually
from tests.support.labs import assert_explained, assert_flowing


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
    assert sockets.flow_of("client", near)["state"] == "shut off"
    assert report(lab["client"], "host", "status")["recent_failures"][-1]["why"] == "shut off"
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
    assert_explained(foreign, "did not issue")
    for router in (lab["router-a"], lab["router-b"]):
        entry = report(router, "as", "audit")[-1]
        assert (entry["action"], entry["subject"], entry["reason"]) == ("trace", ephid, reason)
        assert r"case \x1b[2J 7" in probes.apnactl(router, "as", "audit").stdout
