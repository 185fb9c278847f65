"""Keeping step with the other machines of an AS whose store is etcd."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection, Iterator
from ipaddress import IPv4Address
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp.iv_witness import IvWitness
from apnactl.protocol.clock import NEVER
from apnactl.protocol.packet import dotted
from apnactl.services import ephid_keys
from apnactl.services.machine import Machine
from apnactl.store.records import EphidKey, Place, Record
from apnactl.store.store import Store

LIVE_FOR = 6  # seconds after its last announcement, for which the others wait for a machine

_PATIENCE = 0.15  # of the event loop, in seconds
_OUT_OF_TOUCH = 3.0


class ClusterMachine(Machine):
    def __init__(self, store: Store, place: Place, roles: Collection[str], state_dir: Path) -> None:
        super().__init__(store, place, roles)
        # Applies the store's changes, and returns the revision up to which all is in force.
        self.follow: Callable[[], int | None] = self._skip_changes
        self._name = dotted(place.address)
        self._witness = IvWitness(store, state_dir)
        self._followed_key: EphidKey | None = None
        self._revision = 0
        self._announced = 0
        self._live_until = -NEVER
        self._impatient_until = -NEVER

    @property
    def problems(self) -> list[str]:
        if (silence := time.monotonic() - self._store.in_touch_at) > _OUT_OF_TOUCH:
            return [f"etcd has been out of reach for {silence:.0f} s"]
        problems = super().problems
        if not problems and -NEVER < self._live_until <= time.monotonic():
            return ["this machine does not count as live, so no shutoff waits for it"]
        return problems

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        loop, is_due = asyncio.get_running_loop(), asyncio.Event()

        def follow() -> None:
            is_due.clear()
            with contextlib.suppress(UserError):  # `problems` tells of it
                self._keep_up()

        def schedule() -> None:
            if not is_due.is_set():
                is_due.set()
                loop.call_soon(follow)

        self._store.on_change(lambda: loop.call_soon_threadsafe(schedule))
        try:
            yield
        finally:
            self._store.on_change(None)

    def every_second(self) -> None:
        with contextlib.suppress(UserError):
            self._keep_up(anyway=True)
            announced = (it for it in self._store.followers.live() if _is_address(it))
            self.live = {self.place.address, *(int(IPv4Address(it)) for it in announced)}

    def note_ivs(self, key: EphidKey, counter: int) -> None:
        self._witness.note(key, counter)

    def others_have(self, key: Record) -> bool:
        """A start must not fail because another router is late with some later change."""
        return key == self._followed_key or self.others_have_followed()

    def others_have_followed(self) -> bool:
        """While a machine is dead but still counts as live, only one request a second waits."""
        patience = _PATIENCE if time.monotonic() > self._impatient_until else 0
        with contextlib.suppress(UserError):
            if self._store.followers.wait(patience, self._name, self._keep_up):
                return True
        if patience:
            self._impatient_until = time.monotonic() + 1
        return False

    async def until_others_have_followed(self) -> None:
        self._store.refresh()
        deadline, key = time.monotonic() + LIVE_FOR + 3, ephid_keys.current(self._store)
        while not self.others_have_followed():
            if time.monotonic() > deadline:
                raise UserError(
                    "another router of this AS has not applied the store's latest change",
                    "See `apnactl as status` on each",
                )
            await asyncio.sleep(0.05)
        self._followed_key = key

    def _keep_up(self, *, anyway: bool = False) -> None:
        with contextlib.suppress(UserError):  # a router follows even if it cannot write
            self._witness.look()
        revision = self.follow() or self._announced
        if anyway or revision != self._announced:
            was_live = time.monotonic() < self._live_until
            self._live_until = self._store.followers.announce(self._name, revision, LIVE_FOR)
            self._announced = revision
            if not was_live:  # nobody waited for us meanwhile
                self.follow()

    def _skip_changes(self) -> int:
        for event in self._store.changes(self._revision, ()):
            self._revision = event.revision
        return self._revision


def _is_address(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(IPv4Address(name))
    return False
