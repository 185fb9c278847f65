"""`apnactl as run`: one machine's router and services, over the AS's store."""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, closing, suppress

from apnactl.control import router_drops, store_metrics
from apnactl.control.aa.client import AaClient
from apnactl.control.aa.guessing import GuessDetector
from apnactl.control.as_provider import AsProvider
from apnactl.control.cluster import ClusterMachine, Machine
from apnactl.control.dispatch import Dispatcher, ServicePort
from apnactl.control.housekeeping import Housekeeping
from apnactl.control.keys import authority, root_key, rotation
from apnactl.control.peers import trust
from apnactl.control.rs.listener import RegistrySocket
from apnactl.control.rs.radius import password_check
from apnactl.control.rs.registry import Registry
from apnactl.control.service_host import ServiceHost
from apnactl.dns import service
from apnactl.errors import UserError
from apnactl.isp import peers, preflight, state, status
from apnactl.isp.config import AsConfig
from apnactl.isp.peers import Peers
from apnactl.linux import snapshots
from apnactl.linux.vrf import VrfSockets
from apnactl.router.interfaces.topology import InsideNames
from apnactl.router.layout import Side
from apnactl.router.routing import forwarding_check
from apnactl.router.supervisor import RouterSupervisor
from apnactl.runtime import control_socket, daemon, files, metrics
from apnactl.runtime.clock import Alarm, system_now
from apnactl.store import replacement
from apnactl.store.records import (
    Place,
    Record,
)
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

_TICK = 0.25  # seconds
_SLOW_TASKS_EVERY = 10  # seconds


async def run(config: AsConfig, roles: Collection[str]) -> None:
    # SIGHUP often means "reload", but that is safe only after the checks of `router reload`.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if "router" not in roles and not config.etcd:
        raise UserError("an AS on one machine must be its own router", "Add that role, or `etcd`")
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config, to_follow=True))
        stack.enter_context(config.lock())
        replacement.remove_drafts(config.state_dir)
        running = AsDaemon(config, roles, store, stack)
        await running.start(stack)
        await daemon.until_one_fails(
            running.run_periodic_tasks(),
            running.run_slow_tasks(),
            running.run_housekeeping(),
            running.check_forwarding(),
            running.peers.maintain(),
        )


class AsDaemon:
    """The parts of one machine of an AS, with their periodic tasks and their status."""

    _dispatcher: Dispatcher
    _aa_client: AaClient

    def __init__(
        self, config: AsConfig, roles: Collection[str], store: Store, stack: AsyncExitStack
    ) -> None:
        place = Place(int(config.inside_address), config.service_port)
        address6 = int(config.inside_address6 or 0)
        self._config = config
        self._roles = roles
        self._store = store
        self._writer = stack.enter_context(closing(StoreThread(store)))
        self._counter = stack.enter_context(closing(StoreThread(store)))  # a count can take 0.1 s
        self._cluster = (
            stack.enter_context(closing(ClusterMachine(store, place, roles)))
            if config.etcd
            else None
        )
        self._machine = self._cluster or Machine(store, place, roles)
        self._provider = AsProvider(
            store, self._writer, config.tables.hosts, self._sync_maps, self._machine, address6
        )
        self._housekeeping = Housekeeping(self._provider)
        self.peers = Peers(
            config,
            self._provider,
            self._housekeeping.clock,
            lambda aid: self._aa_client.fetch_descriptor(aid),
            lambda aid: self._router.last_sent_to(aid) if self._router else 0,
            is_router="router" in roles,
        )
        stack.callback(self.peers.close)
        self._router: RouterSupervisor | None = None
        self._check: forwarding_check.ForwardingCheck | None = None
        self._port: ServicePort | None = None
        self._inside_sockets = self._cluster.sockets if self._cluster else VrfSockets()
        self._has_services = False  # /healthz is served before they start
        self._must_restart = False
        self._last_error = daemon.LastError("the daemon is starting")
        self._last_write_error, self._last_slow_error = daemon.LastError(), daemon.LastError()
        self._key_problems: list[str] = []

    async def start(self, stack: AsyncExitStack) -> None:
        """Starts every part. Steps that a wrong configuration can fail come before the router."""
        config, store, roles = self._config, self._store, self._roles
        check_password = password_check(
            config.radius.servers, config.radius.secret_file, config.aid
        )
        if "router" in roles:
            preflight.check_ports(config)
        await stack.enter_async_context(
            metrics.serving(config.metrics, self._problems, forwarding=self._forwarding_problems)
        )
        address, listeners, dns = config.inside_address, [], None
        for own in config.inside_addresses if "rs" in roles else ():
            inside = InsideNames(config.router_plan.ports)
            listeners.append(RegistrySocket(own, config.registry_port, inside))
            stack.callback(listeners[-1].close)
            self._inside_sockets.add(listeners[-1].socket)
        if config.etcd:
            self._port = stack.enter_context(closing(ServicePort(address, config.service_port)))
            self._inside_sockets.add(self._port.socket)
        if "dns" in roles:
            device, settings = config.service_link.dns_device, config.dns
            dns = await stack.enter_async_context(
                service.serving(
                    device,
                    settings.addresses,
                    settings.upstream,
                    settings.update_server,
                    settings.max_ttl,
                )
            )
        files.private_directory(config.run_dir)
        await self._housekeeping.save_clock()
        await self._writer.run(
            lambda own: root_key.current_descriptor(config.state_dir, config.profile, own)
        )

        self._router = (
            await RouterSupervisor.start(config.router_plan, store, stack)
            if "router" in roles
            else None
        )
        self._follow_vrfs()
        metrics.watch(store, store_metrics.READINGS)
        if self._cluster:
            apply_changes = self._router.apply_changes if self._router else None
            await stack.enter_async_context(self._cluster.joined(apply_changes))
            self._use_live_machines(self._cluster)
        await self._start_forwarding_check()
        await self._start_services(stack)
        if dns:
            self._dispatcher.serve_dns(dns)
        registry = Registry(self._provider, check_password)
        for listener in listeners:
            stack.enter_context(listener.serving(registry))
        stack.enter_context(snapshots.watching(lambda: self._discard_keys(registry)))
        metrics.watch(self._dispatcher.guards | registry.guards | self.peers.guards, metrics.GUARDS)
        metrics.watch(self.peers, peers.READINGS)
        await self._refresh()
        self._last_error.cause = None
        commands: control_socket.Commands = {
            "status": self._status,
            "health": self._health,
            "sync": self._sync,
            "announce": self._dispatcher.ms.announce_revocation,
            "lifted": self._dispatcher.blocks.announce_lift,
            "shutoff": self._aa_client.shut_off,
            "listeners": lambda: preflight.listeners(config, roles),
            "reload": self._reload,
        }
        await stack.enter_async_context(control_socket.serving(config.admin_socket, commands))
        daemon.announce_ready(f"AS {config.aid} is ready, with the roles {', '.join(roles)}")

    async def run_periodic_tasks(self) -> None:
        """Runs the tasks that write nothing, so they go on while the store is locked."""
        while True:
            for _ in range(round(1 / _TICK)):
                await asyncio.sleep(_TICK)
                if self._must_restart:
                    raise daemon.RestartError
                if self._router:
                    await self._router.every_tick()
                    self._follow_vrfs()
            with self._last_error.recording():
                await self._every_second()

    async def run_slow_tasks(self) -> None:
        """Examines the ports and routes, in a task of its own so that no tick waits."""
        while self._router:
            await asyncio.sleep(_SLOW_TASKS_EVERY)
            with self._last_slow_error.recording():
                await self._router.sync()

    async def run_housekeeping(self) -> None:
        """Runs the periodic writes: renewal of the services, key rotation and clean-up."""
        clock = self._housekeeping.clock
        while True:
            await asyncio.sleep(1)
            with self._last_write_error.recording():
                await self._dispatcher.renew(system_now())
                self.peers.skew.observe(now := system_now())
                if clock.is_plausible:  # a new key bears the time
                    self._key_problems = await self._writer.run(
                        rotation.rotate_what_is_due,
                        self._config.state_dir,
                        self._config.profile,
                        clock.certainly_past,
                        now.unix,
                    )
                await self._housekeeping.run_once(self._applied_revision)

    async def check_forwarding(self) -> None:
        """Runs the forwarding check, in a task of its own so that no slow task delays a detour."""
        if self._check:
            await self._check.maintain()

    async def _start_forwarding_check(self) -> None:
        if self._router:
            check = forwarding_check.ForwardingCheck(
                self._config.router_plan,
                self._router,
                self._machine,
                holds_aid=self._config.hold_aid,
            )
            await check.run_once()
            metrics.watch(check.failover, forwarding_check.READINGS)
            self._check = check

    def _follow_vrfs(self) -> None:
        if self._router:
            sides = {Side.INSIDE: self._inside_sockets, Side.OUTSIDE: self.peers.outside_sockets}
            for side, sockets in sides.items():
                vrf = self._router.ports.topology.vrf_of(side)
                sockets.move_to(vrf.ifindex if vrf else 0)

    def _use_live_machines(self, cluster: ClusterMachine) -> None:
        """Tells the router which machines are live, or else picks a live router to send by."""
        if self._router:
            self._router.map_sync.live = cluster.live
        elif self._port:
            routers = [it.address for it in cluster.having("router")]
            if routers and self._port.router not in routers:
                self._port.router = routers[0]

    async def _start_services(self, stack: AsyncExitStack) -> None:
        provider, service_host = self._provider, ServiceHost(self._provider)
        await service_host.renew(time.time())
        link = self._router.link if self._router else self._port
        assert link is not None
        alarm = Alarm(lambda: self._dispatcher.endpoint.run_timers(system_now()))
        encrypted = self._config.icmp == "encrypted"
        self._dispatcher = Dispatcher(
            provider,
            service_host,
            self._roles,
            link,
            alarm.set,
            self.peers.calls.prepare,
            encrypted_icmp=encrypted,
            ms_workers=self._config.ms_workers,
        )
        stack.callback(self._dispatcher.close)
        self._has_services = True
        self._aa_client = AaClient(provider, self._dispatcher.endpoint, service_host)
        if self._router:
            datapath, dispatcher = self._router.datapath, self._dispatcher
            stack.enter_context(router_drops.serving_errors(datapath, dispatcher, self.peers.calls))
            stack.enter_context(router_drops.watching_strangers(datapath, self.peers.calls))
            stack.enter_context(
                router_drops.watching_suspects(datapath, GuessDetector(provider), self.peers.skew)
            )
            stack.enter_context(dispatcher.reading_link(self._router.link))
        if self._port:
            stack.enter_context(self._dispatcher.reading_port(self._port))

    def _discard_keys(self, registry: Registry) -> None:
        """Discards the session keys that a restored snapshot of the machine would reuse."""
        registry.handshakes.clear()
        self._dispatcher.endpoint.discard_keys(system_now())

    def _sync_maps(self, record: Record) -> bool:
        return self._router is None or self._router.map_sync.sync_maps(record)

    async def _every_second(self) -> None:
        self.peers.skew.every_second(system_now())
        if self._router:
            await self._router.every_second()
        if self._cluster:
            self._use_live_machines(self._cluster)
        self._dispatcher.every_second(system_now())

    @property
    def _applied_revision(self) -> int:
        """The revision of the store that this machine has applied."""
        followed = self.peers.index.revision
        return min(followed, self._router.map_sync.revision) if self._router else followed

    async def _refresh(self) -> None:
        await self._dispatcher.renew(system_now())
        await self.peers.apply_changes()
        if self._router:
            await self._router.sync()

    async def _sync(self) -> int:
        """Applies what a command has stored, and returns how many records found no room."""
        if self._cluster:
            await self._cluster.until_others_have_followed()
        await self._refresh()
        return self._router.map_sync.backlog if self._router else 0

    def _reload(self) -> int:
        log.info("reloading")
        self._must_restart = True
        return os.getpid()

    def _problems(self) -> list[str]:
        services = self._dispatcher if self._has_services else None
        parts = (
            self._machine,
            self._router,
            self._check,
            services,
            self._housekeeping.clock,
            self.peers.skew,
        )
        errors = self._last_error, self._last_write_error, self._last_slow_error
        causes = dict.fromkeys(it.cause for it in errors if it.cause)
        problems = [*causes, *(it for part in parts if part for it in part.problems)]
        problems += self._key_problems
        with suppress(UserError):  # the periodic tasks report it
            problems += trust.expiry_warnings([authority.own_descriptor(self._store)])
        return problems

    def _forwarding_problems(self) -> list[str]:
        if self._check:
            return self._check.failover.problems
        is_router = "router" in self._roles
        return ["the daemon is starting" if is_router else "this machine lacks the role router"]

    def _health(self) -> dict[str, object]:
        problems = self._forwarding_problems()
        detour = self._check.failover.detour if self._check else None
        return {"can_forward": not problems, "detour": detour, "problems": problems}

    async def _status(self) -> dict[str, object]:
        return {
            **status.of_config(self._config),
            "roles": list(self._roles),
            "machines": list(map(dotted, sorted(self._machine.live))),
            "peers": await self.peers.count(),
            **await self._counter.run(status.of_store),
            **await status.of_router(self._router),
            "forwarding": self._health(),
            "problems": self._problems(),
            "warnings": self.peers.warnings,
        }
