"""A selector that serves chosen descriptors itself, which saves each packet a turn of the loop."""

import asyncio
import logging
import os
import select
import selectors
from collections.abc import Callable
from time import monotonic

log = logging.getLogger(__name__)

_LONGEST_WAIT = 86400.0


class EagerSelector(selectors.EpollSelector):
    def __init__(self) -> None:
        super().__init__()
        # Handlers by descriptor. Each returns True if it scheduled nothing on the loop.
        self.eager: dict[int, Callable[[], bool]] = {}
        self._epoll = select.epoll.fromfd(os.dup(self.fileno()))

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Serves eager descriptors until anything else is ready or the timeout passes."""
        if not self.eager or timeout == 0:
            return super().select(timeout)
        left = _LONGEST_WAIT if timeout is None else timeout
        deadline = monotonic() + left
        while len(ready := self._epoll.poll(left, 2)) == 1 and (
            serve := self.eager.get(ready[0][0])
        ):
            try:
                if not serve() or (left := deadline - monotonic()) <= 0:
                    return []
            except Exception:  # as in the loop, no packet stops a daemon
                log.exception("a packet could not be handled")
                return []
        return super().select(0)

    def close(self) -> None:
        self._epoll.close()
        super().close()


class EventLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.selector = EagerSelector()
        super().__init__(self.selector)
