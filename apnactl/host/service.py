"""A host that is up. It starts the guard and the resolver, and the agent once the AS answers."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from functools import partial

from apnactl.base.rate_limit import Guards
from apnactl.client.bootstrap import Admission, RefusedError, bootstrap_with_failover
from apnactl.client.control_client import Bootstrap
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane import drops, ip, virtio
from apnactl.dataplane.reject import refusal
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.tun import Tun, open_tun
from apnactl.dataplane.tunnel import MTU
from apnactl.dataplane.underlay import Underlay, watching
from apnactl.errors import Drop, ProtocolError, UserError
from apnactl.guard import resolved
from apnactl.guard.description import Guard, exempt_users
from apnactl.host import state as host_state
from apnactl.host import switch
from apnactl.host.agent import Agent, Attachment
from apnactl.host.caller_log import CallerLog
from apnactl.host.config import HostConfig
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
    def __init__(
        self, config: HostConfig, state: host_state.HostState, guards: Guards, callers: CallerLog
    ) -> None:
        """`guards` gets the agent's limiters, for the metrics."""
        self._config = config
        self._state = state
        self._guards = guards
        self._callers = callers
        self._save = host_state.saver(config, state)
        self._guard = Guard(config.guard_settings)
        self._machine: Reconciler | None = None
        self._agent: Agent | None = None
        self._why_no_agent = UserError("this host has not reached its AS yet", "Wait a moment")
        self.naming = Naming(config, state, self._save, self._guard.addresses)
        self._unknown_users = [
            it for it in config.dns.exempt_users if it not in exempt_users(config.dns)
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
                f"`dns.exempt_users` names {it!r}, but this machine has no such user."
                for it in self._unknown_users
            ),
        ]

    async def run(self, settle: Settle) -> None:
        """Serves until cancelled. It calls `settle` when ready, and earlier if the AS is silent."""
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
        config, state = self._config, self._state
        async with AsyncExitStack() as stack:
            in_udp = config.encapsulation == "udp"
            underlay = Underlay(in_udp=in_udp, tun=config.tun, registry=state.registry.address)
            stack.enter_context(closing(underlay))
            bootstrap = partial(bootstrap_with_failover, ExchangeKey(state.key), underlay)
            admission = await self._first_bootstrap(bootstrap, tun, settle)
            if admission.registry != state.registry:
                state.registry = admission.registry
                with suppress(OSError):  # a full disk must not keep the host off the network
                    await self._save()
            recent_callers = await self._callers.recent_addresses()
            attachment = Attachment(RouterLink(underlay), admission, bootstrap)
            stack.callback(attachment.link.disconnect)
            agent = Agent(config, state, self._save, self.naming, attachment, tun, self._callers)
            agent.tunnel.callers.resume(recent_callers)
            pipeline = agent.pipeline
            stack.enter_context(watching(underlay.sockets, pipeline.read_underlay))
            stack.enter_context(daemon.reading(tun.fd, pipeline.read_tun, pipeline.from_program))
            stack.enter_context(snapshots.watching(agent.after_restore))
            stack.callback(agent.close_connections)
            self._guards |= agent.guards
            self.naming.verifier.start(agent.descriptors)

            for pool in agent.pools.all:
                with suppress(UserError):  # `maintain` tries again, and reports it
                    await pool.refill()
            await agent.publications.refresh()
            self._agent = agent
            settle(f"the host is ready in AS {dotted(agent.control_client.grant.aid)}")
            parts = agent.control_client, *agent.pools.all, agent.publications, agent.links
            await daemon.until_one_fails(*(part.maintain() for part in parts))

    async def _first_bootstrap(self, bootstrap: Bootstrap, tun: Tun, settle: Settle) -> Admission:
        """Retries until the registry admits the host. Only a refusal ends the agent."""
        is_first, backoff = True, Backoff()
        with ExitStack() as stack:
            while True:
                try:
                    return await bootstrap(self._state.registry)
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
    drops.EGRESS.note(Drop.NO_CONNECTION, "this host has not reached its AS yet")
    with suppress(ProtocolError):
        datagram = ip.decode(virtio.unwrap(read)[0])
        if not datagram.is_fragment and (answer := refusal(datagram)):
            tun.write(ip.encode(answer))
