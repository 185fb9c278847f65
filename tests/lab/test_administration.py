"""Policies, subscribers, keys and backups, on a running AS under traffic."""

from contextlib import ExitStack

import pytest

from apnactl.crypto.ephid import key_slot
from apnactl.lab.probes import Capture, apnactl, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.runtime.shipped import shipped
from tests.support.freeradius import SECRET, freeradius
from tests.support.labs import (
    assert_explained,
    assert_flowing,
    configured,
    connects,
    restart,
    saved,
    streaming,
    wait_for_log,
)


def apply(router, text):
    done = apnactl(router, "policy", "apply", "-", stdin=text)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_policy_takes_effect_with_no_restart_and_no_packet_lost(lab, sockets):
    router, pids = lab["router-b"], lab["router-b"].pids
    with streaming(*sockets.udp()):
        changes = report(router, "policy", "apply", str(shipped("policies") / "campus.toml"))
        assert {"key": "retention", "from": "180d", "to": "90d"} in changes
        assert_explained(apnactl(router, "policy", "apply", "-", stdin="\nretention = 1"), "line 2")
        assert report(router, "policy", "show")["retention"] == "90d"
        apply(router, 'lifetimes = { long = "2h", published = "2h", lease = "1h" }')
    assert_flowing(sockets.tcp())  # to a certificate of seven days
    assert router.pids == pids
    apply(router, "# the defaults")


def test_suspension_and_resumption_are_in_force_when_the_command_returns(lab, sockets):
    router, (near, far) = lab["router-a"], sockets.udp()
    assert_flowing((near, far))
    before = verdicts(router, "egress")["unknown_host"]
    assert (
        report(router, "subscriber", "suspend", "client", "--reason=unpaid")["state"] == "suspended"
    )
    near.send(b"lost")
    eventually(lambda: verdicts(router, "egress")["unknown_host"] > before)
    report(router, "subscriber", "resume", "client")
    assert_flowing((near, far))
    entry = report(router, "as", "audit")[-2]
    assert (entry["action"], entry["subject"], entry["reason"]) == ("suspend", "client", "unpaid")


def test_keys_rotate_by_command_and_on_schedule_under_traffic(lab, sockets):
    routers = lab["router-a"], lab["router-b"]
    for router in routers:
        apply(router, 'keys = { announce = "8s", refresh_peers = "1s" }')

    def keysel():
        with Capture(lab["transit"], "to-a") as transit:
            assert_flowing(lasting)
        return {packet.keysel for packet in transit.packets}

    lasting = sockets.tcp()
    generation = max(it["generation"] for it in report(routers[0], "router", "maps", "ephid_keys"))
    with streaming(*sockets.udp()):
        assert report(routers[0], "as", "rotate-keys")["ephid_key"] == generation + 1
        apply(
            routers[1],
            'keys = { announce = "8s", refresh_peers = "1s", key_set = "8s", ephid_key = "8s" }',
        )
        wait_for_log(routers[1], "made a new key set")
        apply(routers[1], "# the defaults")
        eventually(lambda: keysel() == {0x11}, 30)
        fresh = [sockets.udp() for _ in range(45)]  # more than the pool held
    assert generation + 1 in {
        key_slot(bytes.fromhex(sockets.flow_of("client", it)["local_ephid"])) for it, _ in fresh
    }
    wait_for_log(routers[1], "made a new EphID key")
    report(lab["server"], "host", "shutoff", sockets.flow_of("server", fresh[0][1])["id"])
    apply(routers[0], "# the defaults")


def test_a_backup_of_a_running_as_restores_with_its_hosts_and_revocations(lab, sockets, tmp_path):
    router, pair, file = lab["router-a"], sockets.udp(), str(tmp_path / "backup")
    ephid = sockets.flow_of("client", sockets.udp()[0])["local_ephid"]
    report(router, "ephid", "revoke", ephid)
    report(router, "as", "backup", file)
    assert_explained(apnactl(router, "as", "restore", file, "--replace"), "already running")
    router.stop()
    report(router, "as", "restore", file, "--replace")
    restart(router)
    assert_flowing(pair, *(sockets.udp() for _ in range(45)))
    assert report(router, "ephid", "trace", ephid, "--reason=test")["revoked"]


@pytest.mark.ruins_lab
def test_after_a_leak_nothing_old_works_and_hosts_recover(lab, sockets, tmp_path):
    router, (near, far) = lab["router-a"], sockets.udp()
    with Capture(lab["transit"], "to-a") as transit:
        near.send(b"before")
        assert far.recv(64) == b"before"
    ephid, before = sockets.flow_of("client", near)["local_ephid"], verdicts(router, "egress")
    report(router, "as", "rotate-keys", "--leaked=keys")
    near.send(b"lost")
    eventually(lambda: verdicts(router, "egress")["bad_ephid"] > before["bad_ephid"])
    report(lab["router-b"], "as", "trust", "add", report(router, "as", "descriptor")["descriptor"])
    eventually(lambda: connects(sockets), 60)
    traced = report(
        router, "ephid", "trace", saved(transit, tmp_path / "old.pcapng"), "--reason=test"
    )
    assert {"ephid": ephid, "subscriber": "client", "sent": 1, "problem": None} in traced


@pytest.mark.ruins_lab
def test_a_host_signs_in_by_password_past_a_dead_server_until_it_is_removed(lab, sockets, tmp_path):
    router, client = lab["router-a"], lab["client"]
    (tmp_path / "secret").touch(0o600)
    (tmp_path / "secret").write_bytes(SECRET + b"\n")
    lines = (
        'radius.servers = ["127.0.0.1:9", "127.0.0.1:1812"]',
        f'radius.secret_file = "{tmp_path}/secret"',
    )
    join = "host", "join", report(router, "as", "invitation")["invitation"]
    with ExitStack() as stack:
        with router.entered():
            stack.enter_context(freeradius(tmp_path, {"dora": ("pass word", None)}, port=1812))
        stack.enter_context(configured(router, *lines))
        client.stop()
        assert_explained(apnactl(client, *join), "--user")
        assert_explained(
            apnactl(client, *join, "--user=dora", stdin="wrong\n"), "refused the user name"
        )
        assert apnactl(client, *join, "--user=dora", stdin="pass word\n").returncode == 0
        restart(client)
        near, far = sockets.udp()
        ephid, before = sockets.flow_of("server", far)["peer_ephid"], verdicts(router, "egress")
        report(router, "subscriber", "remove", "dora")
        near.send(b"lost")
        eventually(lambda: verdicts(router, "egress")["unknown_host"] > before["unknown_host"])
    assert report(router, "ephid", "trace", ephid, "--reason=test")["subscriber"] == "dora"
    assert "pass word" not in router.log.read_text() + client.log.read_text()
