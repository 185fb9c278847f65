"""Where hosts' requests wait for the management service."""

import asyncio
from contextlib import suppress
from functools import lru_cache

from apnactl.base.clock import Now
from apnactl.base.fair_queue import FairQueue
from apnactl.control.metrics import DROPPED, WAITING
from apnactl.control.ms.orders import Approved, cipher_of
from apnactl.control.ms.service import ManagementService
from apnactl.control.ms.worker_pool import Link, WorkerPool
from apnactl.crypto.ephid import EPHID_SIZE, EphidCipher, key_slot
from apnactl.errors import ProtocolError
from apnactl.runtime.clock import system_now
from apnactl.store.records import EphidKey
from apnactl.store.store import Store
from apnactl.wire.packet import Packet

MAX_WAITING = 4096  # about a second's work, after which hosts ask again anyway
TURN = 8  # requests, after which the daemon's other services have theirs

_RESERVE = 8  # so one host can queue 456 requests, a little more than its default quota allows
_SOURCE_EPHID = 24  # its offset in the header


class RequestQueue:
    """It only sorts requests by HID. Every check is made when a request's turn comes."""

    def __init__(self, store: Store, management: ManagementService) -> None:
        self._store = store
        self._management = management
        self._queue: FairQueue[Packet] = FairQueue(MAX_WAITING, _RESERVE)
        self._crowding: set[bytes] = set()  # control EphIDs that found no room since the last turn
        self._ciphers: dict[int, EphidCipher] = {}  # by slot
        self.hid_of = lru_cache(MAX_WAITING)(self._open)
        WAITING.set_function(self._queue.__len__)

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def turns_away(self, data: bytes, start: int = 0) -> bool:
        """By a glance at the packet at `start`, so that a flood costs little more than its read."""
        at = start + _SOURCE_EPHID
        return data[at : at + EPHID_SIZE] in self._crowding

    def admit(self, packet: Packet) -> None:
        """Only for one that came through the router, or a forger could take a host's places."""
        if not self._queue.offer(self.hid_of(packet.source.ephid), packet):
            if len(self._crowding) < MAX_WAITING:
                self._crowding.add(packet.source.ephid)
            raise ProtocolError("the host has too many requests waiting")

    def take_turn(self, now: Now) -> list[Approved]:
        """Answers a few requests, except those that it returns for the workers."""
        approved = []
        self._crowding.clear()
        with self._store.cached_snapshot():  # each request meets all that was stored before it came
            for _ in range(min(TURN, len(self._queue))):
                try:
                    if found := self._management.receive(self._queue.pop(), now):
                        approved.append(found)
                except ProtocolError:
                    DROPPED.inc()
        return approved

    def _open(self, ephid: bytes) -> int:
        """The key that opened the last one serves, since sorting decides nothing."""
        if cipher := self._ciphers.get(slot := key_slot(ephid)):
            with suppress(ProtocolError):
                return cipher.open(ephid).hid
        if key := self._store.get(EphidKey, slot):
            cipher = self._ciphers[slot] = cipher_of(key.k_a, key.slot, key.oldest_layout)
            return cipher.open(ephid).hid
        raise ProtocolError("the EphID names a key that this AS does not have")


class Scheduler:
    """Gives the queue its turns in the event loop, as fast as the workers keep up."""

    def __init__(self, queue: RequestQueue, worker_count: int, link: Link) -> None:
        self._queue = queue
        self._loop = asyncio.get_running_loop()
        self._turn: asyncio.Handle | None = None
        self.workers = WorkerPool(worker_count, link, on_room=self._schedule)

    def close(self) -> None:
        if self._turn:
            self._turn.cancel()
        self.workers.close()

    def submit(self, packet: Packet) -> None:
        self._queue.admit(packet)
        self._schedule()

    def _schedule(self) -> None:
        """While the workers are busy, requests stay in the queue, which serves hosts fairly."""
        if self._turn is None and self._queue.waiting and self.workers.have_room:
            self._turn = self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        try:
            if batch := self._queue.take_turn(system_now()):
                self.workers.fulfil(batch)
        finally:
            self._turn = None
            self._schedule()
