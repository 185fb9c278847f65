"""Finds the programs of new flows at a bounded cost, however many files the machine has open.

A guess finds most. All others share one pass over /proc, which runs in slices between packets, and
runs slowly unless someone waits for it.
"""

import asyncio
from collections.abc import Iterator
from itertools import islice

from apnactl.base.rate_limit import RateLimiter
from apnactl.dataplane.flow_table import FiveTuple
from apnactl.dataplane.programs import OpenFile, Program, Programs, describe
from apnactl.runtime.clock import monotonic

FILES_PER_SECOND = (5000, 50_000)  # the rate and the burst, while nobody waits
MAX_SOUGHT = 4096  # sockets that nobody waits for
_FIRST_SLICE = 1024  # files that are read at once, since a short flow's socket is soon gone
_SLICE = 64
_PAUSE = _SLICE / FILES_PER_SECOND[0]

Finding = asyncio.Future[Program | None]


class ProgramSearch:
    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._sought: dict[str, Finding] = {}
        self._files: Iterator[OpenFile] | None = None  # the rest of the current pass
        self._sought_from_start: list[str] = []  # of that pass
        self._budget = RateLimiter(*FILES_PER_SECOND)
        self._waiters = 0
        self._is_running = False

    def start(self, ends: FiveTuple, *, is_needed: bool) -> Finding:
        """Starts to look for a flow's program. The result is usually there at once."""
        target = self._programs.socket_of(ends)
        if target in self._sought:
            return self._sought[target]
        finding: Finding = asyncio.get_running_loop().create_future()
        if target and (pid := self._programs.guess(target)):
            finding.set_result(describe(pid))
        elif target and (is_needed or len(self._sought) < MAX_SOUGHT):
            self._sought[target] = finding
            if not self._is_running:
                self._run(_FIRST_SLICE)
        else:
            finding.set_result(None)
        return finding

    async def wait_for(self, finding: Finding) -> Program | None:
        """Has the search run at full speed until it has this result."""
        self._waiters += 1
        try:
            return await asyncio.shield(finding)
        finally:
            self._waiters -= 1

    async def finish(self) -> None:
        """Waits for the results of all searches that have been started."""
        for finding in list(self._sought.values()):
            await self.wait_for(finding)

    def _run(self, count: int) -> None:
        may_read = self._waiters or self._budget.available(None, monotonic()) > 0
        if may_read:
            read = self._read(count)
            if not self._waiters:
                self._budget.charge(None, monotonic(), read)
        self._is_running = bool(self._sought)
        if self._is_running:
            asyncio.get_running_loop().call_later(0 if may_read else _PAUSE, self._run, _SLICE)

    def _read(self, count: int) -> int:
        """Goes on with the pass for so many files at most, and returns how many it read."""
        if self._files is None:
            self._files, self._sought_from_start = self._programs.all_files(), list(self._sought)
        read = 0
        for file in islice(self._files, count):
            read += 1
            if finding := self._sought.pop(file.target, None):
                finding.set_result(describe(self._programs.note(file)))
            if not self._sought:
                break
        if read < count or not self._sought:
            self._files = None
            for target in self._sought_from_start:
                if finding := self._sought.pop(target, None):
                    finding.set_result(None)
        return read
