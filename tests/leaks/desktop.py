"""The lab's client as a whole machine: its own /run, its agent and the usual resolvers."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.lab.node import APNACTL
from apnactl.lab.waiting import eventually
from tests.support.labs import tool

_BOOT = """
cd "$0"
mkdir labs; mount --rbind /run/apnactl labs; mount -t tmpfs none /run
mkdir /run/systemd /run/apnactl; mount --rbind labs /run/apnactl
cp /etc/passwd passwd; sed -i /^systemd-/d passwd
printf 'systemd-%s:x:0:0::/:/bin/sh\\n' resolve network >>passwd
mount --bind passwd /etc/passwd
echo up; exec cat
"""
_BUS = """<busconfig><listen>unix:path={}/bus</listen><policy context="default">
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


class Desktop(ExitStack):
    def __init__(self, lab, directory):
        super().__init__()
        self.node, self.directory, self.agent = lab["client"], directory, None
        self.node.stop()
        (directory / "bus.conf").write_text(_BUS.format(directory))
        self.environment = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "APNACTL_CONFIG": str(self.node.config),
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={directory}/bus",
        }
        command = probes.command_on(lab, "client", "sh", "-ec", _BOOT, str(directory))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holder = self.enter_context(subprocess.Popen(command, **pipes))
        assert self._holder.stdout.readline() == b"up\n"
        self.enter_context(self.running(tool("dbus-daemon"), f"--config-file={directory}/bus.conf"))
        eventually((directory / "bus").exists)
        self.callback(self.stop_agent)

    def spawn(self, *command, variables=(), **options):
        inside = ["nsenter", f"--target={self._holder.pid}", "--mount", "--net"]
        environment = self.environment | dict(variables)
        return subprocess.Popen(
            [*inside, *map(str, command)], env=environment, text=True, **options
        )

    def run(self, *command, timeout=60, **options):
        """Returns its status and all that it printed. One that takes too long has no status."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with self.spawn(*command, start_new_session=True, **pipes, **options) as process:
            try:
                output = process.communicate(timeout=timeout)[0]
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                return None, process.communicate()[0]
        return process.returncode, output

    def must(self, *command):
        status, output = self.run(*command)
        assert status == 0, output
        return output

    @contextmanager
    def running(self, *command, **options):
        with self.spawn(*command, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def write(self, name, *lines):
        (self.node.etc / name).write_text("".join(f"{line}\n" for line in lines))

    def start_agent(self):
        """It returns after the agent's first try to reach its AS."""
        if self.agent is None:
            with self.node.log.open("a") as log:
                self.agent = self.spawn(*APNACTL, "host", "run", stderr=log)
        return eventually(self.status, 60)

    def stop_agent(self, how=signal.SIGTERM):
        if self.agent:
            self.agent.send_signal(how)
            self.agent.wait(30)
        self.agent = None

    def status(self):
        assert self.agent.poll() is None, self.node.log.read_text()[-1000:]
        with suppress(UserError, StopIteration):
            return probes.ask(self.node, "status")

    @contextmanager
    def resolved(self, *settings, **variables):
        """systemd-resolved, after these `resolvectl` commands."""
        self.must("rm", "-rf", "/run/systemd/resolve/netif")  # its last run's settings
        with self.running(tool("systemd-resolved"), variables=variables, stderr=subprocess.DEVNULL):
            eventually(lambda: self.run("resolvectl", "status")[0] == 0)
            for setting in settings:
                self.must("resolvectl", *setting.split())
            yield

    @contextmanager
    def dnsmasq(self, address, *options):
        command = "--conf-file=/dev/null", "--no-daemon", "--no-resolv", "--no-hosts"
        where = [f"--listen-address={address}", "--bind-interfaces"] if address else []
        with self.running(
            tool("dnsmasq"), *command, *where, *options, stderr=subprocess.PIPE
        ) as it:
            assert "started" in (said := it.stderr.readline()), said + it.stderr.readline()
            yield it
