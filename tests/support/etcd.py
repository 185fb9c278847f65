"""Runs a real etcd cluster on the loopback interface."""

import json
import secrets
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from msgspec.structs import replace

from apnactl.lab.etcd import EtcdCluster
from apnactl.lab.waiting import eventually
from apnactl.store.etcd.client import Client
from apnactl.store.etcd.engine import EtcdEngine
from apnactl.store.store import Store

KEY = bytes(32)
PROGRAMS = "etcd", "etcd-trixie"  # on Debian 12, these are 3.4 and 3.5


class Etcd:
    def __init__(self, directory, members, options, program):
        with socket.socket() as one, socket.socket() as other:
            for each in (one, other):
                each.bind(("127.0.0.1", 0))
            ports = one.getsockname()[1], other.getsockname()[1]
        addresses = {f"m{n}": f"127.0.0.{n + 1}" for n in range(members)}
        self.cluster = EtcdCluster(directory, addresses, *ports)
        self.cluster.make_certificates()
        self.processes = {}
        self._options = options
        self._program = str(Path(sys.executable).with_name(program))

    def start(self, *names):
        names = names or self.cluster.members
        for name in names:
            command = self.cluster.command(name, self._program)
            with (self.cluster.directory / f"{name}.log").open("a") as log:
                self.processes[name] = subprocess.Popen([*command, *self._options], stderr=log)
        eventually(lambda: all(map(self.cluster.is_ready, names)), 60)

    def kill(self, *names):
        for name in names or list(self.processes):
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def leader(self):
        return eventually(lambda: leader_of(self.cluster))


@contextmanager
def running(directory, *options, members=1, program="etcd"):
    etcd = Etcd(directory, members, options, program)
    try:
        etcd.start()
        yield etcd
    finally:
        etcd.kill()


@contextmanager
def without_watch(engine):
    """Cancels the engine's watch and blocks its reader thread, so that no change arrives."""
    held, released = threading.Event(), threading.Event()
    engine.on_change(lambda: (held.set(), released.wait()))
    try:
        engine.put("other/", b"", None)
        assert held.wait(15)
        engine._feed._cancel()
        yield
    finally:
        engine.on_change(None)
        released.set()


class Site(ExitStack):
    """A key prefix in etcd for one AS. Closing the site closes all that was opened on it."""

    def __init__(self, etcd):
        super().__init__()
        self.etcd = etcd
        self.settings = etcd.cluster.settings(f"/{secrets.token_hex(4)}/")

    def engine(self, *, replicated=True, replica_dir=None, **changes):
        engine = EtcdEngine(
            replace(self.settings, **changes), replicated=replicated, replica_dir=replica_dir
        )
        return self.enter_context(closing(engine))

    def store(self, **options):
        return Store(self.engine(**options), KEY)

    def client(self):
        """Returns a raw client, which has etcd's certificate but not the store's key."""
        return self.enter_context(closing(Client(self.settings)))


def leader_of(cluster):
    """Returns the name of the leading member, or None during an election."""
    for name in cluster.members:
        status = json.loads(cluster.ask(name, "POST", "/v3/maintenance/status") or "{}")
        if "leader" in status and status["leader"] == status["header"]["member_id"]:
            return name
    return None
