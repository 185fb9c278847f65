"""Exponential backoff with jitter, so that hosts do not all retry at the same moment."""

import asyncio
import random


class Backoff:
    def __init__(self, first: float = 1.0, longest: float = 8.0) -> None:
        self._first = self._next = first
        self._longest = longest

    def reset(self) -> None:
        self._next = self._first

    def next_pause(self) -> float:
        """Returns a random pause of 50% to 100% of a limit that doubles with each call."""
        limit, self._next = self._next, min(2 * self._next, self._longest)
        return random.uniform(limit / 2, limit)

    async def wait(self) -> None:
        await asyncio.sleep(self.next_pause())
