"""Relaying a query to whichever of several servers works."""

import asyncio
import time

import dns.rcode

from apnactl.dns.transport import DEFAULT_EGRESS, Client, Egress, Server

AVOIDED_FOR = 60.0  # seconds after another server has had to answer in its place

_FAILURES = dns.rcode.SERVFAIL, dns.rcode.REFUSED, dns.rcode.NOTIMP


class Upstreams:
    """Asks the servers in turn, the next when one fails or is silent for `stagger` seconds."""

    def __init__(self, stagger: float, egress: Egress = DEFAULT_EGRESS) -> None:
        self._stagger = stagger
        self._egress = egress
        self._failed_at: dict[Server, float] = {}

    async def relay(self, query: bytes, by_tcp: bool, servers: list[Server]) -> bytes | None:
        """Returns the first good answer, or else a server's error response, or else None."""
        if len(servers) == 1:
            return await self._ask(servers[0], query, by_tcp)
        self._failed_at = {
            it: when
            for it, when in self._failed_at.items()
            if time.monotonic() < when + AVOIDED_FOR
        }
        untried = sorted(servers, key=lambda it: self._failed_at.get(it, 0))
        asked: dict[asyncio.Task[bytes | None], Server] = {}
        waiting: set[asyncio.Task[bytes | None]] = set()
        try:
            while untried or waiting:
                if untried:
                    server = untried.pop(0)
                    task = asyncio.create_task(self._ask(server, query, by_tcp))
                    asked[task] = server
                    waiting.add(task)
                done, waiting = await asyncio.wait(
                    waiting,
                    timeout=self._stagger if untried else None,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                for task in done:
                    if (answer := task.result()) and answer[3] & 0x0F not in _FAILURES:
                        self._prefer(asked[task], list(asked.values()))
                        return answer
        finally:
            for task in waiting:
                task.cancel()
        return next(filter(None, (task.result() for task in asked)), None)

    def _prefer(self, server: Server, asked: list[Server]) -> None:
        """Demotes the servers that were asked before the one that answered.

        A query that fails everywhere demotes none.
        """
        self._failed_at.pop(server, None)
        self._failed_at |= dict.fromkeys(asked[: asked.index(server)], time.monotonic())

    async def _ask(self, server: Server, query: bytes, by_tcp: bool) -> bytes | None:
        try:
            with Client(server, self._egress) as client:
                return await client.exchange(query, by_tcp)
        except OSError:
            return None
