"""Commits that an event loop awaits."""

import asyncio
import os
import signal
import threading
from contextlib import closing

import pytest

from apnactl.errors import UserError
from apnactl.store import thread
from apnactl.store.records import Peer
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from tests.support.etcd import KEY


@pytest.fixture(params=["sqlite", "etcd"])
def store(request, tmp_path, site):
    if request.param == "etcd":
        yield site.store()
    else:
        with closing(Store(SqliteEngine.create(tmp_path / "db"), KEY)) as opened:
            yield opened


def commit_all(store, changes):
    async def run():
        with closing(StoreThread(store)) as writer:
            return await asyncio.gather(*map(writer.commit, changes), return_exceptions=True)

    return asyncio.run(run())


def test_a_change_that_fails_takes_none_of_its_group_with_it(store):
    def putting(aid):
        def change(own):
            own.put(Peer(aid, b""))
            if aid == 2:
                raise UserError("it changed its mind", "Nothing")
            return threading.current_thread() is threading.main_thread(), own.count(Peer)

        return change

    first, failure, third = commit_all(store, map(putting, (1, 2, 3)))
    assert (first, failure.cause, third) == ((False, 1), "it changed its mind", (False, 2))
    assert [it.aid for it in store.scan(Peer)] == [1, 3]


def test_only_so_many_changes_wait(store, monkeypatch):
    monkeypatch.setattr(thread, "MAX_WAITING_COMMITS", 2)
    *taken, refused = commit_all(store, [lambda _: "done"] * 3)
    assert (taken, "too many changes" in refused.cause) == (["done"] * 2, True)


def test_ctrl_z_waits_for_the_end_of_a_transaction(tmp_path):
    if not (child := os.fork()):
        os.setpgid(0, 0)  # an orphaned group would ignore the signal
        signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        with (own := Store(SqliteEngine.create(tmp_path / "db"), KEY)).transaction():
            signal.raise_signal(signal.SIGTSTP)
            own.put(Peer(1, b""))
        os._exit(0)
    try:
        assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
        with closing(Store(SqliteEngine(tmp_path / "db"), KEY)) as other:
            other.put(Peer(2, b""))
            assert other.count(Peer) == 2
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
