"""Turning the guard on and off. A file in the state directory makes `host down` last."""

import asyncio
import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from apnactl.errors import UserError
from apnactl.host import state
from apnactl.host.config import HostConfig
from apnactl.host.guard import resolved
from apnactl.host.guard.description import TABLES, Guard
from apnactl.linux import nftables, reconciler
from apnactl.naming.transport import RESOLV_CONF, nameservers
from apnactl.system import admin, files, privileges, rtnetlink
from apnactl.system.privileges import Capability

WITHOUT_AGENT = (
    "While no agent is running, DNS look-ups fail so that no APNA name leaves in clear; "
    "`apnactl host down` gives this machine its ordinary DNS back"
)
IS_DOWN = "this host is down, so all names resolve to ordinary addresses", "Run `apnactl host up`"

_LOCK_TIMEOUT = 10.0  # an agent holds its lock a moment longer than it answers commands


def turn(config: HostConfig, *, down: bool) -> bool:
    """Has the running agent do it, or else does it here. Returns whether there is an agent."""
    deadline = time.monotonic() + _LOCK_TIMEOUT
    with ExitStack() as stack:
        while True:
            with suppress(admin.NotRunningError):
                admin.call(config.admin_socket, "down" if down else "up")
                return True
            privileges.require("changing the guard", Capability.NET_ADMIN)
            try:
                if config.state_dir.exists():
                    stack.enter_context(config.lock())
                break
            except UserError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
        if not down:
            nftables.program()
        try:
            if config.state_dir.exists():
                remember(config, down=down)
        finally:  # a full disk must not keep the machine from its DNS
            asyncio.run(remove(config) if down else install(config))
    return False


def restore(config: HostConfig) -> bool:
    """Puts the guard in place, unless the host is down or an agent does that. Says if it did."""
    privileges.require("the guard", Capability.NET_ADMIN)
    if state.path_of(config).exists() and not is_down(config):
        with ExitStack() as stack:
            try:
                stack.enter_context(config.lock())
            except UserError:
                return False
            asyncio.run(install(config))
            return True
    return False


def is_down(config: HostConfig) -> bool:
    return _marker(config).exists()


def remember(config: HostConfig, *, down: bool) -> None:
    if down:
        _marker(config).touch(0o600)
    else:
        _marker(config).unlink(missing_ok=True)
    files.sync_directory(config.state_dir)


async def install(config: HostConfig) -> None:
    """The guard with no agent behind it. The caller holds the agent's lock."""
    await reconciler.apply(await Guard(config).standing())
    await resolved.flush_cache()


async def remove(config: HostConfig) -> None:
    await reconciler.apply(Guard(config).removed())
    await resolved.flush_cache()


def without_agent() -> str:
    """What it means that no agent is running, if the guard stands. Any user can find that out."""
    rules = asyncio.run(rtnetlink.dump("rule", family=socket.AF_INET))
    return WITHOUT_AGENT if any(it.get_attr("FRA_TABLE") in TABLES for it in rules) else ""


def is_the_only_resolver(config: HostConfig) -> bool:
    listed = set(nameservers(RESOLV_CONF))
    return bool(listed) and listed <= {address.pair for address in config.dns.listen}


def _marker(config: HostConfig) -> Path:
    return config.state_dir / "down"
