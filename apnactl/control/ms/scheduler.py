"""Gives the management service its turns in the event loop, as fast as its workers keep up."""

import asyncio

from apnactl.control.ms.request_queue import RequestQueue
from apnactl.control.ms.worker_pool import Workers
from apnactl.runtime.clock import system_now


class Issuance:
    def __init__(self, request_queue: RequestQueue, workers: Workers) -> None:
        self._request_queue = request_queue
        self._workers = workers
        self._loop = asyncio.get_running_loop()
        self._turn: asyncio.Handle | None = None
        request_queue.on_admitted = workers.on_room = self._schedule

    def close(self) -> None:
        self._request_queue.on_admitted = self._workers.on_room = lambda: None
        if self._turn:
            self._turn.cancel()

    def _schedule(self) -> None:
        """While the workers are busy, requests stay where they are served fairly."""
        if self._turn is None and self._request_queue.waiting and self._workers.have_room:
            self._turn = self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        try:
            if batch := self._request_queue.take_turn(system_now()):
                self._workers.fulfil(batch)
        finally:
            self._turn = None
            self._schedule()
