import fcntl
import os
import socket
import struct
import subprocess
from contextlib import ExitStack

import pytest
from pyroute2 import IPRoute, netns

from apnactl.linux import links, namespaces
from tests.capture.samples import DATAGRAMS, FRAMES
from tests.support.labs import tool, unique_name

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000

COMMANDS = {
    "tcpdump": "tcpdump -i far -c 4",
    "tcpdump-nano": "tcpdump -i far -c 4 --time-stamp-precision nano",
    "tcpdump-snapped": "tcpdump -i far -c 4 -s 128",
    "tcpdump-tun": "tcpdump -i tun -c 4",
    "tcpdump-cooked-1": "tcpdump -i any -c 4 -y LINUX_SLL inbound",
    "tcpdump-cooked-2": "tcpdump -i any -c 4 -y LINUX_SLL2 inbound",
    "dumpcap": "dumpcap -i far -c 4",
    "dumpcap-both": "dumpcap -i far -i tun -c 8",
}


def start(stack, line, path):
    name, *arguments = line.split()
    options = ["-Z", "root", "--immediate-mode"] if name == "tcpdump" else ["-q"]
    command = [tool(name), *options, "-w", path, *arguments]
    process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    return process


@pytest.fixture(scope="session")
def captures(tmp_path_factory):
    """What each command wrote, in a namespace where nothing but the samples is ever sent."""
    directory, name = tmp_path_factory.mktemp("captures"), unique_name()
    with ExitStack() as stack:
        stack.callback(namespaces.remove, name)
        netns.create(name)
        stack.enter_context(namespaces.entered(name))
        tun = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, tun)
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", b"tun", IFF_TUN | IFF_NO_PI))
        with IPRoute() as netlink:
            netlink.link("add", ifname="near", kind="veth", peer="far")
            for interface in ("near", "far", "tun"):
                links.set_ipv6(interface, enabled=False)
                netlink.link("set", index=socket.if_nametoindex(interface), state="up")
        processes = [start(stack, line, directory / key) for key, line in COMMANDS.items()]
        for process in processes:
            assert any("listening on" in line or "File:" in line for line in process.stderr)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            for frame in FRAMES:
                sender.sendto(frame, ("near", 0))
        for datagram in DATAGRAMS:
            os.write(tun, datagram.encode())
        assert [process.wait(20) for process in processes] == [0] * len(processes)
    return {key: (directory / key).read_bytes() for key in COMMANDS}
