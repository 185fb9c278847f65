"""The one loop that restores what a daemon needs from the machine."""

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
_SHORTEST_REST = 0.02
_REST_FACTOR = 4  # so that a machine which never stops changing takes a fifth of our time


class Resource(Protocol):
    """Its `str` names it in messages, as in "cannot restore the address of apna0"."""

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        """Returns whether it changed anything. If all is well it must cause no announcement."""


Description = Callable[[], Awaitable[Sequence[Resource]]]


class InOrder:
    """Needs of which each is safe only if those before it are met."""

    def __init__(self, *needs: Resource) -> None:
        self._needs = needs

    def __str__(self) -> str:
        return str(self._needs[-1])

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        return any([await restored(need, netlink) for need in self._needs])


async def restored(need: Resource, netlink: AsyncIPRoute) -> bool:
    """As `need.restore`, but every failure is a UserError that names the need."""
    try:
        return await need.restore(netlink)
    except NetlinkError as error:
        reason = os.strerror(error.code)
    except OSError as error:
        reason = error.strerror or str(error)
    raise UserError(f"cannot restore {need}: {reason}", "Find what else manages it")


async def apply(needs: Sequence[Resource]) -> None:
    """Restores all that it can, once, and then raises the first failure."""
    for error in (await _restore_all(needs))[1]:
        raise error


async def _restore_all(needs: Sequence[Resource]) -> tuple[list[Resource], list[UserError]]:
    changed, errors = [], []
    async with AsyncIPRoute() as netlink:
        for need in needs:
            try:
                if await restored(need, netlink):
                    changed.append(need)
            except UserError as error:
                errors.append(error)
    return changed, errors


class Reconciler:
    def __init__(self, describe: Description, files: Sequence[Path] = ()) -> None:
        """The description is made anew for each pass. A change to one of `files` starts one too."""
        self.problems: list[str] = []
        self._describe = describe
        self._files = files
        rtnetlink.prepare_to_poll()

    @classmethod
    def of(cls, needs: Sequence[Resource]) -> Self:
        """For a description that never changes."""

        async def describe() -> Sequence[Resource]:
            return needs

        return cls(describe)

    async def reconcile(self) -> list[Resource]:
        """Makes one pass, and returns the needs that it had to restore."""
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
                await asyncio.sleep(max(_SHORTEST_REST, _REST_FACTOR * (time.monotonic() - began)))
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_AFTER if self.problems else None):
                        await has_changed.wait()
