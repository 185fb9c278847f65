"""This machine's place in its AS, and how it keeps in step with the others through etcd."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable, Collection
from ipaddress import IPv4Address
from typing import NoReturn

from apnactl.base.clock import NEVER
from apnactl.control.keys import ephid_keys
from apnactl.control.port_probes import PortProbes
from apnactl.defaults import ROLES
from apnactl.errors import UserError
from apnactl.runtime.daemon import Background
from apnactl.store.followers import NO_RUN, UNFIT, Fitness, Run
from apnactl.store.records import EphidKey, Place, Record, Services
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.packet import dotted

LIVE_FOR = 6  # seconds after its last announcement, for which the others wait for a machine

_ETCD_TIMEOUT = 3.0  # seconds without contact, after which the status reports it
_FOLLOW_TIMEOUT = LIVE_FOR + 3
_LEAVE_TIMEOUT = 1
_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05  # seconds between polls of the others' revisions

# It writes the store's changes to the router's maps, and returns the revision that they reflect.
ApplyChanges = Callable[[], int | None]


class Machine:
    """The only machine of an AS, which never has to wait for another."""

    def __init__(self, store: Store, place: Place, roles: Collection[str] = ROLES) -> None:
        self.place = place  # where other machines' routers deliver to its services
        self.roles = tuple(role for role in ROLES if role in roles)
        self.live = {place.address}  # by inside address
        self.siblings: dict[int, Fitness] = {}  # what the other live machines have announced
        self._store = store

    @property
    def problems(self) -> list[str]:
        return self._store.problems

    def having(self, role: str) -> list[Services]:
        """Returns the live machines that have this role."""
        known = self._store.scan(Services)
        return [it for it in known if role in it.roles and it.address in self.live]

    def other_routers(self) -> list[int]:
        """Returns the inside addresses of the other routers, the live ones first.

        One that is not live may still forward, and so may still send by way of this one.
        """
        routers = (it.address for it in self._store.scan(Services) if "router" in it.roles)
        known = set(routers) - {self.place.address}
        return sorted(known, key=lambda address: (address not in self.live, address))

    def serving(self, role: str, hid: int) -> Services:
        """Returns the machine that fills this role for a host.

        It is this one if possible, so that a host depends on as few machines as it can.
        """
        if role not in self.roles and (able := self.having(role)):
            return max(able, key=lambda it: hash((it.address, hid)))
        return self._store.require(Services, self.place.address)

    def publish(self, fitness: Fitness) -> None:
        """Tells the other machines how fit this one's router is."""

    def others_have(self, key: Record) -> bool:
        """Returns whether every other live router has this EphID key."""
        return True

    async def others_have_followed(self, timeout: float) -> bool:
        """Waits until every other live router acts on all that this process has stored or seen.

        Returns False if that takes longer than `timeout` seconds.
        """
        return True


class ClusterMachine(Machine):
    """One of several machines that share a store in etcd.

    Each announces the revision that its router has reached. It does so from a thread of its own, so
    that a slow write cannot delay the announcement.
    """

    def __init__(self, store: Store, place: Place, roles: Collection[str]) -> None:
        super().__init__(store, place, roles)
        self._name = dotted(place.address)
        self._thread = StoreThread(store)
        self._tasks = Background()
        self._changed = asyncio.Event()
        self._polling = asyncio.Lock()
        self._next_poll: asyncio.Task[dict[str, int] | None] | None = None
        self._followed_key: EphidKey | None = None
        self._revision = 0
        self._announced = 0
        self._live_until = -NEVER
        self._run = NO_RUN
        self._fitness = UNFIT
        self._probes = PortProbes(self._name, _FOLLOW_TIMEOUT)
        self.sockets = self._probes.sockets

    def close(self) -> None:
        self._probes.close()
        self._thread.close()

    @property
    def problems(self) -> list[str]:
        if (silence := time.monotonic() - self._store.in_touch_at) > _ETCD_TIMEOUT:
            return [f"etcd has been out of reach for {silence:.0f} s"]
        problems = super().problems
        if not problems and -NEVER < self._live_until <= time.monotonic():
            return ["this machine does not count as live, so no shutoff waits for it"]
        return problems

    @contextlib.asynccontextmanager
    async def joined(self, apply_changes: ApplyChanges | None = None) -> AsyncIterator[None]:
        """Announces this machine as live, and tracks which others are, until the block ends.

        `apply_changes` is that of this machine's router, if it has one. The service port must be
        bound for all of the block, since the others take a closed one for a dead daemon.
        """
        apply_changes = apply_changes or self.skip_changes
        loop = asyncio.get_running_loop()
        self._store.on_change(lambda: loop.call_soon_threadsafe(self._changed.set))
        if self.place.udp_port:
            self._run = Run(secrets.randbits(32), self.place.udp_port)
        try:
            await self._announce(apply_changes)
            self._tasks.start(self._keep_announcing(apply_changes))
            await self.until_others_have_followed()  # or no EphID could be issued
            self._tasks.start(self._keep_polling())
            yield
        finally:
            self._store.on_change(None)
            self._tasks.cancel()
            await self._announce_the_end()

    def publish(self, fitness: Fitness) -> None:
        if fitness != self._fitness:
            self._fitness = fitness
            self._changed.set()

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
        """Waits for the other routers to apply the latest change, or raises UserError."""
        await self._thread.run(Store.refresh)
        if not await self.others_have_followed(_FOLLOW_TIMEOUT):
            raise UserError(
                "another router of this AS has not applied the store's latest change "
                f"within {_FOLLOW_TIMEOUT} s",
                "Run `apnactl as status` on each router to find it",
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
            with contextlib.suppress(UserError):  # `problems` reports it
                await self._announce(apply_changes)

    async def _announce(self, apply_changes: ApplyChanges) -> None:
        revision = apply_changes() or self._announced
        was_live = time.monotonic() < self._live_until
        said = self._name, revision, LIVE_FOR, self._run, self._fitness
        self._live_until = await self._thread.run(lambda store: store.followers.announce(*said))
        self._announced = revision
        if not was_live:  # the others did not wait for us meanwhile
            apply_changes()

    async def _announce_the_end(self) -> None:
        """Has the others wait out this machine's lease, in which a reload may well be done."""
        self._run = NO_RUN
        if time.monotonic() < self._live_until:
            with contextlib.suppress(UserError, TimeoutError):
                async with asyncio.timeout(_LEAVE_TIMEOUT):
                    await self._announce(lambda: None)

    async def _keep_polling(self) -> NoReturn:
        """Finds out every second which machines are live, and whether all have a new EphID key."""
        while True:
            await asyncio.sleep(1)
            with contextlib.suppress(UserError):
                is_new = ephid_keys.current(self._store) != self._followed_key
                await self.others_have_followed(1 if is_new else 0)

    async def _positions(self) -> dict[str, int] | None:
        """Returns the revision of each other live router, or None if etcd does not answer.

        The poll starts after this call, and concurrent callers share it.
        """
        if self._next_poll is None:
            self._next_poll = asyncio.create_task(self._poll())
        return await asyncio.shield(self._next_poll)

    async def _poll(self) -> dict[str, int] | None:
        async with self._polling:
            self._next_poll = None
            try:
                others = await self._thread.run(lambda store: store.followers.live())
            except UserError:
                return None
        others.pop(self._name, None)
        for name in self._probes.dead(others):
            del others[name]
        self.siblings = {
            int(IPv4Address(name)): it.fitness for name, it in others.items() if _is_address(name)
        }
        self.live = {self.place.address, *self.siblings}
        return {name: it.position for name, it in others.items()}


def _is_address(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(IPv4Address(name))
    return False
