"""Finds the machines whose daemon has died, sooner than their leases in etcd end.

A daemon holds its service port from before its first announcement until it ends. If the machine
refuses a datagram to that port, the daemon is gone, and no wait would make its router apply a
change. A daemon that is only slow or cut off refuses nothing, and so is waited for.
"""

import socket
import time
from collections.abc import Mapping
from contextlib import suppress

from apnactl.base.clock import NEVER
from apnactl.linux.vrf import VrfSockets
from apnactl.store.followers import NO_RUN, Announcement, Run

_PROBE_INTERVAL = 0.25  # seconds, at least


class _Probe:
    """Sends empty datagrams to a port, until the first is refused."""

    def __init__(self, source: str, destination: tuple[str, int]) -> None:
        self.refused_after: Announcement | None = None
        self.refused_at = -NEVER
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._source, self._destination = source, destination
        self._sent_at = -NEVER

    def poll(self, latest: Announcement, now: float) -> None:
        if self.refused_after:
            return
        try:
            with suppress(BlockingIOError):
                self.socket.recv(1)
            if now - self._sent_at >= _PROBE_INTERVAL:
                self._sent_at = now
                if not self.socket.getsockname()[1]:
                    self.socket.bind((self._source, 0))
                self.socket.connect(self._destination)
                self.socket.send(b"")
        except OSError as error:
            if isinstance(error, ConnectionRefusedError):  # no other says that the daemon is gone
                self.refused_after, self.refused_at = latest, now


class PortProbes:
    def __init__(self, own_address: str, believed_for: float) -> None:
        """A machine that is still announced `believed_for` seconds after a refusal is not dead.

        A firewall or a forged error can therefore mislead us only once for each run of a daemon.
        """
        self.sockets = VrfSockets()
        self._own_address = own_address
        self._believed_for = believed_for
        self._probes: dict[tuple[str, Run], _Probe] = {}

    def close(self) -> None:
        self.dead({})

    def dead(self, announced: Mapping[str, Announcement]) -> list[str]:
        """Probes these addresses, and returns those that have refused since they last announced."""
        # A daemon that has ended in order may be back in a moment, so its lease decides.
        running = {(address, it.run): it for address, it in announced.items() if it.run != NO_RUN}
        for ended in self._probes.keys() - running.keys():
            self._probes.pop(ended).socket.close()
        now, found = time.monotonic(), []
        for (address, run), latest in running.items():
            if (address, run) not in self._probes:
                self._probes[address, run] = _Probe(self._own_address, (address, run.service_port))
                self.sockets.add(self._probes[address, run].socket)
            (probe := self._probes[address, run]).poll(latest, now)
            if probe.refused_after == latest and now < probe.refused_at + self._believed_for:
                found.append(address)
        return found
