"""Gives the management service its turns in the event loop, as fast as its workers keep up."""

import asyncio

from apnactl.isp.ms_pool import Workers
from apnactl.services.reception import Reception
from apnactl.system.clock import system_now


class Issuance:
    def __init__(self, reception: Reception, workers: Workers) -> None:
        self._reception = reception
        self._workers = workers
        self._loop = asyncio.get_running_loop()
        self._turn: asyncio.Handle | None = None
        reception.on_admitted = workers.on_room = self._schedule

    def close(self) -> None:
        self._reception.on_admitted = self._workers.on_room = lambda: None
        if self._turn:
            self._turn.cancel()

    def _schedule(self) -> None:
        """While the workers are busy, requests stay where they are served fairly."""
        if self._turn is None and self._reception.waiting and self._workers.have_room:
            self._turn = self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        try:
            if batch := self._reception.take_turn(system_now()):
                self._workers.fulfil(batch)
        finally:
            self._turn = None
            self._schedule()
