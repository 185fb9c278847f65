"""One nftables table, which `nft` replaces or removes in a single transaction."""

import asyncio
from collections.abc import Iterable
from subprocess import PIPE

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.system.processes import find_program


def program() -> str:
    if found := find_program("nft", "/usr/sbin", "/sbin"):
        return found
    raise UserError("`nft` is not installed", "Install the package nftables")


def interfaces(names: Iterable[str]) -> str:
    """As a set. One may not be empty, so it also has a name that no interface can have."""
    for name in (names := list(names)):
        if set(name) & set('"\\*'):  # nft has no way to quote all of these
            raise UserError(f"nftables cannot name the interface {name!r}", "Rename it")
    return "{ " + ", ".join(f'"{name}"' for name in ("/", *names)) + " }"


class Table:
    """It must outlive a pass, as it remembers what it loaded and how `nft` listed that."""

    def __init__(self, name: str) -> None:
        self.text = ""  # the table's definition, or nothing if there is to be none
        self._name = name
        self._loaded: tuple[str, str] | None = None

    def __str__(self) -> str:
        return f"the nftables table {self._name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        if self._loaded == (self.text, await self._listing()):
            return False
        # Only a table that exists can be deleted.
        script = f"add table {self._name}\ndelete table {self._name}\n{self.text}"
        if failure := (await _nft("--file", "-", script=script))[1]:
            raise UserError(
                f"cannot load {self}: {failure.splitlines()[0].rpartition('Error: ')[2]}",
                "Check that the kernel has nftables, with the modules nft_tproxy and nft_fib_inet",
            )
        self._loaded = self.text, await self._listing()
        return True

    async def _listing(self) -> str:
        """Without the elements of maps, which packets add."""
        return (await _nft("--terse", "list", "table", *self._name.split()))[0]


async def _nft(*arguments: str, script: str = "") -> tuple[str, str]:
    """What it printed, and why it failed if it did."""
    process = await asyncio.create_subprocess_exec(
        program(), *arguments, stdin=PIPE, stdout=PIPE, stderr=PIPE
    )
    try:
        output, said = await process.communicate(script.encode())
    finally:
        await process.wait()  # or a pass that was cancelled could undo the next one
    failure = said.decode(errors="replace").strip() or f"nft ended with {process.returncode}"
    return output.decode(errors="replace"), failure if process.returncode else ""
