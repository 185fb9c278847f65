"""`apnactl host run` and `apnactl gateway run`."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from apnactl.errors import UserError
from apnactl.host import gateway, systemd_resolved
from apnactl.host import state as host_state
from apnactl.host.addresses import AddressPlan
from apnactl.host.agent import Agent
from apnactl.host.commands import Commands
from apnactl.host.config import HostConfig
from apnactl.host.membership import Membership, enter
from apnactl.host.resolver import Resolver
from apnactl.host.tun import fence, open_tun
from apnactl.host.tunnel import MTU
from apnactl.host.uplink import Uplink
from apnactl.naming import transport
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.packet import dotted
from apnactl.system import admin, daemon, files, links, metrics, privileges
from apnactl.system.metrics import Reading
from apnactl.system.privileges import Capability

READINGS: list[Reading[Agent]] = [
    Reading("apna_host_flows", "Flows in the host's table.", lambda agent: len(agent.tunnel.flows)),
    Reading("apna_host_spare_ephids", "EphIDs fetched ahead.", lambda agent: len(agent.pools.data)),
    Reading(
        "apna_host_lease_expiry_timestamp_seconds",
        "When the host's lease ends unless it is renewed.",
        lambda agent: agent.membership.lease.expires,
    ),
]


def require_privileges() -> None:
    privileges.require("the host agent", Capability.NET_ADMIN, Capability.NET_RAW)


async def run(config: HostConfig) -> None:
    async with AsyncExitStack() as stack:
        stack.enter_context(config.lock())
        state = host_state.load(config)
        files.private_directory(config.run_dir)
        addresses = AddressPlan(config.addresses, config.addresses6 if links.has_ipv6() else None)
        # A LAN's machines send packets as large as their own links take.
        mtu = gateway.LAN_MTU if config.lan else MTU
        tun = await stack.enter_async_context(open_tun(config.tun, addresses, mtu))
        await fence(addresses)
        uplink = Uplink(in_udp=config.encapsulation == "udp", tun=config.tun)
        stack.enter_context(closing(uplink))

        key = ExchangeKey(state.key)
        membership = Membership(key, uplink, await enter(state.registry, key, uplink))
        save = partial(files.save, host_state.path_of(config), state)
        if membership.registry != state.registry:
            state.registry = membership.registry
            with suppress(OSError):  # a full disk must not keep the host off the network
                save()
        agent = Agent(config, state, save, membership, addresses, tun.write)
        stack.enter_context(uplink.reading(agent.from_router))
        stack.enter_context(
            daemon.reading_eagerly(tun.fd, tun.read, agent.from_program, tun.weight)
        )
        stack.callback(agent.close_connections)

        commands = Commands(agent)
        metrics.watch(agent, READINGS)
        metrics.watch(agent.guards, metrics.GUARDS)
        await stack.enter_async_context(metrics.serving(config.metrics, commands.problems))
        resolver = Resolver(config.dns, addresses, agent.names, agent.lookup, agent.note_failure)
        for address in config.dns.listen:
            resolver.own.add(address.host)
            await stack.enter_async_context(transport.serving(address, resolver.handle))
        if config.dns.systemd_resolved:
            await systemd_resolved.send_lookups_to(config.dns.listen, config.tun)
        if config.lan:
            await stack.enter_async_context(gateway.serving(config, resolver))

        for pool in agent.pools.all:
            with suppress(UserError):  # `maintain` tries again, and reports it
                await pool.refill()
        await agent.publications.refresh()
        await stack.enter_async_context(
            admin.serving(config.admin_socket, commands.table, config.group)
        )
        daemon.announce_ready(f"the host is ready in AS {dotted(membership.grant.aid)}")

        async with asyncio.TaskGroup() as tasks:
            for part in (membership, *agent.pools.all, agent.publications):
                tasks.create_task(part.maintain())
