"""Machines made with `ip` and `mount`, on which nothing changes the real one."""

import shlex
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from apnactl.linux import links, namespaces
from tests.support.labs import tool

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/run/home"}

# The process that holds the namespaces ends with its standard input, and so with the tests.
_BOOT = """
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/home /run/units
for top in /etc /opt /usr/local/bin /var/lib; do
    mkdir -p /run/upper$top /run/work$top
    mount -t overlay -o lowerdir=$top,upperdir=/run/upper$top,workdir=/run/work$top overlay $top
done
rm -rf /etc/apnactl /var/lib/apnactl /opt/apnactl /usr/local/bin/apnactl /etc/resolv.conf
echo 'nameserver 127.0.0.1' > /etc/resolv.conf
ip netns add machine
ip -n machine link set lo up
exec nsenter --net=/run/netns/machine sh -c 'echo up; exec cat'
"""

# What the guide's packages would leave, and stand-ins for systemctl and scp.
_INSTALL = """
mkdir -p /opt/apnactl/bin /opt/apnactl/src /etc/prometheus
cp -r {root}/deploy {root}/dashboards /opt/apnactl/src/
ln -s {apnactl} /opt/apnactl/bin/apnactl
echo 'flush ruleset' > /etc/nftables.conf
cat > /etc/systemd/system/prometheus.service <<'EOF'
[Service]
EnvironmentFile=/etc/default/prometheus
ExecStart={prometheus} --config.file=/etc/prometheus/prometheus.yml {storage} $ARGS
EOF
rm -f /usr/local/bin/systemctl /usr/local/bin/scp
cat > /usr/local/bin/systemctl <<'EOF'
#!/bin/sh
exec nsenter --target {pid} --mount --net {python} -IS {root}/tests/deploy/systemctl.py "$@"
EOF
cat > /usr/local/bin/scp <<'EOF'
#!/bin/sh
exec cp "$1" "/run/homes/${{2%%:*}}/${{2#*:}}"
EOF
chmod +x /usr/local/bin/systemctl /usr/local/bin/scp
mkdir /run/homes
"""


class Machine:
    def __init__(self, name, stack):
        self.name = name
        holder = subprocess.Popen(
            ["unshare", "--mount", "--propagation=private", "sh", "-ec", _BOOT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
        )
        self.pid = stack.enter_context(holder).pid
        assert holder.stdout.readline() == b"up\n"
        self._network = f"/proc/{self.pid}/ns/net"
        stack.callback(lambda: namespaces.end_processes(self.processes(), signal.SIGKILL, 10))
        paths = {"root": ROOT, "python": sys.executable}
        paths |= {it: tool(it) for it in ("apnactl", "prometheus")}
        paths = {key: shlex.quote(str(path)) for key, path in paths.items()}
        storage = "--storage.tsdb.path=/var/lib/prometheus"
        self.run(_INSTALL.format(pid=self.pid, storage=storage, **paths))

    def run(self, command):
        """In an `ip netns exec` of its own. Returns all that it printed."""
        inside = ["nsenter", f"--target={self.pid}", "--mount", "ip", "netns", "exec", "machine"]
        done = subprocess.run(
            [*inside, "sh", "-ec", f"cd\n{command}"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=ENVIRONMENT,
        )
        assert done.returncode == 0, f"{self.name}: {command}\n{done.stdout}\n{self.logs()}"
        return done.stdout

    def path(self, path):
        return Path(f"/proc/{self.pid}/root{path}")

    def logs(self):
        return "".join(log.read_text() for log in self.path("/run/units").glob("apnactl*.log"))

    def entered(self):
        return namespaces.entered(self._network)

    def processes(self):
        return [pid for pid in namespaces.processes_in([self._network]) if pid != self.pid]

    def main_pid(self, unit):
        return int(self.path(f"/run/units/{unit}.service.pid").read_text())


def cable(one, other):
    """Each end is a machine, an interface and its address."""
    one[0].run(f"ip link add {one[1]} type veth peer name {other[1]} netns {other[0].pid}")
    for machine, interface, address in (one, other):
        machine.run(f"ip address add {address} dev {interface}; ip link set {interface} up")
        with machine.entered():
            links.accept_redirected_frames(interface)


def at_once(work, items):
    with ThreadPoolExecutor() as threads:
        return list(threads.map(work, items))


@contextmanager
def booted(*names):
    with ExitStack() as stack:
        machines = [Machine(name, stack) for name in names]
        for machine in machines:
            for other in machines:
                machine.path(f"/run/homes/{other.name}").symlink_to(other.path("/run/home"))
        yield machines
        assert "Traceback" not in (logs := "".join(it.logs() for it in machines)), logs
