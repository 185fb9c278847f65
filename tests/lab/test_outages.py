"""An AS whose clock is wrong, whose store is locked or rolled back, or whose log is not read."""

import os
import shutil
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from apnactl.control.housekeeping import TIDY_EVERY
from apnactl.lab import probes
from apnactl.lab.probes import ask, report
from apnactl.lab.waiting import eventually
from tests.support.labs import assert_flowing, connects, metric, restart

(FAKETIME,) = Path("/usr/lib").glob("*/faketime/libfaketime.so.1")


@contextmanager
def started_with_a_wrong_clock(node, seconds):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LD_PRELOAD", str(FAKETIME))
        patch.setenv("FAKETIME", f"{seconds:+d}")
        for switch in ("FAKETIME_DONT_FAKE_MONOTONIC", "FAKETIME_DISABLE_SHM"):
            patch.setenv(switch, "1")
        restart(node)
    try:
        yield
    finally:
        restart(node)


def shut_off(lab, sockets):
    flow = sockets.flow_of("server", sockets.udp()[1])
    return report(lab["server"], "host", "shutoff", flow["id"])["peer_ephid"]


def revoked(router):
    return {it["ephid"] for it in report(router, "ephid", "revoked")}


def problems(node):
    return " ".join(ask(node, "status")["problems"])


def test_a_clock_that_is_wrong_from_the_start_is_named_as_skew_at_both_ends(lab, sockets):
    with started_with_a_wrong_clock(lab["router-a"], 20):
        eventually(lambda: "s ahead of that of AS" in problems(lab["router-a"]), 30)
        assert "clock skew: this machine's clock is" in problems(lab["router-a"])
        eventually(lambda: "s behind that of AS" in problems(lab["router-b"]), 30)
    eventually(lambda: not problems(lab["router-a"]) and not problems(lab["router-b"]), 30)


def test_a_start_200_days_ahead_deletes_and_rotates_nothing(lab, sockets):
    router, ephid = lab["router-a"], shut_off(lab, sockets)
    log = report(router, "as", "audit")
    with started_with_a_wrong_clock(router, 200 * 86400):
        commits = metric(router, "apna_store_commit_seconds_count")
        eventually(
            lambda: metric(router, "apna_store_commit_seconds_count") > commits, 3 * TIDY_EVERY
        )
    assert (ephid in revoked(router), report(router, "as", "audit")) == (True, log)
    assert report(router, "ephid", "trace", ephid, "--reason=a test")["subscriber"] == "client"
    eventually(lambda: connects(sockets), 60)


def test_issuance_and_health_checks_go_on_while_another_process_has_the_lock(lab, sockets):
    router = lab["router-a"]
    with closing(sqlite3.connect(router.directory / "state/store.db")) as stopped_import:
        stopped_import.execute("BEGIN IMMEDIATE")
        issued = metric(router, "apna_ephids_issued_total")
        assert_flowing(*(pairs := [sockets.udp() for _ in range(60)]))
        assert metric(router, "apna_ephids_issued_total") > issued
        ephid = sockets.flow_of("client", pairs[0][0])["local_ephid"]
        done = probes.apnactl(lab["client"], "host", "revoke", ephid)
        assert "it cannot write to its store" in done.stderr
    eventually(lambda: ephid in revoked(router))


def test_no_iv_comes_again_when_a_copy_of_the_state_directory_is_put_back(lab, sockets, tmp_path):
    def issue():
        router.start()
        restart(client)
        router.wait_until_ready()
        eventually(lambda: connects(sockets))
        pairs = [sockets.udp() for _ in range(30)]
        ivs = {sockets.flow_of("client", near)["local_ephid"][16:24] for near, _ in pairs}
        router.stop()
        return ivs

    router, client, state = lab["router-a"], lab["client"], lab["router-a"].directory / "state"
    router.stop()
    shutil.copytree(state, tmp_path / "snapshot")
    before = issue()
    shutil.rmtree(state)
    shutil.copytree(tmp_path / "snapshot", state)
    assert len(before | issue()) == 60
    restart(router)
    eventually(lambda: connects(sockets))


def test_sessions_go_on_under_new_keys_after_the_kernel_announces_a_restore(lab, sockets):
    def logged(node):
        return node.log.read_text()[starts[node.name] :]

    pair, nodes = sockets.tcp(), (lab["client"], lab["router-a"])
    starts = {node.name: len(node.log.read_text()) for node in nodes}
    for node in nodes:
        with node.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, 15) as kernel:
            kernel.sendto(b"change@/devices/vmgenid\0NEW_VMGENID=1\0", (0, 1))
        eventually(lambda it=node: "restored from a snapshot" in logged(it))
    with probes.Capture(lab["client"], "eth0") as capture:
        assert_flowing(pair, sockets.tcp())
    eventually(lambda: "bootstrapped again" in logged(lab["client"]))
    assert capture.packets


def test_a_restore_keeps_what_only_the_kernel_still_knows(lab, sockets, tmp_path):
    router = lab["router-a"]
    report(router, "as", "backup", str(tmp_path / "backup"))
    ephid = shut_off(lab, sockets)
    report(router, "subscriber", "suspend", "client")
    router.stop()
    shutil.rmtree(router.directory / "state")
    kept = report(router, "as", "restore", str(tmp_path / "backup"))["kept"]
    restart(router)
    assert (kept["revocations"], kept["suspensions"], ephid in revoked(router)) == (1, 1, True)
    assert report(router, "subscriber", "show", "client")["state"] == "suspended"
    report(router, "subscriber", "resume", "client")
    eventually(lambda: connects(sockets), 60)


def test_a_daemon_whose_standard_error_is_a_full_pipe_goes_on_and_ends_when_told():
    code = """import asyncio, logging
from apnactl.runtime import daemon
async def main():
    for _ in range(20_000):
        logging.getLogger("apnactl").info("a line that nobody reads")
    print("going on", flush=True)
    await asyncio.Future()
daemon.run(main, "text")"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as daemon:
        assert daemon.stdout.readline() == b"going on\n"
        daemon.terminate()
        assert daemon.wait(30) == 0


def test_the_watchdog_sees_a_daemon_that_waits_on_its_loop(watchdog):
    code = """import time
from apnactl.runtime import daemon
async def main():
    daemon.announce_ready("ready")
    time.sleep(0.002)
daemon.run(main, "text")"""
    subprocess.run([sys.executable, "-c", code, "run"], check=True, env=os.environ)
    (found,) = watchdog.iterdir()
    assert "called sleep on its event loop" in found.read_text()
    found.unlink()
