"""Members and writers that die."""

import pickle
import shutil
import signal
import subprocess
import sys
import time

import pytest

from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from apnactl.store.etcd.client import UnreachableError
from apnactl.store.records import Clock, Peer
from apnactl.store.store import Store
from tests.support.etcd import KEY, Site, running, without_watch


def unreachable(*_, **__):
    raise UnreachableError("this machine is cut off", "Wait")


def succeeds(action):
    def attempt():
        try:
            action()
        except UserError:
            return False
        return True

    eventually(attempt)


def test_it_goes_on_without_any_one_member_and_fails_fast_without_two(tmp_path, program):
    with running(tmp_path, members=3, program=program) as etcd, Site(etcd) as site:
        store, other = site.store(), site.store()
        etcd.processes["m0"].send_signal(signal.SIGSTOP)  # as silent as behind a partition
        succeeds(lambda: store.put(Peer(1, b"")))
        eventually(lambda: other.get(Peer, 1))
        etcd.processes["m0"].send_signal(signal.SIGCONT)
        eventually(lambda: etcd.cluster.is_ready("m0"))

        etcd.kill(first := etcd.leader())
        succeeds(lambda: store.put(Peer(2, b"")))
        eventually(lambda: other.get(Peer, 2))

        etcd.kill(etcd.leader())
        lost = time.monotonic()
        for limit in (3, 0.2):
            began = time.monotonic()
            with pytest.raises(UserError, match="no quorum"):
                store.put(Peer(3, b""))
            assert time.monotonic() - began < limit
        assert store.count(Peer) == 2
        assert store.in_touch_at < lost

        etcd.start(first)
        succeeds(lambda: other.put(Peer(4, b"")))
        eventually(lambda: store.get(Peer, 4) and store.in_touch_at > lost)


def test_a_replica_follows_an_etcd_that_went_back_in_time(tmp_path, program):
    with running(tmp_path, program=program) as etcd, Site(etcd) as site:
        store = site.store()
        for n in range(10):
            store.put(Peer(1, bytes(n)))
        etcd.kill()
        shutil.rmtree(tmp_path / "data-m0")
        etcd.start()
        succeeds(lambda: store.put(Peer(2, b"")))
        assert list(store.scan(Peer)) == [Peer(2, b"")]
        assert next(store.changes(0, [Peer]))[1:] == (Peer(1, bytes(9)), True)


@pytest.mark.parametrize("commits", [2, 9])
def test_a_replica_notices_another_history_that_has_as_many_revisions(tmp_path, program, commits):
    with running(tmp_path, program=program) as etcd, Site(etcd) as site:
        (store := Store(engine := site.engine(), KEY)).put(Peer(1, b"lost"))
        with without_watch(engine), pytest.MonkeyPatch.context() as cut:  # after a second commit
            cut.setattr(engine._client, "_send", unreachable)
            etcd.kill()
            shutil.rmtree(tmp_path / "data-m0")
            etcd.start()
            other = site.store(replicated=False)
            for n in range(commits):
                other.put(Peer(10 + n, b""))
        succeeds(store.refresh)
        assert [peer.aid for peer in store.scan(Peer)] == list(range(10, 10 + commits))


_COUNTING = """
import pickle, sys
from apnactl.store.etcd.engine import EtcdEngine
from apnactl.store.records import Clock
from apnactl.store.store import Store

store = Store(EtcdEngine(pickle.load(sys.stdin.buffer)), bytes(32))
with open(sys.argv[1], "ab", buffering=0) as used:
    while True:
        with store.transaction():
            store.put(Clock(taken := store.require(Clock).unix + 1))
        used.write(b"%d\\n" % taken)
"""


def test_no_update_is_lost_while_writers_are_killed(site, tmp_path):
    site.store().put(Clock(10**9))

    def start(number):
        (used := tmp_path / f"{number}.taken").touch()
        command = [sys.executable, "-c", _COUNTING, used]
        process = site.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        site.callback(process.kill)
        process.stdin.write(pickle.dumps(site.settings))
        process.stdin.close()
        return process, used

    def kill_at_work(process, used):
        enough = used.stat().st_size + 300
        eventually(lambda: used.stat().st_size > enough, timeout=30)
        process.kill()
        assert process.wait() == -signal.SIGKILL

    workers = [start(number) for number in range(3)]
    kill_at_work(*workers.pop(0))
    for worker in (*workers, start(3)):
        kill_at_work(*worker)
    taken = [it for used in tmp_path.glob("*.taken") for it in used.read_text().split()]
    assert len(set(taken)) == len(taken) > 100
