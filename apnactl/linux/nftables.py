"""Tables of nftables, which `nft` replaces or removes in a single transaction."""

import asyncio
import subprocess
from collections.abc import Iterable
from functools import partial
from subprocess import CompletedProcess

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.runtime import daemon
from apnactl.runtime.processes import find_program


def program() -> str:
    if found := find_program("nft", "/usr/sbin", "/sbin"):
        return found
    raise UserError("`nft` is not installed", "Install the package nftables")


def can_name(interface: str) -> bool:
    """Returns whether `nft` can quote the interface's name."""
    return not set(interface) & set('"\\*')


def interfaces(names: Iterable[str]) -> str:
    """Returns an nftables set of names. It includes the impossible "/", so as never to be empty."""
    for name in (names := list(names)):
        if not can_name(name):
            raise UserError(f"nftables cannot name the interface {name!r}", "Rename it")
    return "{ " + ", ".join(f'"{name}"' for name in ("/", *names)) + " }"


class Tables:
    """Keeps the nftables tables of one name loaded, in several families.

    The same object must be used in every pass, since it remembers what it loaded and how `nft`
    listed that.
    """

    def __init__(self, name: str, families: Iterable[str]) -> None:
        self.text = ""  # their definitions, or nothing if there are to be none
        self._name = name
        self._tables = [f"table {family} {name}" for family in families]
        self._loaded: tuple[str, str] | None = None

    def __str__(self) -> str:
        return f"the nftables tables {self._name}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        if self._loaded == (self.text, await self._listing()):
            return False
        # Only a table that exists can be deleted.
        script = "".join(f"add {it}\ndelete {it}\n" for it in self._tables) + self.text
        if (loading := await _nft(script)).returncode:
            cause = loading.stderr.strip().partition("\n")[0].rpartition("Error: ")[2]
            raise UserError(
                f"cannot load {self}: {cause or f'nft ended with {loading.returncode}'}",
                "Check that the kernel has nftables, with the modules nft_tproxy, nft_fib_inet, "
                "nft_socket, nft_dup_ipv4 and nft_dup_ipv6",
            )
        listing = await self._listing()
        was_flushed_meanwhile = self.text and not listing
        self._loaded = None if was_flushed_meanwhile else (self.text, listing)
        return True

    async def _listing(self) -> str:
        """Lists the tables without the elements of their maps, which change with the traffic."""
        # One run of `nft` can list only one table.
        return "".join([(await _nft(f"list {it}\n", "--terse")).stdout for it in self._tables])


async def _nft(script: str, *options: str) -> CompletedProcess[str]:
    """Runs `nft` to its end even if cancelled, or a cancelled pass could undo the next one."""
    command = program(), *options, "--file", "-"
    run = partial(subprocess.run, command, input=script, capture_output=True, errors="replace")
    return await daemon.uninterrupted(asyncio.to_thread(run))
