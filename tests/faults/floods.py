"""Load for a lab's daemon, and what the daemon shows of it."""

import itertools
import os
import re
import socket
import time
from contextlib import ExitStack
from pathlib import Path

from apnactl.lab import probes
from apnactl.wire.ipv4 import Datagram
from tests.support.labs import metric, metric_in, repeating

SCALE = int(os.environ.get("FLOOD_SCALE", "1"))

_WINDOW = 100  # packets, which every queue on their way can hold
_MOST = 2_000_000 * SCALE
_NEXT_TO_NOTHING = 2048  # kB

_IP_NODEFRAG = 22


class Flood(ExitStack):
    """As fast as its victim reads, so that it meets the guards and not a full socket."""

    def __init__(self, node, victim, datagrams):
        super().__init__()
        self.sent, self._began = 0, time.monotonic()
        self._victim, self._datagrams = victim, datagrams
        self._raw = self.enter_context(probes.socket_on(node, socket.SOCK_RAW, socket.IPPROTO_RAW))
        # A host's firewall would put our fragments together before they leave.
        self._raw.setsockopt(socket.IPPROTO_IP, _IP_NODEFRAG, 1)
        self._metrics_before = probes.http_get(victim, "/metrics")[1]

    def entries(self, guard):
        return metric(self._victim, f'apna_guard_entries{{guard="{guard}"}}')

    def has_filled(self, guard, limit, timeout):
        """On a very slow machine, entries expire before there are `limit` of them."""
        entries = self.entries(guard)
        assert entries <= limit
        return entries == limit or (
            entries > limit / 8 and time.monotonic() > self._began + timeout
        )

    def refusals(self, guard):
        """Returns how often the guard has refused something since this flood began."""
        name = f'apna_guard_refusals_total{{guard="{guard}"}}'
        return metric(self._victim, name) - metric_in(self._metrics_before, name)

    def assert_memory_levels_off(self, count, has_met_its_guard):
        """Once a batch has been sent and the guard is met, another adds next to nothing.

        It has three tries, since a table whose entries expire grows when the machine gets faster.
        """
        sizes = [self._resident()]
        self._send(count * SCALE)
        while not has_met_its_guard():
            assert self.sent < 50 * count * SCALE, "the flood never met its guard"
            self._send(5 * _WINDOW)
        first = self.sent
        sizes.append(self._resident())
        for _ in range(3):
            self._send(count * SCALE)
            sizes.append(self._resident())
            if sizes[-1] - sizes[-2] < _NEXT_TO_NOTHING:
                break
        print(f"{first} packets, then {count * SCALE} at a time; kB resident: {sizes}")
        assert sizes[-1] - sizes[-2] < _NEXT_TO_NOTHING
        assert has_met_its_guard()

    def slip_in(self, datagram):
        """Right behind a burst, when least is left for it."""
        self._datagrams = itertools.chain(
            list(itertools.islice(self._datagrams, _WINDOW - 1)), [datagram], self._datagrams
        )
        self._send(_WINDOW)

    def meanwhile(self):
        return repeating(lambda _: self._send(_WINDOW), 0)

    def _send(self, count):
        for _ in range(0, count, _WINDOW):
            assert self.sent < _MOST
            for datagram in itertools.islice(self._datagrams, _WINDOW):
                to = socket.inet_ntoa(datagram.destination.to_bytes(4))
                self._raw.sendto(datagram.encode(), (to, 0))
            self.sent += _WINDOW
            # The answer takes several turns of its loop, in each of which it reads 64 packets.
            probes.http_get(self._victim, "/")

    def _resident(self):
        status = Path(f"/proc/{self._victim.pids[0]}/status").read_text()
        return int(re.search(r"VmRSS:\s+(\d+)", status)[1])


def mixed(*floods):
    return itertools.chain.from_iterable(zip(*floods, strict=False))


def unfinished_datagrams(source, destination, protocol, start=b"", pieces=4):
    """IP fragments, of which the last never comes."""
    more_fragments, size = 0x2000, 1024
    for ident in itertools.cycle(range(1, 1 << 16)):
        for piece in range(pieces):
            place = more_fragments | piece * size // 8
            yield Datagram(source, destination, protocol, start.ljust(size), 64, ident, place)
