"""Keeping step with the other machines of an AS whose store is etcd."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Collection
from ipaddress import IPv4Address
from typing import NoReturn

from apnactl.base.clock import NEVER
from apnactl.control.keys import ephid_keys
from apnactl.control.machine import Machine
from apnactl.errors import UserError
from apnactl.runtime.daemon import Background
from apnactl.store.records import EphidKey, Place, Record
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.packet import dotted

LIVE_FOR = 6  # seconds after its last announcement, for which the others wait for a machine

_OUT_OF_TOUCH = 3.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05  # between two looks at how far the others are


class ClusterMachine(Machine):
    """It calls etcd from a thread of its own, so that no write that waits can delay it."""

    def __init__(self, store: Store, place: Place, roles: Collection[str]) -> None:
        super().__init__(store, place, roles)
        # Applies the store's changes, and returns the revision up to which all is in force.
        self.follow: Callable[[], int | None] = self._skip_changes
        self._name = dotted(place.address)
        self._thread = StoreThread(store)
        self._tasks = Background()
        self._changed = asyncio.Event()
        self._looking = asyncio.Lock()
        self._next_look: asyncio.Task[dict[str, int] | None] | None = None
        self._followed_key: EphidKey | None = None
        self._revision = 0
        self._announced = 0
        self._live_until = -NEVER

    def close(self) -> None:
        self._thread.close()

    @property
    def problems(self) -> list[str]:
        if (silence := time.monotonic() - self._store.in_touch_at) > _OUT_OF_TOUCH:
            return [f"etcd has been out of reach for {silence:.0f} s"]
        problems = super().problems
        if not problems and -NEVER < self._live_until <= time.monotonic():
            return ["this machine does not count as live, so no shutoff waits for it"]
        return problems

    @contextlib.asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        """Inside it this machine is live, and knows which others are."""
        loop = asyncio.get_running_loop()
        self._store.on_change(lambda: loop.call_soon_threadsafe(self._changed.set))
        try:
            await self._announce()
            self._tasks.start(self._keep_announcing())
            await self.until_others_have_followed()  # or no EphID could be issued
            self._tasks.start(self._keep_looking())
            yield
        finally:
            self._store.on_change(None)
            self._tasks.cancel()

    def others_have(self, key: Record) -> bool:
        return key == self._followed_key

    async def others_have_followed(self, timeout: float) -> bool:
        key, wanted = ephid_keys.current(self._store), self._store.followers.position
        deadline, pause = time.monotonic() + timeout, _FIRST_PAUSE
        while True:
            positions = await self._positions()
            if positions is not None and all(it >= wanted for it in positions.values()):
                self._followed_key = key
                return True
            if time.monotonic() + pause > deadline:
                return False
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def until_others_have_followed(self) -> None:
        await self._thread.run(Store.refresh)
        if not await self.others_have_followed(LIVE_FOR + 3):
            raise UserError(
                "another router of this AS has not applied the store's latest change",
                "See `apnactl as status` on each",
            )

    async def _keep_announcing(self) -> NoReturn:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._changed.wait()
            self._changed.clear()
            with contextlib.suppress(UserError):  # `problems` tells of it
                await self._announce()

    async def _announce(self) -> None:
        revision, was_live = self.follow() or self._announced, time.monotonic() < self._live_until
        self._live_until = await self._thread.run(
            lambda store: store.followers.announce(self._name, revision, LIVE_FOR)
        )
        self._announced = revision
        if not was_live:  # nobody waited for us meanwhile
            self.follow()

    async def _keep_looking(self) -> NoReturn:
        """Finds out who is live, and when a new EphID key can be used."""
        while True:
            await asyncio.sleep(1)
            with contextlib.suppress(UserError):
                is_new = ephid_keys.current(self._store) != self._followed_key
                await self.others_have_followed(1 if is_new else 0)

    async def _positions(self) -> dict[str, int] | None:
        """Of the other live routers, by a look that begins after this call. Callers share it."""
        self._next_look = self._next_look or asyncio.create_task(self._look())
        return await asyncio.shield(self._next_look)

    async def _look(self) -> dict[str, int] | None:
        async with self._looking:
            self._next_look = None
            try:
                positions = await self._thread.run(lambda store: store.followers.live())
            except UserError:
                return None
        announced = (int(IPv4Address(name)) for name in positions if _is_address(name))
        self.live = {self.place.address, *announced}
        return {name: it for name, it in positions.items() if name != self._name}

    def _skip_changes(self) -> int:
        for event in self._store.changes(self._revision, ()):
            self._revision = event.revision
        return self._revision


def _is_address(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(IPv4Address(name))
    return False
