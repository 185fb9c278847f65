"""Sockets on this machine that stand in for a link and for a TUN device."""

import socket
from contextlib import suppress

from apnactl.linux.links import family_of

_MARK = b"nothing else is on its way"


class Port(socket.socket):
    """A UDP socket on the loopback device."""

    def __init__(self, address="127.0.0.1"):
        super().__init__(family_of(address), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.bind((address, 0))
        self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.address = self.getsockname()[:2]

    def give(self, datagrams, to):
        """Sends datagrams to another port, and returns once they have arrived."""
        for datagram in datagrams:
            self.sendto(datagram, to.address)
        settle()

    def take(self):
        """Returns all the datagrams that were sent to this port."""
        settle()
        return waiting_in(self)


class FakeTun:
    """A pair of sockets that keeps packets apart, as a TUN device does."""

    def __init__(self):
        kind = socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK
        self.kernel, self.device = socket.socketpair(socket.AF_UNIX, kind)
        for end in (self.kernel, self.device):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
        self.fd = self.device.fileno()

    def take(self):
        """Returns what was written to the device."""
        return waiting_in(self.kernel)

    def close(self):
        self.kernel.close()
        self.device.close()


def settle():
    """Waits until the kernel has delivered what was sent, which a busy one may put off."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        probe.sendto(_MARK, probe.getsockname())
        probe.recv(len(_MARK))


def waiting_in(link):
    received = []
    with suppress(BlockingIOError):
        while True:
            received.append(link.recv(1 << 17))
    return received
