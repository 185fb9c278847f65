"""`host up` and `host down`, which install and remove the guard. A file makes `down` last."""

import asyncio
import socket
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from msgspec.structs import replace

from apnactl.dns.transport import RESOLV_CONF, nameservers
from apnactl.errors import UserError
from apnactl.guard import resolved
from apnactl.guard.description import AGENT, LOCAL_PORT, TABLES, Guard
from apnactl.host import state
from apnactl.host.config import HostConfig
from apnactl.linux import capabilities, nftables, reconciler, rtnetlink
from apnactl.linux.capabilities import Capability
from apnactl.runtime import control_socket, files
from apnactl.runtime.config import InterfaceName

WITHOUT_AGENT = (
    "While no agent is running, DNS look-ups fail so that no APNA name leaves in clear; "
    "`apnactl host down` gives this machine its ordinary DNS back"
)
IS_DOWN = "this host is down, so all names resolve to ordinary addresses", "Run `apnactl host up`"

_LOCK_TIMEOUT = 10.0  # an agent holds its lock a moment longer than it answers commands
_DOWN_TIMEOUT = 10.0  # for a running agent to answer `down`


class _LastStart(files.Versioned):
    """The LANs of the last start, which `gateway run --lan` can have given outside the file."""

    lan: tuple[InterfaceName, ...]


def turn(config: HostConfig, *, down: bool) -> bool:
    """Has the running agent go up or down, or does it here. Returns whether an agent is running."""
    deadline = time.monotonic() + _LOCK_TIMEOUT
    with ExitStack() as stack:
        while True:
            try:
                if down:
                    control_socket.call(config.admin_socket, "down", _DOWN_TIMEOUT)
                else:
                    control_socket.call(config.admin_socket, "up")
                return True
            except control_socket.NotRunningError:
                pass
            except control_socket.NoAnswerError:
                if not down:
                    raise
                break  # an agent that hangs will find the request if it ever resumes
            if _try_lock(config, stack, deadline):
                if _has_agent():  # it would undo what we do
                    remedy = "Name its configuration with --config"
                    raise UserError("an agent with another configuration is running", remedy)
                break
            time.sleep(0.05)
        capabilities.require("changing the guard", Capability.NET_ADMIN)
        if not down:
            nftables.program()
        try:
            if config.state_dir.exists():
                remember(config, down=down)
        finally:  # a full disk must not keep the machine from its DNS
            asyncio.run(remove(config) if down else install(config))
    return False


def _try_lock(config: HostConfig, stack: ExitStack, deadline: float) -> bool:
    capabilities.require("changing the guard", Capability.NET_ADMIN)
    try:
        if config.state_dir.exists():
            stack.enter_context(config.lock())
    except UserError:
        if time.monotonic() > deadline:
            raise
        return False
    return True


def _has_agent() -> bool:
    """Says whether an agent's DNS socket is open. Only root's counts, as anyone can bind one."""
    address = int.from_bytes(socket.inet_aton(AGENT[socket.AF_INET]), sys.byteorder)
    for line in Path("/proc/thread-self/net/udp").read_text().splitlines()[1:]:
        _, local, *_, uid = line.split()[:8]
        if (local, uid) == (f"{address:08X}:{LOCAL_PORT:04X}", "0"):
            return True
    return False


def restore(config: HostConfig) -> bool:
    """Installs the guard, unless the host is down or an agent runs. Returns whether it did."""
    capabilities.require("the guard", Capability.NET_ADMIN)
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
    return _down_marker(config).exists()


def remember(config: HostConfig, *, down: bool) -> None:
    if down:
        _down_marker(config).touch(0o600)
    else:
        _down_marker(config).unlink(missing_ok=True)
    files.sync_directory(config.state_dir)


def note_start(config: HostConfig) -> None:
    with suppress(OSError):  # a full disk must not keep the host off the network
        files.save(_last_start(config), _LastStart(config.lan))


async def must_install(config: HostConfig) -> bool:
    """Says whether an exiting agent must install the guard. One that never started must not."""
    return (_last_start(config).exists() or await is_installed()) and not _has_agent()


async def install(config: HostConfig) -> None:
    """Installs the guard with no agent behind it. The caller holds the agent's lock."""
    with suppress(UserError):
        config = replace(config, lan=files.restore(_last_start(config), _LastStart, "").lan)
    await reconciler.apply(await Guard(config.guard_settings).standing())
    await resolved.flush_cache()


async def remove(config: HostConfig) -> None:
    await reconciler.apply(Guard(config.guard_settings).removed())
    await resolved.flush_cache()


async def is_installed() -> bool:
    """Says whether the guard is installed, which needs no privileges."""
    rules = await rtnetlink.dump("rule", family=socket.AF_INET)
    return any(it.get_attr("FRA_TABLE") in TABLES for it in rules)


def without_agent() -> str:
    """Returns a warning that DNS fails without an agent, or nothing if there is no guard."""
    return WITHOUT_AGENT if asyncio.run(is_installed()) else ""


def is_the_only_resolver(config: HostConfig) -> bool:
    listed = set(nameservers(RESOLV_CONF))
    return bool(listed) and listed <= {address.pair for address in config.dns.listen}


def _last_start(config: HostConfig) -> Path:
    return config.state_dir / "guard.json"


def _down_marker(config: HostConfig) -> Path:
    return config.state_dir / "down"
