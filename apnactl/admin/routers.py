"""Replacing, removing and finding this machine's XDP program."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

from pyroute2 import AsyncIPRoute

from apnactl.admin.context import AsAdminContext, Row
from apnactl.control.audit import Act
from apnactl.control.keys import root_key
from apnactl.errors import UserError
from apnactl.isp import state
from apnactl.isp.config import AsConfig
from apnactl.linux import capabilities
from apnactl.linux.capabilities import Capability
from apnactl.router import router
from apnactl.router.program.datapath import Datapath

_RELOAD_TIMEOUT = 300


def require_privileges() -> None:
    capabilities.require(
        "the router", Capability.BPF, Capability.PERFMON, Capability.NET_ADMIN, Capability.NET_RAW
    )


def reload(context: AsAdminContext, reason: str) -> Row:
    """Restarts the daemon, after checking that the new program loads with the whole store in it."""
    # Their imports would slow the other commands.
    from apnactl.control.rs.radius import password_check
    from apnactl.isp import preflight

    before = context.ask_daemon("status")["program_id"]
    password_check(
        context.config.radius.servers, context.config.radius.secret_file, context.config.aid
    )
    preflight.check_ports(context.config)
    asyncio.run(preflight.check_listeners(context.config))
    root_key.current_descriptor(
        context.config.state_dir, context.config.profile, context.store, Act.of_the_user(reason)
    )
    if before is None:
        raise UserError("this machine does not run the router role", "Restart its daemon")
    with state.open_store(context.config, to_follow=True) as store:
        asyncio.run(router.dry_run(context.config.router_plan, store))
    process = Path(f"/proc/{context.ask_daemon('reload')}/exe")  # gone once the daemon has died
    deadline = time.monotonic() + _RELOAD_TIMEOUT
    while time.monotonic() < deadline and process.exists():
        with suppress(UserError):
            if (program := context.ask_daemon("status")["program_id"]) != before:
                return {"program_id": program}
        time.sleep(0.05)
    raise UserError(
        "the daemon did not come back, and the old program is still forwarding", "See its log"
    )


def detach(config: AsConfig) -> list[str]:
    async def remove() -> list[str]:
        async with AsyncIPRoute() as netlink:
            return await router.remove(netlink, config.router_plan)

    with config.lock():
        return asyncio.run(remove())


def running(config: AsConfig) -> Datapath:
    found = asyncio.run(router.find(config.router_plan))
    if found is None:
        for other in asyncio.run(router.others_on_ports(config.router_plan)):
            raise UserError(other, "Name that AS's configuration with --config")
        raise UserError("the router's program is not loaded", "Start it with `apnactl as run`")
    return found
