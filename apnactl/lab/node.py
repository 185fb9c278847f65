"""One machine of a lab: its namespace, its files and its daemon."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from apnactl.linux import libc, namespaces
from apnactl.runtime import control_socket
from apnactl.runtime.processes import exec_program, find_program

if TYPE_CHECKING:
    from apnactl.lab.etcd import EtcdCluster
    from apnactl.lab.knot import Knot

APNACTL = (sys.executable, "-P", "-m", "apnactl")

_READY_TIMEOUT = 60
_STOP_TIMEOUT = 10
_SOCKETS = {"as": "as", "host": "host", "gateway": "host", "ap": "ap", "bridge": "ap"}


@dataclass(frozen=True)
class LabNode:
    name: str
    role: str
    netns: str
    addresses: dict[str, str]
    directory: Path
    roles: tuple[str, ...] = ()
    etcd_members: Mapping[str, str] = field(default_factory=dict, compare=False)

    @property
    def config(self) -> Path:
        return self.directory / "config.toml"

    @property
    def log(self) -> Path:
        return self.directory / "daemon.log"

    @property
    def etc(self) -> Path:
        """Returns the directory whose files replace those of /etc for what `execute` runs."""
        return self.directory / "etc"

    @property
    def run_dir(self) -> Path:
        return self.directory / "run"

    @property
    def knot(self) -> "Knot":
        from apnactl.lab.knot import Knot  # its imports would slow down every `lab exec`

        return Knot(self.directory)

    @property
    def etcd(self) -> "EtcdCluster":
        from apnactl.lab.etcd import EtcdCluster

        return EtcdCluster(self.directory.parent / "_etcd", self.etcd_members)

    @property
    def pids(self) -> list[int]:
        with suppress(FileNotFoundError, ValueError):
            pid = int((self.directory / "pid").read_text())
            if namespaces.contains(self.netns, pid):
                return [pid]
        return []

    def entered(self) -> AbstractContextManager[None]:
        return namespaces.entered(self.netns)

    def spawn(self, *arguments: str, **options: Any) -> subprocess.Popen[str]:
        """Starts `apnactl` on this node, out of reach of the terminal's signals."""
        return self._spawn([*APNACTL, *arguments], **options)

    def start(self) -> None:
        self._require_daemon()
        if self.pids:
            return
        command = self._command()
        with self.log.open("a") as log:
            daemon = self._spawn(command, cwd="/", stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        (self.directory / "pid").write_text(str(daemon.pid))

    def wait_until_ready(self) -> None:
        with suppress(TimeoutError):
            eventually(lambda: not self.pids or self._is_ready(), _READY_TIMEOUT)
            if self.pids:
                return
        raise self.failure("the daemon did not start", self.log.read_text())

    def failure(self, what: str, said: str) -> UserError:
        """Returns the last error that `apnactl` gave on this node, with its remedy."""
        cause, _, remedy = said.rpartition("error: ")[2].strip().removesuffix(".").rpartition(". ")
        if "error: " not in said or not cause:
            cause, remedy = said.strip()[-2000:] or "it gave no reason", "Try again"
        return UserError(f"{what} on {self.name}: {cause}", remedy)

    def stop(self, *, kill: bool = False) -> None:
        self._require_daemon()
        how = signal.SIGKILL if kill else signal.SIGTERM
        if not namespaces.end_processes(self.pids, how, _STOP_TIMEOUT):
            raise UserError(f"the daemon of {self.name} did not stop", "Try again with --kill")

    def execute(self, command: Sequence[str], commands: Path) -> NoReturn:
        """Replaces this process with the command, with `commands` first on its path."""
        namespaces.enter(self.netns)
        libc.unshare(libc.CLONE_NEWNS)
        libc.mount("", Path("/"), flags=libc.MS_SLAVE | libc.MS_REC)
        with suppress(OSError):  # a container may forbid it, and few programs mind
            libc.mount("sysfs", Path("/sys"), "sysfs")
        for file in self.etc.iterdir():
            if (original := Path("/etc", file.name)).exists():
                libc.mount(file, original, flags=libc.MS_BIND)

        environment = self._environment()
        environment["PATH"] = os.pathsep.join([str(commands), *os.get_exec_path()])
        exec_program(command, environment)

    def _command(self) -> list[str]:
        if self.role == "dns":
            return self.knot.command
        if self.role == "etcd":
            return self.etcd.command(self.name, _etcd_program())
        options = [f"--role={','.join(self.roles)}"] if self.roles else []
        return [*APNACTL, "ap" if self.role == "bridge" else self.role, "run", *options]

    def _spawn(self, command: list[str], **options: Any) -> subprocess.Popen[str]:
        with self.entered():
            environment = self._environment()
            return subprocess.Popen(
                command, env=environment, text=True, start_new_session=True, **options
            )

    def _is_ready(self) -> bool:
        if self.role == "dns":
            with self.entered():
                return self.knot.is_ready()
        if self.role == "etcd":
            with self.entered():
                return self.etcd.is_ready(self.name)
        with suppress(UserError):  # it is not there yet, or has failed and its log says why
            return bool(control_socket.call(self.run_dir / f"{_SOCKETS[self.role]}.sock", "status"))
        return False

    def _environment(self) -> dict[str, str]:
        """Returns the environment without the machine's web proxy, which a lab cannot reach."""
        kept = {
            key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")
        }
        return kept | {"APNACTL_CONFIG": str(self.config)}

    def _require_daemon(self) -> None:
        if self.role not in (*_SOCKETS, "dns", "etcd"):
            raise UserError(f"{self.name} runs no daemon", "Name an AS, an access point or a host")


def _etcd_program() -> str:
    if found := find_program("etcd"):
        return found
    raise UserError("etcd is not installed", "Run `scripts/setup --tests`")
