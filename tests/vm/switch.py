"""A switch between the guest's NICs and the namespaces, for kernels without VLANs or bonds."""

import fcntl
import os
import select
import struct
import threading
import zlib
from collections import Counter
from contextlib import ExitStack, suppress
from typing import NamedTuple

C_TAG, S_TAG = 0x8100, 0x88A8

_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
_LACP = b"\x88\x09\x01"
_OWN_MAC = bytes.fromhex("02000000005a")
_DISTRIBUTING = 0x3F  # active, with a short timeout, aggregated, in sync and collecting too
_BULK = 1000  # bytes, which only the frames of a stream exceed


def tag(vlan, kind=C_TAG):
    return struct.pack("!HH", kind, vlan)


class Access(NamedTuple):
    """Where a station's frames meet the guest. Several NICs are a bond."""

    nics: tuple[str, ...]
    tags: bytes
    sends_with: bytes


class Switch(ExitStack):
    """Relays frames between taps. Those of stations are untagged, and those of NICs are trunks."""

    def __init__(self):
        super().__init__()
        self.bulk = Counter()  # of the guest's large frames, by NIC and tags
        self.down = set()
        self._taps = {}
        self._stations = {}
        self._learnt = {}
        self._aggregated = set()

    def add_tap(self, name, node, interface):
        with node.entered():
            fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        self.callback(os.close, fd)
        fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", interface.encode(), _TAP_WITHOUT_HEADER))
        self._taps[name] = fd

    def start(self):
        stop = threading.Event()
        thread = threading.Thread(target=self._relay, args=(stop,))
        thread.start()
        self.callback(thread.join)
        self.callback(stop.set)

    def plug(self, station, *nics, tags=b"", sends_with=None):
        """Connects a station. With `sends_with`, its own frames get other tags than it receives."""
        access = Access(nics, tags, tags if sends_with is None else sends_with)
        self._stations = self._stations | {station: access}

    def reset(self):
        self._stations, self._learnt, self._aggregated = {}, {}, set()

    def _relay(self, stop):
        names = {fd: name for name, fd in self._taps.items()}
        while not stop.is_set():
            for fd in select.select(names, [], [], 0.2)[0]:
                frame, name = os.read(fd, 1 << 16), names[fd]
                if access := self._stations.get(name):
                    tagged = frame[:12] + access.sends_with + frame[12:]
                    for nic in self._nics_for(name, access, frame):
                        self._send(nic, tagged)
                elif frame[12:15] == _LACP:
                    self._answer_lacp(name, frame)
                else:
                    self._from_guest(name, frame)

    def _nics_for(self, station, access, frame):
        nics = [nic for nic in access.nics if nic not in self.down]
        if members := [nic for nic in nics if nic in self._aggregated]:
            return [members[zlib.crc32(frame[26:38]) % len(members)]]
        learnt, is_multicast = self._learnt.get(station), frame[0] & 1
        return [learnt] if learnt in nics and not is_multicast else nics

    def _from_guest(self, nic, frame):
        end = 12
        while int.from_bytes(frame[end : end + 2]) in (C_TAG, S_TAG):
            end += 4
        tags = frame[12:end]
        if len(frame) > _BULK:
            self.bulk[nic, tags] += 1
        for station, access in self._stations.items():
            if nic in access.nics and tags == access.tags:
                self._learnt[station] = nic
                self._send(station, frame[:12] + frame[end:])

    def _answer_lacp(self, nic, frame):
        """Agrees to whatever the guest proposes."""
        port = list(self._taps).index(nic) + 1
        actor = struct.pack("!BBH6sHHHB3x", 1, 20, 1, _OWN_MAC, 1, 1, port, _DISTRIBUTING)
        partner = b"\x02" + frame[17:36]
        self._send(nic, frame[:6] + _OWN_MAC + frame[12:16] + actor + partner + frame[56:])
        self._aggregated.add(nic)

    def _send(self, name, frame):
        with suppress(OSError):  # the tap is down, which loses the frame
            os.write(self._taps[name], frame)
