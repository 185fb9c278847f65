"""A host that is up. Its guard and resolver come first, and its agent when the AS has answered."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from functools import partial

from apnactl.base.rate_limit import Guards
from apnactl.client.bootstrap import Admission, RefusedError
from apnactl.client.control_client import ControlClient, enter
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.reject import refusal
from apnactl.dataplane.tun import Tun, open_tun
from apnactl.dataplane.tunnel import MTU
from apnactl.dataplane.underlay import Underlay
from apnactl.errors import ProtocolError, UserError
from apnactl.host import state as host_state
from apnactl.host.agent import Agent
from apnactl.host.config import HostConfig
from apnactl.host.guard import resolved, switch
from apnactl.host.guard.description import Guard, exempt_users
from apnactl.host.naming import Naming
from apnactl.linux import snapshots
from apnactl.linux.reconciler import Reconciler
from apnactl.runtime import daemon
from apnactl.runtime.backoff import Backoff
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

LAN_MTU = 1500  # a LAN's machines send packets as large as their own links take

Settle = Callable[[str], None]


class Service:
    def __init__(self, config: HostConfig, state: host_state.HostState, guards: Guards) -> None:
        """`guards` gets the agent's limiters, for the metrics."""
        self._config = config
        self._state = state
        self._guards = guards
        self._save = host_state.saver(config, state)
        self._guard = Guard(config)
        self._machine: Reconciler | None = None
        self._agent: Agent | None = None
        self._why_no_agent = UserError("this host has not reached its AS yet", "Wait a moment")
        self.naming = Naming(config, state, self._save, self._guard.addresses)
        self._unknown_users = [
            it for it in config.dns.exempt_users if it not in exempt_users(config)
        ]

    @property
    def has_agent(self) -> bool:
        return self._agent is not None

    def agent(self) -> Agent:
        if self._agent is None:
            raise UserError(self._why_no_agent.cause, self._why_no_agent.remedy)
        return self._agent

    def problems(self) -> list[str]:
        return [
            *(self._machine.problems if self._machine else ()),
            *self.naming.resolver.forwarder.problems,
            *(
                f"`dns.exempt_users` names {it!r}, who is no user here."
                for it in self._unknown_users
            ),
        ]

    async def run(self, settle: Settle) -> None:
        """It calls `settle` when the host is ready, and before that if the AS does not answer."""
        config = self._config
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self.naming.serving())
            mtu = LAN_MTU if config.lan else MTU
            tun = await stack.enter_async_context(open_tun(config.tun, self._guard.addresses, mtu))
            await self._guard.load()
            await asyncio.to_thread(switch.note_start, config)
            self._machine = Reconciler(partial(self._guard.running, tun), resolved.WATCHED)
            await self._machine.reconcile()
            await resolved.flush_cache()
            await daemon.until_one_fails(self._machine.maintain(), self._serve(tun, settle))

    async def _serve(self, tun: Tun, settle: Settle) -> None:
        config, state, key = self._config, self._state, ExchangeKey(self._state.key)
        async with AsyncExitStack() as stack:
            underlay = Underlay(in_udp=config.encapsulation == "udp", tun=config.tun)
            stack.enter_context(closing(underlay))
            control_client = ControlClient(
                key, underlay, await self._enter(key, underlay, tun, settle)
            )
            if control_client.registry != state.registry:
                state.registry = control_client.registry
                with suppress(OSError):  # a full disk must not keep the host off the network
                    await self._save()
            directory = DescriptorCache(control_client)
            agent = Agent(
                config, state, self._save, control_client, directory, self.naming, tun.write
            )
            stack.enter_context(underlay.reading(agent.from_router))
            stack.enter_context(
                daemon.reading_eagerly(tun.fd, tun.read, agent.from_program, tun.weight)
            )
            stack.enter_context(snapshots.watching(agent.after_restore))
            stack.callback(agent.close_connections)
            self._guards |= agent.guards
            self.naming.directory.set_result(directory)

            for pool in agent.pools.all:
                with suppress(UserError):  # `maintain` tries again, and reports it
                    await pool.refill()
            await agent.publications.refresh()
            self._agent = agent
            settle(f"the host is ready in AS {dotted(control_client.grant.aid)}")
            parts = control_client, *agent.pools.all, agent.publications
            await daemon.until_one_fails(*(part.maintain() for part in parts))

    async def _enter(
        self, key: ExchangeKey, underlay: Underlay, tun: Tun, settle: Settle
    ) -> Admission:
        """Tries until the registry answers. Only its refusal ends the agent."""
        is_first, backoff = True, Backoff()
        with ExitStack() as stack:
            while True:
                try:
                    return await enter(self._state.registry, key, underlay)
                except RefusedError:
                    raise
                except UserError as error:
                    if str(error) != str(self._why_no_agent):
                        log.warning("%s", error)
                    self._why_no_agent = error
                if is_first:  # until now, programs' packets could wait in the device's queue
                    stack.enter_context(daemon.reading(tun.fd, tun.read, partial(_refuse, tun)))
                    settle("the host keeps trying to reach its AS")
                    is_first = False
                await backoff.wait()


def _refuse(tun: Tun, read: bytes) -> None:
    with suppress(ProtocolError):
        datagram = ip.decode(virtio.unwrap(read)[0])
        if not datagram.is_fragment and (answer := refusal(datagram)):
            tun.write(ip.encode(answer))
