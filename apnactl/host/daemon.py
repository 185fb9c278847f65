"""`apnactl host run`."""

import asyncio
import logging
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from apnactl.errors import UserError
from apnactl.host import metrics as host_metrics
from apnactl.host import state as host_state
from apnactl.host.addresses import AddressPlan
from apnactl.host.agent import Agent
from apnactl.host.bootstrap import bootstrap
from apnactl.host.commands import Commands
from apnactl.host.config import HostConfig
from apnactl.host.membership import Membership
from apnactl.host.tun import open_tun
from apnactl.host.uplink import Uplink
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.packet import dotted
from apnactl.system import admin, daemon, files, metrics, privileges
from apnactl.system.privileges import Capability

log = logging.getLogger(__name__)


def require_privileges() -> None:
    privileges.require("the host agent", Capability.NET_ADMIN, Capability.NET_RAW)


async def run(config: HostConfig) -> None:
    async with AsyncExitStack() as stack:
        stack.enter_context(config.lock())
        state = host_state.load(config)
        addresses = AddressPlan(config.addresses)
        tun = await stack.enter_async_context(open_tun(config.tun, addresses.interface))
        uplink = stack.enter_context(closing(Uplink(in_udp=config.encapsulation == "udp")))

        key = ExchangeKey(state.key)
        admission = await bootstrap(state.registry, key, uplink.udp_port)
        membership = Membership(state.registry, key, uplink, admission)
        save = partial(files.save, host_state.path_of(config), state)
        agent = Agent(state, save, membership, addresses, tun.write)
        stack.enter_context(daemon.reading(uplink.fileno(), uplink.receive, agent.from_router))
        stack.enter_context(daemon.reading(tun.fd, tun.read, agent.from_program))
        stack.callback(agent.close_connections)

        commands = Commands(agent)
        host_metrics.FLOWS.set_function(lambda: len(agent.tunnel.flows))
        host_metrics.SPARE_EPHIDS.set_function(lambda: len(agent.pool))
        await stack.enter_async_context(metrics.serving(config.metrics, commands.problems))
        with suppress(UserError):  # `maintain` tries again, and reports it
            await agent.pool.refill()
            await agent.publications.refresh()
        files.private_directory(config.run_dir)
        await stack.enter_async_context(admin.serving(config.admin_socket, commands.table))
        log.info("the host is ready in AS %s", dotted(membership.grant.aid))

        async with asyncio.TaskGroup() as tasks:
            for part in (membership, agent.pool, agent.publications):
                tasks.create_task(part.maintain())
