"""In place of a lab's bridge, a relay that loses, delays and reorders frames. It needs no netem."""

import heapq
import select
import socket
import time
from collections import Counter
from contextlib import ExitStack

from apnactl.linux import links
from tests.support.labs import repeating

LOSS, DELAY, JITTER = 0.05, 0.1, 0.02  # each way, and in seconds

PORTS = "in", "out"
_EVERY_PROTOCOL = 3
_SOL_PACKET, _VNET_HEADER, _IGNORE_OUTGOING = 263, 15, 23


class BadLink(ExitStack):
    def __init__(self, bridge, chance):
        super().__init__()
        self.frames = Counter()
        self._chance = chance
        self._travelling = []  # when each arrives, when it left, by which port, and the frame
        self._latest = [0, 0]  # when the newest frame left that has arrived at each port
        bridge.stop()
        with bridge.entered():
            self._ports = [self.enter_context(_opened(name)) for name in PORTS]
        self.enter_context(repeating(self._relay, 0))

    def _relay(self, _):
        wait = self._travelling[0][0] - time.monotonic() if self._travelling else DELAY
        for port in select.select(self._ports, [], [], max(wait, 0))[0]:
            frame, now = port.recv(1 << 17), time.monotonic()
            if self._chance.random() < LOSS:
                self.frames["lost"] += 1
            else:
                due = now + DELAY + self._chance.uniform(-JITTER, JITTER)
                heapq.heappush(self._travelling, (due, now, 1 - self._ports.index(port), frame))
        while self._travelling and self._travelling[0][0] <= time.monotonic():
            _, left, way, frame = heapq.heappop(self._travelling)
            self._ports[way].send(frame)
            self.frames["overtaken" if left < self._latest[way] else "in order"] += 1
            self._latest[way] = max(self._latest[way], left)


def _opened(interface):
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    # The header passes on that a checksum is yet to be filled in, as a veth leaves it.
    for option in (_VNET_HEADER, _IGNORE_OUTGOING):
        opened.setsockopt(_SOL_PACKET, option, 1)
    links.enlarge_receive_buffer(opened)
    opened.bind((interface, _EVERY_PROTOCOL))
    return opened
