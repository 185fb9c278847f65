"""A stand-in for systemctl, which runs in a test machine's own namespaces.

It runs a unit's commands with the unit's capabilities and read-only paths, and waits for READY=1.
It applies no filter of system calls, address families or devices, and restarts nothing.
"""

import os
import select
import shlex
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

UNITS = (Path("/etc/systemd/system"), Path("/lib/systemd/system"))
STATE = Path("/run/units")
PATIENCE = 120
DIRECTORIES = {"StateDirectory": Path("/var/lib"), "RuntimeDirectory": Path("/run")}


class Unit:
    def __init__(self, name):
        self.name = name if "." in name else f"{name}.service"
        self.pid_file, self.log = STATE / f"{self.name}.pid", STATE / f"{self.name}.log"
        self.words = defaultdict(list)
        path = next(place / self.name for place in UNITS if (place / self.name).exists())
        for line in path.read_text().splitlines():
            if "=" in line and not line.startswith("#"):
                key, _, value = line.partition("=")
                self.words[key] += value.split()

    def __getitem__(self, key):
        return " ".join(self.words[key])

    def command(self, key):
        mounts = []
        if self["ProtectSystem"] == "strict":
            writable = [top / self[it] for it, top in DIRECTORIES.items() if self[it]]
            named = self.words["ReadWritePaths"]
            writable += [it.lstrip("-") for it in named if it[0] != "-" or Path(it[1:]).exists()]
            writable += ["/tmp"] * (self["PrivateTmp"] == "yes")
            fixed = ["/", "/etc", "/opt", "/run", "/usr/local/bin", "/var/lib"]
            if self["ProtectKernelTunables"] == "yes":
                mounts.append("mount --bind /proc/sys /proc/sys")
                fixed += ["/proc/sys", "/sys"]
            mounts += [f"mount --rbind {path} {path}" for path in writable]
            mounts += [f"mount -o remount,bind,ro {path}" for path in fixed]
        limits = ["--no-new-privs"] * (self["NoNewPrivileges"] == "yes")
        if names := self.words["CapabilityBoundingSet"]:
            kept = "".join(f",+{name.removeprefix('CAP_').lower()}" for name in names)
            limits += ["--inh-caps=-all", f"--bounding-set=-all{kept}"]
        script = [f". {path}" for path in self.words["EnvironmentFile"]]
        script += [*mounts, f"umask {self['UMask'] or '022'}"]
        script.append(f"exec setpriv {shlex.join(limits)} -- {self[key]}")
        return ["unshare", "--mount", "--propagation=slave", "sh", "-ec", "\n".join(script)]

    def start(self):
        for name in self.words["Conflicts"]:
            if name.endswith(".service"):
                Unit(name).stop()
        wanted = [it for it in self.words["Wants"] if it.startswith("apnactl")]
        for name in self.words["Requires"] + wanted:
            Unit(name).start()
        self.make_directories()
        if self.name.endswith(".mount"):
            self.mount()
        elif self["Type"] == "oneshot":
            subprocess.run(self.command("ExecStart"), check=True)
        elif not self.pid_file.exists():
            self.spawn()

    def mount(self):
        where = Path(self["Where"])
        where.mkdir(parents=True, exist_ok=True)
        if not where.is_mount():
            command = ["mount", "-t", self["Type"], "-o", self["Options"], self["What"], where]
            subprocess.run(command, check=True)

    def make_directories(self):
        for key, top in DIRECTORIES.items():
            if self[key]:
                (top / self[key]).mkdir(parents=True, exist_ok=True)
                (top / self[key]).chmod(int(self[f"{key}Mode"] or "755", 8))

    def spawn(self):
        address = STATE / f"{os.getpid()}.{self.name}.sock"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, self.log.open("a") as log:
            notices.bind(str(address))
            process = subprocess.Popen(
                self.command("ExecStart"),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={"PATH": os.environ["PATH"], "NOTIFY_SOCKET": str(address)},
            )
            self.pid_file.write_text(str(process.pid))
            if self["Type"] == "notify":
                ready = select.select([notices, os.pidfd_open(process.pid)], [], [], PATIENCE)[0]
                if notices not in ready or notices.recv(64) != b"READY=1":
                    sys.exit(f"{self.name} did not become ready:\n{self.log.read_text()}")

    def stop(self):
        if not self.pid_file.exists():
            return
        process = os.pidfd_open(int(self.pid_file.read_text()))
        signal.pidfd_send_signal(process, signal.SIGTERM)
        if not select.select([process], [], [], PATIENCE)[0]:
            sys.exit(f"{self.name} did not stop")
        self.pid_file.unlink()
        if self["RuntimeDirectory"] and self["RuntimeDirectoryPreserve"] != "yes":
            subprocess.run(["rm", "-r", f"/run/{self['RuntimeDirectory']}"], check=True)


def main(verb, *arguments):
    for unit in [Unit(name) for name in arguments if name != "--now"]:
        match verb, "--now" in arguments:
            case ("start", _) | ("enable", True):
                unit.start()
            case ("stop", _) | ("disable", True):
                unit.stop()
            case "restart", _:
                unit.stop()
                unit.start()
            case "reload", _:
                subprocess.run(unit.command("ExecReload"), check=True)
            case "enable" | "disable", False:
                assert unit["WantedBy"]
            case _:
                sys.exit(f"the stand-in cannot {verb}")


if __name__ == "__main__":
    main(*sys.argv[1:])
