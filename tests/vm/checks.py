"""What the layouts observe, beyond a stream."""

import re
import socket
import time
from contextlib import suppress

from apnactl.lab.waiting import eventually
from tests.support import labs
from tests.vm.site import CLIENT, UPLINKS

NATIVE = ("native", "xdp")


def assert_native(site, *devices):
    ports = site.healthy_ports()
    assert [ports.get(it) for it in devices] == [NATIVE] * len(devices), ports


def arrives(near, far, patience=2.0):
    """Returns whether one new datagram gets from `near` to `far`."""
    message = str(time.monotonic()).encode()
    far.settimeout(patience)
    with suppress(OSError):
        near.send(message)
        while far.recv(64) != message:
            pass
        return True
    return False


def seconds_until_flowing(near, far, since):
    eventually(lambda: arrives(near, far, 0.1) and arrives(far, near, 0.1), 120)
    return time.monotonic() - since


def assert_no_role(site, nic, own, *others):
    """Sends the host's genuine packets with other tags than its own, and none may get through."""
    with site.sockets() as sockets:
        pair = sockets.udp()
        for tags in others:
            site.switch.plug("client", nic, tags=own, sends_with=tags)
            assert not arrives(*pair), f"a packet with the tags {tags.hex()!r} was forwarded"
            site.switch.plug("client", nic, tags=own)
            seconds_until_flowing(*pair, 0)


def by_queue(site, nic):
    statistics = site.guest.run(f"ethtool -S {nic}")
    return [int(it) for it in re.findall(r"rx_?(?:queue_)?\d+_xdp_redirects: (\d+)", statistics)]


def pull_cable(site, nic):
    with site.sockets() as sockets:
        pair, start = sockets.udp(), time.monotonic()
        site.set_cable(nic, plugged=False)
        seconds = seconds_until_flowing(*pair, start)
    site.notes.append(f"traffic flows {seconds:.1f} s after {nic} lost its link")


def assert_jumbo_frames_pass(site):
    """Sends one plain frame of 9000 bytes through the guest each way."""
    with labs.Sockets(site.lab) as sockets:
        near, far = sockets.on("client"), sockets.on("transit")
        near.bind((CLIENT, 0))
        far.bind((UPLINKS["transit"][1], 0))
        for one, other in ((near, far), (far, near)):
            one.setsockopt(socket.IPPROTO_IP, 10, 3)  # IP_MTU_DISCOVER: never fragment
            one.connect(other.getsockname())
        labs.assert_carries_datagrams(near, far, [1, 9000 - 28])
