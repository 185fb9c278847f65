"""A thread that works on the store for an event loop, so that the loop never waits for it.

A daemon's loop only reads, which needs no lock and no quorum. Its writes come here. Those that wait
together share one transaction, and so one sync of the disk or one round of etcd.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from apnactl.store.engine import StoreError
from apnactl.store.metrics import ERRORS
from apnactl.store.store import Store

MAX_WAITING_COMMITS = 2048
MAX_GROUP = 64

P = ParamSpec("P")
T = TypeVar("T")


class _Change(NamedTuple):
    make: Callable[[Store], Any]
    outcome: asyncio.Future[Any]


class StoreThread:
    def __init__(self, store: Store) -> None:
        self._store = store.handle()
        self._thread = ThreadPoolExecutor(1, "store")
        self._waiting: deque[_Change] = deque()
        self._committing: asyncio.Task[None] | None = None

    def close(self) -> None:
        if self._committing:
            self._committing.cancel()
        self._store.stop_waiting()
        self._thread.shutdown(cancel_futures=True)
        self._store.close()

    async def run(
        self, work: Callable[Concatenate[Store, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Runs a function on the store's thread. The function starts its own transactions."""
        return await asyncio.wrap_future(self._thread.submit(work, self._store, *args, **kwargs))

    async def commit(
        self, change: Callable[Concatenate[Store, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Makes a small change, and returns once it is durable. If it raises, nothing is stored."""
        if len(self._waiting) >= MAX_WAITING_COMMITS:
            ERRORS.inc()
            raise StoreError("too many changes are waiting for the store", "Check its disk")
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Change(lambda store: change(store, *args, **kwargs), outcome))
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit_waiting())
        return await outcome

    async def _commit_waiting(self) -> None:
        while self._waiting:
            group = [self._waiting.popleft() for _ in range(min(len(self._waiting), MAX_GROUP))]
            try:
                results = await self.run(_commit_together, [it.make for it in group])
            except Exception as error:  # noqa: BLE001, as each caller gets it
                group += self._waiting  # which would only wait as long again, to the same end
                self._waiting.clear()
                results = [(None, error)] * len(group)
            for change, (result, failure) in zip(group, results, strict=True):
                if change.outcome.cancelled():
                    continue
                if failure:
                    change.outcome.set_exception(failure)
                else:
                    change.outcome.set_result(result)


def _commit_together(
    store: Store, changes: list[Callable[[Store], Any]]
) -> list[tuple[Any, Exception | None]]:
    results: list[tuple[Any, Exception | None]] = []
    with store.transaction():
        for change in changes:
            try:
                with store.savepoint():
                    result = change(store)
            except Exception as error:
                if not store.in_transaction:
                    raise
                results.append((None, error))
            else:
                results.append((result, None))
    return results
