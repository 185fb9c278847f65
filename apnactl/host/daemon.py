"""`apnactl host run` and `apnactl gateway run`: the daemon, which is either up or down."""

import asyncio
import functools
import inspect
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Any, NoReturn

from apnactl import _speedups
from apnactl.base.rate_limit import Guards, refusals_of
from apnactl.dataplane import drops
from apnactl.dataplane.addresses import AddressPlan
from apnactl.errors import UserError
from apnactl.guard import forwarding
from apnactl.host import naming, switch
from apnactl.host import state as host_state
from apnactl.host.agent import Agent
from apnactl.host.caller_log import CallerLog
from apnactl.host.callers import Callers, Running
from apnactl.host.commands import Commands, Row
from apnactl.host.config import HostConfig
from apnactl.host.service import Service
from apnactl.linux import capabilities, links, nftables
from apnactl.linux.capabilities import Capability
from apnactl.runtime import control_socket, daemon, files, logs, metrics
from apnactl.runtime.metrics import Reading

log = logging.getLogger(__name__)

_WITHOUT_AN_AS: Row = {
    "aid": None,
    "router": None,
    "behind_nat": None,
    "lease_ends": None,
    "clock_skew_seconds": None,
    "spare_ephids": 0,
    "flows": 0,
    "published": [],
    "recent_shutoffs": [],
    "blocks": [],
}


def require_privileges() -> None:
    capabilities.require("the host agent", Capability.NET_ADMIN, Capability.NET_RAW)


async def run(config: HostConfig) -> None:
    logs.set_level(config.log_level)
    async with AsyncExitStack() as stack:
        stack.enter_context(config.lock())
        host = Host(config, host_state.load(config))
        for lan in config.lan:
            links.index_of(lan)
        nftables.program()
        files.private_directory(config.run_dir)
        await stack.enter_async_context(host.caller_log.running())
        metrics.watch(host, READINGS)
        metrics.watch(host.guards, metrics.GUARDS)
        await stack.enter_async_context(metrics.serving(config.metrics, host.problems))
        await stack.enter_async_context(
            control_socket.serving(config.admin_socket, host.commands, config.group)
        )
        await host.run()


class Host:
    """Runs a `Service` while the host is up, and only relays DNS while it is down."""

    def __init__(self, config: HostConfig, state: host_state.HostState) -> None:
        self.caller_log = CallerLog(config.state_dir, config.callers)
        self.guards: Guards = {"unwritten_callers": self.caller_log}
        self._config = config
        self._state = state
        self._service: Service | None = None
        self._agent_commands = Commands(self.agent, self._callers)
        self._is_down = switch.is_down(config)
        self._was_switched = asyncio.Event()
        self._is_settled = asyncio.Event()  # down, or up after a first try to reach the AS
        self._switching = asyncio.Lock()
        self._failure: UserError | None = None  # the error that is ending the daemon

    @property
    def commands(self) -> control_socket.Commands:
        table: control_socket.Commands = {
            **self._agent_commands.table,
            "status": self.status,
            "mappings": self._mappings,
            "unmap": self._unmap,
        }
        settled = {name: self._when_settled(command) for name, command in table.items()}
        return settled | {"down": self.down, "up": self.up}

    def service(self) -> Service:
        if self._service:
            return self._service
        if self._is_down:
            raise UserError(*switch.IS_DOWN)
        raise UserError("the agent is starting", "Try again in a moment")

    def agent(self) -> Agent:
        return self.service().agent()

    async def run(self) -> NoReturn:
        try:
            while True:
                await self._run_until_switched()
        except UserError as error:
            self._failure = error
            raise
        finally:
            await daemon.uninterrupted(self._restore_on_exit())

    async def down(self) -> None:
        await self._switch(down=True)

    async def up(self) -> None:
        await self._switch(down=False)

    def problems(self) -> list[str]:
        found = self.caller_log.problems + (self._service.problems() if self._service else [])
        try:
            return [*found, *self._agent_commands.problems()]
        except UserError as error:
            return [*found, str(error)]

    def status(self) -> Row:
        has_agent = self._service and self._service.has_agent
        return {
            "state": "down" if self._is_down else "up",
            **(self._agent_commands.status() if has_agent else _WITHOUT_AN_AS),
            "lan": [] if self._is_down else forwarding.describe(self._config.guard_settings),
            "data_path": _speedups.LANGUAGE,
            "refusals": {name: n for name, n in refusals_of(self.guards).items() if n},
            "drops": drops.summary(),
            "recent_failures": list(self._service.naming.failures.recent) if self._service else [],
            "problems": self.problems(),
        }

    async def _run_until_switched(self) -> None:
        self._was_switched.clear()
        work = asyncio.create_task(self._stay_down() if self._is_down else self._stay_up())
        switched = asyncio.create_task(self._was_switched.wait())
        try:
            await asyncio.wait([work, switched], return_when=asyncio.FIRST_COMPLETED)
        finally:
            switched.cancel()
            work.cancel()
            await daemon.uninterrupted(asyncio.wait([work]))
        if not work.cancelled():
            work.result()

    async def _restore_on_exit(self) -> None:
        """Leaves the machine in the state that was last asked for, however the daemon ends."""
        try:
            if self._is_down:
                await switch.remove(self._config)
            elif await switch.must_install(self._config):
                await switch.install(self._config)
        except UserError as error:
            log.warning("%s", error)
        self._is_settled.set()  # so that a command which waits gets its answer
        await asyncio.sleep(0)

    async def _switch(self, *, down: bool) -> None:
        async with self._switching:
            try:
                await asyncio.to_thread(switch.remember, self._config, down=down)
            finally:  # a full disk must not keep the machine from its DNS
                if down != self._is_down:
                    self._is_down = down
                    self._is_settled.clear()
                    self._was_switched.set()
                await self._is_settled.wait()
            if self._failure:
                raise UserError(self._failure.cause, self._failure.remedy)

    async def _stay_up(self) -> None:
        def settle(message: str) -> None:
            daemon.announce_ready(message, switch.WITHOUT_AGENT)  # a kill leaves no later line
            if not self._is_down:
                self._is_settled.set()

        self._service = Service(self._config, self._state, self.guards, self.caller_log)
        try:
            await self._service.run(settle)
        finally:
            self._service = None

    async def _stay_down(self) -> None:
        await switch.remove(self._config)
        async with naming.relaying(self._config):
            daemon.announce_ready(*switch.IS_DOWN)
            self._is_settled.set()
            await asyncio.Future()

    def _callers(self) -> Callers:
        running = None
        if self._service and self._service.has_agent:
            agent = self._service.agent()
            running = Running(agent.recorder, agent.tunnel, agent.shutoffs)
        addresses = AddressPlan(self._config.addresses, self._config.addresses6)
        return Callers(self.caller_log, addresses, running)

    def _mappings(self) -> list[Row]:
        return self.service().naming.names.describe()

    async def _unmap(self, name: str) -> None:
        await self.service().naming.names.remove(name)

    def _when_settled(self, command: Callable[..., Any]) -> Callable[..., Any]:
        """Delays a command until the host is up or down, so scripts need not wait for that."""

        @functools.wraps(command)
        async def waiting(*arguments: object) -> Any:
            await self._is_settled.wait()
            result = command(*arguments)
            return await result if inspect.isawaitable(result) else result

        return waiting


READINGS: list[Reading[Host]] = [
    Reading(
        "apna_host_drops_total",
        "Packets that the host dropped, and why.",
        lambda _: drops.totals(),
        ("direction", "reason"),
    ),
    Reading(
        "apna_host_flows", "Flows in the host's table.", lambda host: len(host.agent().tunnel.flows)
    ),
    Reading(
        "apna_host_blocks",
        "Servers to which the AS refuses this host's new calls.",
        lambda host: len(host.agent().blocks.describe()),
    ),
    Reading(
        "apna_host_spare_ephids", "EphIDs fetched ahead.", lambda host: len(host.agent().pools.data)
    ),
    Reading(
        "apna_host_lease_expiry_timestamp_seconds",
        "When the host's lease ends unless it is renewed.",
        lambda host: host.agent().control_client.lease.expires,
    ),
]
