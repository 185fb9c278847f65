"""The queue in which hosts' requests wait for the management service, and its scheduler."""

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
TURN = 8  # requests that are handled before the event loop serves anything else

_RESERVE = 8  # so one host can queue 456 requests, a little more than its default quota allows
_SOURCE_EPHID = 24  # its offset in the header


class RequestQueue:
    """Queues requests fairly by HID. They are authenticated only when their turn comes."""

    def __init__(self, store: Store, management: ManagementService) -> None:
        self._store = store
        self._management = management
        self._queue: FairQueue[Packet] = FairQueue(MAX_WAITING, _RESERVE)
        self._overflowing: set[bytes] = (
            set()
        )  # control EphIDs that found no room since the last turn
        self._ciphers: dict[int, EphidCipher] = {}  # by slot
        self.hid_of = lru_cache(MAX_WAITING)(self._open)
        WAITING.set_function(self._queue.__len__)

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def would_drop(self, data: bytes, start: int = 0) -> bool:
        """Returns whether the packet at offset `start` is from a host whose queue is full.

        It compares only the source EphID, so that a flood costs little more than reading it.
        """
        at = start + _SOURCE_EPHID
        return data[at : at + EPHID_SIZE] in self._overflowing

    def admit(self, packet: Packet) -> None:
        """Queues a request. Its hop tag must be valid, or a forger could fill a host's queue."""
        if not self._queue.offer(self.hid_of(packet.source.ephid), packet):
            if len(self._overflowing) < MAX_WAITING:
                self._overflowing.add(packet.source.ephid)
            raise ProtocolError("the host has too many requests waiting")

    def take_turn(self, now: Now) -> list[Approved]:
        """Handles up to `TURN` requests, and returns those that need certificates signed."""
        approved = []
        self._overflowing.clear()
        with self._store.cached_snapshot():  # a request sees all that was stored before it came
            for _ in range(min(TURN, len(self._queue))):
                try:
                    if found := self._management.receive(self._queue.pop(), now):
                        approved.append(found)
                except ProtocolError:
                    DROPPED.inc()
        return approved

    def _open(self, ephid: bytes) -> int:
        """Returns an EphID's HID.

        A cached key is good enough, since this only chooses the queue.
        """
        slot = key_slot(ephid)
        if cipher := self._ciphers.get(slot):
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
