"""The virtual machine: its NICs, their links, and commands that run in it."""

import json
import socket
import subprocess
import time
from contextlib import ExitStack

from apnactl.lab.waiting import eventually
from tests.vm.image import CACHE

VIRTIO = ("eth0", "eth1", "eth2", "eth3")
E1000 = "eth4"
NICS = (*VIRTIO, E1000)
PATIENCE = 900  # seconds, for what takes one or two without emulation

_QUEUES = 4  # one for each processor, and as many again for XDP to send by
_QEMU = CACHE / "qemu-system-x86/run"
# Without random addresses, each process reuses the code that QEMU translated for the one before.
_KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 loglevel=4 panic=-1 net.ifnames=0 mitigations=off norandmaps"
)
_INSTALL = """
rm -rf /opt/apnactl/src
mkdir /opt/apnactl/src
tar -xC /opt/apnactl/src --warning=no-timestamp
cp /opt/apnactl/src/deploy/systemd/* /etc/systemd/system/
systemctl daemon-reload
"""


class Guest(ExitStack):
    """Boots in the node's namespace, where each NIC is a tap of the same name."""

    def __init__(self, node, image):
        super().__init__()
        self.console = image / "console.log"
        self._shell, shell = self._channel()
        self._monitor, monitor = self._channel()
        options = [
            *("-smp", "2", "-m", "2G", "-device", "virtio-rng-pci"),
            *("-kernel", image / "vmlinuz", "-initrd", image / "initrd.img"),
            *("-append", _KERNEL_OPTIONS, "-serial", f"file:{self.console}"),
            *("-drive", f"file={image / 'disk'},format=raw,if=virtio,snapshot=on"),
            *("-chardev", f"socket,id=shell,fd={shell.fileno()}", "-device", "virtio-serial-pci"),
            *("-device", "virtserialport,chardev=shell,name=shell"),
            *("-chardev", f"socket,id=qmp,fd={monitor.fileno()}", "-mon", "qmp,mode=control"),
            *(option for nic in NICS for option in _options_of(nic)),
        ]
        with node.entered(), shell, monitor:
            fds = shell.fileno(), monitor.fileno()
            self.process = subprocess.Popen([_QEMU, *options], pass_fds=fds)
        self.callback(self.process.wait)
        self.callback(self.process.kill)
        self._ask_qemu("qmp_capabilities")

    def _channel(self):
        near, far = socket.socketpair()
        with near:
            near.settimeout(PATIENCE)
            return self.enter_context(near.makefile("rwb")), far

    def wait_for_boot(self):
        assert self._shell.readline(), f"the guest did not boot: see {self.console}"
        # The drivers race for the names.
        for link in json.loads(self.run("udevadm settle; ip -json link"))[1:]:
            self.run(f"ip link set {link['ifname']} name nic{link['address'][-1]}")
        for nic in NICS:
            self.run(f"ip link set nic{nic[-1]} name {nic}")

    def set_clock(self):
        """Stands in for NTP. The guest's clock falls behind whenever QEMU is paused."""
        self.run(f"date -s @{time.time()}")

    def install(self, checkout):
        self.run(_INSTALL, checkout)

    def attempt(self, command, stdin=b""):
        self._shell.write(f"{json.dumps([command, len(stdin)])}\n".encode() + stdin)
        self._shell.flush()
        reply = self._shell.readline()
        assert reply, f"the guest has stopped: see {self.console}"
        return subprocess.CompletedProcess(command, *json.loads(reply))

    def run(self, command, stdin=b""):
        done = self.attempt(command, stdin)
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def report(self, command):
        """Returns the JSON of an `apnactl` command, even if that finds a problem."""
        done = self.attempt(f"apnactl {command} --json")
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def wait_for(self, command):
        eventually(lambda: self.attempt(command).returncode == 0, 120)

    def set_cable(self, nic, *, plugged):
        self._ask_qemu("set_link", name=f"{nic}-device", up=plugged)

    def _ask_qemu(self, command, **arguments):
        self._monitor.write(json.dumps({"execute": command, "arguments": arguments}).encode())
        self._monitor.flush()
        while "return" not in (reply := json.loads(self._monitor.readline())):
            assert "error" not in reply, reply


def _options_of(nic):
    tap = f"tap,id={nic},ifname={nic},script=no,downscript=no"
    device = f"netdev={nic},id={nic}-device,mac=52:54:00:00:00:0{nic[-1]},romfile="
    if nic == E1000:
        return "-netdev", tap, "-device", f"e1000,{device}"
    # LACP needs a speed.
    virtio = f"virtio-net-pci,mq=on,vectors={2 * _QUEUES + 2},speed=1000,duplex=full"
    return "-netdev", f"{tap},queues={_QUEUES}", "-device", f"{virtio},{device}"
