"""Reports each time that a daemon of the tests waits for something on its event loop.

It watches the calls that wait, and not the clock, so a busy machine gives no false alarm.
"""

import functools
import os
import sys

_DIRECTORY = os.environ.get("APNACTL_TEST_WATCHDOG")
_LONGEST_NAP = 0.001  # seconds, as when a burst of packets is gathered


def _watch(owner, name, waits=lambda *_, **__: True):
    import asyncio
    import traceback

    original = getattr(owner, name)

    def is_ending():
        return any(it.f_code.co_qualname == "Store.close" for it, _ in traceback.walk_stack(None))

    @functools.wraps(original)
    def watched(*arguments, **options):
        if asyncio._get_running_loop() and waits(*arguments, **options) and not is_ending():
            with open(f"{_DIRECTORY}/{os.getpid()}", "a") as report:  # noqa: PTH123
                print(f"{sys.orig_argv} called {name} on its event loop:", file=report)
                traceback.print_stack(limit=12, file=report)
        return original(*arguments, **options)

    setattr(owner, name, watched)


@functools.cache
def _arm():
    import fcntl
    import subprocess
    import threading
    import time

    from apnactl.store import sqlite
    from apnactl.store.etcd import client

    def is_a_real_wait(_, timeout=None):
        return timeout != 0 and sys._getframe(3).f_code is not threading.Thread.start.__code__

    _watch(time, "sleep", lambda seconds: seconds > _LONGEST_NAP)
    _watch(os, "fsync")
    _watch(
        fcntl,
        "flock",
        lambda file, how: (
            not how & fcntl.LOCK_NB
            and os.fstat(file if isinstance(file, int) else file.fileno()).st_nlink
        ),
    )
    _watch(subprocess.Popen, "wait")
    _watch(subprocess.Popen, "communicate")
    _watch(threading.Condition, "wait", is_a_real_wait)
    _watch(sqlite.SqliteEngine, "transaction")
    _watch(client.Client, "call")


if _DIRECTORY and "run" in sys.orig_argv and "apnactl" in " ".join(sys.orig_argv):
    from apnactl.runtime import daemon

    def _announce(*arguments, announce=daemon.announce_ready):
        _arm()  # a start may wait, since it serves nobody yet
        announce(*arguments)

    daemon.announce_ready = _announce
