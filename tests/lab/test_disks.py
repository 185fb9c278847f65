"""Disks that fill up, and a store that is damaged."""

import os
import shutil
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from apnactl.lab.probes import apnactl, ask, http_get, report
from apnactl.lab.waiting import eventually
from apnactl.linux import libc
from tests.support.labs import NAME, assert_explained, assert_flowing, connects, metric, restart


def _move_state(node, change_disk):
    directory = node.directory / "state"
    node.stop()
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(directory, copy, dirs_exist_ok=True)
        change_disk(directory)
        for stale in directory.iterdir():
            stale.unlink()
        shutil.copytree(copy, directory, dirs_exist_ok=True)
    restart(node)


@contextmanager
def on_a_small_disk(node):
    _move_state(node, lambda at: libc.mount("tmpfs", at, "tmpfs", options="size=8m,mode=700"))
    try:
        yield node.directory / "state"
    finally:
        _move_state(node, libc.unmount)


@contextmanager
def filled(directory):
    with tempfile.TemporaryFile(dir=directory, buffering=0) as ballast:
        with suppress(OSError):
            while True:
                ballast.write(bytes(4096))
        yield


def until_refused(node, commands):
    """The write-ahead log may have room for a few. Returns how many passed, and what did not."""
    for passed, command in enumerate(commands):
        if (done := apnactl(node, *command)).returncode:
            return passed, done
    raise AssertionError("none was refused")


def test_a_full_as_forwards_says_so_and_acknowledges_nothing_that_it_could_not_store(lab, sockets):
    router, server = lab["router-a"], lab["server"]
    with on_a_small_disk(router) as directory:
        pair, pids = sockets.udp(), router.pids
        unwanted = [sockets.flow_of("server", sockets.udp()[1])["id"] for _ in range(20)]
        with filled(directory):
            added, add = until_refused(router, [("subscriber", "add", f"n{n}") for n in range(99)])
            assert_explained(add, "disk is full")
            stopped, shutoff = until_refused(server, [("host", "shutoff", it) for it in unwanted])
            assert_explained(shutoff)
            status, said = http_get(router, "/healthz")
            assert (status, "is full: no host can join or be shut off" in said) == (503, True)
            assert "is full" in apnactl(router, "doctor").stdout
            assert_flowing(pair)
        eventually(lambda: http_get(router, "/healthz")[0] == 200)
        report(router, *add.args)
        report(server, *shutoff.args)
        status = ask(router, "status")
        assert (status["subscribers"], status["revoked_ephids"]) == (added + 2, stopped + 1)
        assert_flowing(pair, sockets.udp())
        assert router.pids == pids


def test_a_full_host_goes_on_and_a_command_that_fails_changes_nothing(lab, sockets):
    server = lab["server"]
    with on_a_small_disk(server) as directory:
        certificate = report(server, "host", "publish", "kept.apna.test")["certificate"]
        report(server, "host", "map", "kept", certificate)

        def shown():
            return ask(server, "status")["published"], report(server, "host", "map")

        before = shown()
        with filled(directory):
            for command in (
                ("publish", "new.apna.test"),
                ("publish", NAME, "--port=tcp/1"),
                ("unpublish", NAME),
                ("map", "new", certificate),
                ("map", "kept", "--remove"),
            ):
                assert_explained(apnactl(server, "host", *command), "No space left")
            assert shown() == before
            restart(server)
            assert shown() == before
            eventually(lambda: connects(sockets), 60)


def test_a_first_publish_that_meets_a_full_disk_halfway_leaves_nothing(lab):
    server, (issuer,) = lab["server"], lab["router-b"].pids
    with on_a_small_disk(server) as directory, ThreadPoolExecutor() as threads:
        before = metric(server, sent := 'apna_host_packets_total{outcome="sent"}')
        os.kill(issuer, signal.SIGSTOP)  # so that the command waits for its certificate
        publishing = threads.submit(ask, server, "publish", name="half", ports=None, to=None)
        eventually(lambda: metric(server, sent) > before)
        with filled(directory):
            os.kill(issuer, signal.SIGCONT)
            assert "No space left" in str(publishing.exception())
            assert "half" not in ask(server, "status")["published"]
        restart(server)
        assert "half" not in ask(server, "status")["published"]


def test_a_damaged_store_is_named_and_the_router_forwards_until_a_backup_is_restored(
    lab, sockets, tmp_path
):
    router, pair, backup = lab["router-a"], sockets.udp(), str(tmp_path / "backup")
    report(router, "as", "backup", backup)
    router.stop()
    store = router.directory / "state/store.db"
    damaged = store.read_bytes()[:4096].ljust(store.stat().st_size, b"\xff")
    store.write_bytes(damaged)
    assert_explained(apnactl(router, "as", "run"), "is damaged", "Restore a backup")
    assert "is damaged" in apnactl(router, "doctor").stdout
    assert_flowing(pair)

    set_aside = report(router, "as", "restore", backup, "--replace")["old_files"]
    assert (router.directory / set_aside / "store.db").read_bytes() == damaged
    shutil.rmtree(router.directory / set_aside)
    restart(router)
    assert_flowing(pair, sockets.udp())
