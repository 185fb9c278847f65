"""A real Prometheus on the machine's loopback, which scrapes a lab's daemons."""

import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab import scrape_relay
from apnactl.lab.node import LabNode
from apnactl.lab.waiting import eventually
from apnactl.linux import namespaces
from apnactl.runtime import files
from apnactl.runtime.processes import find_program
from apnactl.runtime.shipped import shipped

_LOOPBACK = "127.0.0.1"
_SCRAPED_ROLES = ("as", "ap", "bridge", "host", "gateway")
_READY = "Server is ready to receive web requests"
_READY_TIMEOUT = 60
_TIMEOUT = 10


class _Record(files.Versioned):
    url: str
    started: dict[int, str]  # when, by pid: a pid alone may have passed to another process


def executable() -> str:
    if found := find_program("prometheus"):
        return found
    raise UserError("Prometheus is not installed", "Install it, or leave out --monitor")


def check(port: int) -> None:
    """Raises the errors that `start` would, so that no lab is built in vain."""
    executable()
    _listener(port).close()


class Monitor:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.log = directory / "monitor.log"
        self._file = directory / "monitor.json"

    @property
    def url(self) -> str | None:
        """Returns the address of Prometheus, or None unless both it and the relay are running."""
        return self._record().url if len(self.pids) == 2 else None

    @property
    def pids(self) -> list[int]:
        return [pid for pid, when in self._record().started.items() if _started(pid) == when]

    def start(self, nodes: Iterable[LabNode], port: int) -> None:
        """Starts Prometheus and waits until it answers. After a failure, call `stop`."""
        program, address = executable(), f"{_LOOPBACK}:{port}"
        scraped = [node for node in nodes if node.role in _SCRAPED_ROLES]
        record = _Record(f"http://{address}", {})
        self.directory.mkdir()
        with ExitStack() as stack:
            with _listener(port):  # so that the relay is not given this port
                listeners = [(node, stack.enter_context(_listener(0))) for node in scraped]
            config = self._configure({node.name: it.getsockname()[1] for node, it in listeners})
            relay = [sys.executable, "-P", "-m", scrape_relay.__name__]
            relay += [f"{it.fileno()}:{node.netns}" for node, it in listeners]
            self._spawn(record, relay, [it.fileno() for _, it in listeners])
        options = [f"--config.file={config}", f"--web.listen-address={address}"]
        # The lab's directory is in memory.
        options += [
            f"--storage.tsdb.path={self.directory}/data",
            "--storage.tsdb.retention.time=6h",
        ]
        self._spawn(record, [program, *options])

        # An answer on the port could come from another server that has just taken it.
        with suppress(TimeoutError):
            eventually(lambda: not self.url or _READY in self.log.read_text(), _READY_TIMEOUT)
            if self.url:
                return
        said = self.log.read_text().strip().rpartition("\n")[2] or "it gave no reason"
        raise UserError(
            f"Prometheus did not start: {said}", "Correct the cause, or leave out --monitor"
        )

    def stop(self) -> None:
        """Kills both processes. Their data is removed with the lab, so they need save nothing."""
        namespaces.end_processes(self.pids, signal.SIGKILL, _TIMEOUT)

    def _record(self) -> _Record:
        if not self._file.exists():
            return _Record("", {})
        return files.restore(self._file, _Record, "Try again")

    def _configure(self, ports: dict[str, int]) -> Path:
        targets = [
            {"targets": [f"{_LOOPBACK}:{port}"], "labels": {"instance": node}}
            for node, port in ports.items()
        ]
        config = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
            "rule_files": [str(shipped("dashboards") / "alerts.yml")],
            "scrape_configs": [{"job_name": "apna", "static_configs": targets}],
        }
        path = self.directory / "prometheus.yml"
        path.write_text(json.dumps(config, indent=2))  # JSON is YAML
        return path

    def _spawn(self, record: _Record, command: list[str], fds: Sequence[int] = ()) -> None:
        with namespaces.uninterrupted(), self.log.open("a") as log:
            process = subprocess.Popen(
                command,
                cwd="/",
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=fds,
                start_new_session=True,
            )
            record.started[process.pid] = _started(process.pid) or ""
            try:
                files.save(self._file, record)
            except OSError:  # `stop` would never find it
                process.kill()
                raise


def _started(pid: int) -> str | None:
    """Returns a process's start time in clock ticks since boot, or None if it has ended."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        if fields[0] != "Z":
            return fields[19]
    return None


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise UserError(
            f"Prometheus cannot listen on {_LOOPBACK}:{port}: {os.strerror(error.errno or 0)}",
            "Choose another port with --monitor-port",
        ) from None
