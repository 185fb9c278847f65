"""Keeping step with the other machines of an AS whose store is etcd."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Collection
from ipaddress import IPv4Address
from typing import NoReturn

from apnactl.base.clock import NEVER
from apnactl.control.keys import ephid_keys
from apnactl.defaults import ROLES
from apnactl.errors import UserError
from apnactl.runtime.daemon import Background
from apnactl.store.records import EphidKey, Place, Record, Services
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.packet import dotted

LIVE_FOR = 6  # seconds after its last announcement, for which the others wait for a machine

_OUT_OF_TOUCH = 3.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05  # between two looks at how far the others are

# It writes the store's changes to the router's maps, and returns the revision that they reflect.
ApplyChanges = Callable[[], int | None]


class Machine:
    """As it is when there is no other."""

    def __init__(self, store: Store, place: Place, roles: Collection[str] = ROLES) -> None:
        self.place = place  # where other machines' routers deliver to its services
        self.roles = tuple(role for role in ROLES if role in roles)
        self.live = {place.address}  # by inside address
        self._store = store

    @property
    def problems(self) -> list[str]:
        return self._store.problems

    def having(self, role: str) -> list[Services]:
        known = self._store.scan(Services)
        return [it for it in known if role in it.roles and it.address in self.live]

    def serving(self, role: str, hid: int) -> Services:
        """This one if it can, so that a host depends on as few machines as possible."""
        if role not in self.roles and (able := self.having(role)):
            return max(able, key=lambda it: hash((it.address, hid)))
        return self._store.require(Services, self.place.address)

    def others_have(self, key: Record) -> bool:
        """Whether every other live router has this EphID key."""
        return True

    async def others_have_followed(self, timeout: float) -> bool:
        """Whether every other live router acts on all that this process has stored or seen."""
        return True


class ClusterMachine(Machine):
    """It calls etcd from a thread of its own, so that no write that waits can delay it."""

    def __init__(self, store: Store, place: Place, roles: Collection[str]) -> None:
        super().__init__(store, place, roles)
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
    async def joined(self, apply_changes: ApplyChanges | None = None) -> AsyncIterator[None]:
        """Announces this machine as live, and tracks which others are, until the block ends.

        `apply_changes` is that of this machine's router, if it has one.
        """
        apply_changes = apply_changes or self.skip_changes
        loop = asyncio.get_running_loop()
        self._store.on_change(lambda: loop.call_soon_threadsafe(self._changed.set))
        try:
            await self._announce(apply_changes)
            self._tasks.start(self._keep_announcing(apply_changes))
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

    def skip_changes(self) -> int:
        """Returns the store's latest revision, for a machine that has no router to apply it to."""
        for event in self._store.changes(self._revision, ()):
            self._revision = event.revision
        return self._revision

    async def _keep_announcing(self, apply_changes: ApplyChanges) -> NoReturn:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._changed.wait()
            self._changed.clear()
            with contextlib.suppress(UserError):  # `problems` tells of it
                await self._announce(apply_changes)

    async def _announce(self, apply_changes: ApplyChanges) -> None:
        revision = apply_changes() or self._announced
        was_live = time.monotonic() < self._live_until
        self._live_until = await self._thread.run(
            lambda store: store.followers.announce(self._name, revision, LIVE_FOR)
        )
        self._announced = revision
        if not was_live:  # nobody waited for us meanwhile
            apply_changes()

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


def _is_address(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(IPv4Address(name))
    return False
