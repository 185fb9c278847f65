"""The loop that restores a daemon's network resources whenever something else changes them."""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Protocol, Self

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.errors import UserError
from apnactl.linux import rtnetlink
from apnactl.linux.changes import watching

log = logging.getLogger(__name__)

_RETRY_AFTER = 2.0
_SHORTEST_PAUSE = 0.02
_LONGEST_PAUSE = 2.0  # since a pass also seems long if the process was stopped during it
_PAUSE_FACTOR = 4  # so that a machine which never stops changing takes a fifth of our time


class Resource(Protocol):
    """Kernel state to keep. Its `str` names it, as in "cannot restore the link apna0"."""

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        """Brings the kernel into line, and returns whether that changed anything.

        If nothing differs, it must cause no netlink notification, which would start another pass.
        """


Description = Callable[[], Awaitable[Sequence[Resource]]]


class InOrder:
    """A sequence of resources, each of which is restored only if all before it could be."""

    def __init__(self, *resources: Resource) -> None:
        self._resources = resources

    def __str__(self) -> str:
        return str(self._resources[-1])

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        return any([await restored(resource, netlink) for resource in self._resources])


async def restored(resource: Resource, netlink: AsyncIPRoute) -> bool:
    """Restores one resource, and turns any failure into a UserError that names it."""
    try:
        return await resource.restore(netlink)
    except NetlinkError as error:
        reason = os.strerror(error.code)
    except OSError as error:
        reason = error.strerror or str(error)
    raise UserError(
        f"cannot restore {resource}: {reason}", "Check whether another program manages it"
    )


async def apply(resources: Sequence[Resource]) -> None:
    """Restores every resource once, and then raises the first failure, if there was one."""
    _, errors = await _restore_all(resources)
    if errors:
        raise errors[0]


async def _restore_all(resources: Sequence[Resource]) -> tuple[list[Resource], list[UserError]]:
    changed, errors = [], []
    async with AsyncIPRoute() as netlink:
        for resource in resources:
            try:
                if await restored(resource, netlink):
                    changed.append(resource)
            except UserError as error:
                errors.append(error)
    return changed, errors


class Reconciler:
    def __init__(self, describe: Description, files: Sequence[Path] = ()) -> None:
        """`describe` is called for each pass. A change to one of `files` also starts a pass."""
        self.problems: list[str] = []
        self._describe = describe
        self._files = files
        rtnetlink.prepare_to_poll()

    @classmethod
    def of(cls, resources: Sequence[Resource]) -> Self:
        """Returns a reconciler for a fixed list of resources."""

        async def describe() -> Sequence[Resource]:
            return resources

        return cls(describe)

    async def reconcile(self) -> list[Resource]:
        """Makes one pass, and returns the resources that it had to restore."""
        try:
            changed, errors = await _restore_all(await self._describe())
        except UserError as error:
            changed, errors = [], [error]
        problems = list(dict.fromkeys(map(str, errors)))
        for problem in problems:
            if problem not in self.problems:
                log.warning("%s", problem)
        self.problems = problems
        return changed

    async def maintain(self) -> NoReturn:
        with watching(self._files) as has_changed:
            while True:
                has_changed.clear()
                began = time.monotonic()
                if changed := await self.reconcile():
                    log.info("restored %s", ", ".join(dict.fromkeys(map(str, changed))))
                pause = _PAUSE_FACTOR * (time.monotonic() - began)
                await asyncio.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_AFTER if self.problems else None):
                        await has_changed.wait()
