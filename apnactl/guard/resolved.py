"""Keeps look-ups from bypassing port 53 through systemd-resolved.

With `resolve` in nsswitch.conf, glibc asks resolved by a Unix socket, and resolved may ask its
server by TLS. We would see neither. With that word replaced by one that names no module, glibc goes
on to `dns`, and asks the same resolved at its stub address, where we do see the query.
"""

import asyncio
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from subprocess import DEVNULL

from pyroute2 import AsyncIPRoute

from apnactl.dns.transport import RESOLV_CONF, nameservers
from apnactl.errors import UserError

NSSWITCH = Path("/etc/nsswitch.conf")
_FILES = (NSSWITCH, NSSWITCH.parent)  # either can be written or replaced
_STATE = Path("/run/systemd/resolve")  # where resolved writes as it starts, and as settings change
WATCHED = (*_FILES, _STATE.parent, _STATE, _STATE / "netif")

_MODULE, _NO_MODULE = b"resolve", b"apnactl"  # of one length, so one write swaps them whole
_STUB = ("127.0.0.53", 53)
_TIMEOUT = 2.0


@dataclass(frozen=True)
class NssResolve:
    """The need that takes `resolve` out of nsswitch.conf if `bypass` is set, or puts it back."""

    bypass: bool

    def __str__(self) -> str:
        return f"the line `hosts` of {NSSWITCH}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        text = NSSWITCH.read_bytes() if NSSWITCH.exists() else b""
        found = re.search(rb"(?m)^\s*hosts\s*:[^#\n]*?\b(resolve|apnactl)\b([^#\n]*)", text)
        if not (found and _is_for_our_network()):
            return False
        if not self.bypass:
            return _replace(found, _MODULE)
        has_dns = b"dns" in found[2].split()
        if has_dns and nameservers(RESOLV_CONF)[:1] == [_STUB]:
            return _replace(found, _NO_MODULE)
        # Without TLS we see resolved's own queries, and its split DNS is worth keeping.
        if not re.search(r"(?m): (yes|opportunistic)$", await resolvectl("dnsovertls")):
            return False
        if not has_dns:
            raise UserError(
                "programs ask systemd-resolved directly, and its TLS hides APNA names from us",
                f"Add `dns` after `resolve` in {NSSWITCH}",
            )
        _replace(found, _NO_MODULE)
        raise UserError(
            f"{RESOLV_CONF} leads past systemd-resolved, so ordinary look-ups do not get its TLS",
            "Make it a link to /run/systemd/resolve/stub-resolv.conf",
        )


async def flush_cache() -> None:
    """Empties resolved's cache, whose answers are wrong once the guard has come or gone."""
    await resolvectl("flush-caches")


async def resolvectl(command: str) -> str:
    """Returns the command's output, or nothing if no resolved runs in our network namespace."""
    sockets = Path("/proc/thread-self/net/unix").read_text(errors="replace")
    if f" {_STATE}/io.systemd.Resolve\n" in sockets:
        run = partial(subprocess.check_output, stdin=DEVNULL, stderr=DEVNULL, timeout=_TIMEOUT)
        with suppress(OSError, subprocess.SubprocessError):
            return str(await asyncio.to_thread(run, ["resolvectl", command], text=True))
    return ""


def _replace(found: re.Match[bytes], word: bytes) -> bool:
    """Overwrites the word in place, since the unit may write this file but not its directory."""
    if found[1] == word:
        return False
    with NSSWITCH.open("r+b") as file:
        file.seek(found.start(1))
        file.write(word)
    return True


def _is_for_our_network() -> bool:
    """Says whether the file is ours to change. An agent in a namespace must leave the machine's."""
    # Each namespace has its own inodes there, and unlike /proc/1/ns anyone may look at them.
    ours, first = (Path("/proc", it, "net/dev").stat().st_ino for it in ("thread-self", "1"))
    return ours == first or not _mounts_over_nsswitch("thread-self") <= _mounts_over_nsswitch("1")


def _mounts_over_nsswitch(process: str) -> set[tuple[str, ...]]:
    """Returns the device, source and target of each mount over the file or its directory."""
    lines = Path("/proc", process, "mountinfo").read_text(errors="replace").splitlines()
    mounts = (tuple(line.split()[2:5]) for line in lines)
    return {it for it in mounts if Path(it[2]) in _FILES and it[1] != it[2]}
