"""`apnactl as run`: the router and the services over one store."""

import asyncio
import itertools
import logging
import os
import signal
import socket
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, closing, suppress

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.isp import dns_service, health, rotation, sockets, state
from apnactl.isp import metrics as store_metrics
from apnactl.isp.config import AsConfig
from apnactl.isp.envoy import Envoy
from apnactl.isp.registry_socket import RegistrySocket, password_check
from apnactl.router import metrics as router_metrics
from apnactl.router import neighbours
from apnactl.router.router import Router
from apnactl.router.service_link import ServiceSocket
from apnactl.services import hosts, imports
from apnactl.services.context import Context
from apnactl.services.dispatch import Dispatcher
from apnactl.services.guessing import Guessing
from apnactl.services.registry import Registry
from apnactl.services.service_host import ServiceHost
from apnactl.store.records import BlockedPair, Host, Report, Revocation, Subscriber
from apnactl.store.store import Store
from apnactl.system import admin, daemon, files, metrics
from apnactl.system.clock import Alarm, ClockWatch, system_now

log = logging.getLogger(__name__)

_TICK = 0.25  # seconds
_SLOW_CHORES_EVERY = 10  # seconds
_CLOCK_MARGIN = 10  # an entry stays until the kernel, too, is sure that its EphID has expired


async def run(config: AsConfig, roles: Collection[str]) -> None:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config))
        stack.enter_context(config.lock())
        netlink = await stack.enter_async_context(AsyncIPRoute())
        running = AsDaemon(config, roles, store, netlink)
        await running.start(stack)
        await running.do_chores()


class AsDaemon:
    _router: Router
    _dispatcher: Dispatcher
    _envoy: Envoy

    def __init__(
        self, config: AsConfig, roles: Collection[str], store: Store, netlink: AsyncIPRoute
    ) -> None:
        self._config = config
        self._roles = roles
        self._store = store
        self._netlink = netlink
        self._clock = ClockWatch(system_now())
        self._interfaces = socket.if_nameindex()
        self._tending = asyncio.Lock()
        self._must_restart = False
        self._trouble: str | None = "the daemon is starting"
        self._port_problems: list[str] = []
        self._key_problems: list[str] = []

    async def start(self, stack: AsyncExitStack) -> None:
        """What can fail for a mistake in the configuration comes before the ports are touched."""
        config, store = self._config, self._store
        check_password = password_check(config, config.aid)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload)
        state.check_ports(config)
        await stack.enter_async_context(metrics.serving(config.metrics, self._problems))
        serves_hosts = "rs" in self._roles
        listener = stack.enter_context(closing(RegistrySocket(config))) if serves_hosts else None
        serves_dns = "dns" in self._roles
        dns = await stack.enter_async_context(dns_service.serving(config)) if serves_dns else None
        files.private_directory(config.run_dir)
        state.current_descriptor(config, store)
        store.tidy(time.time() - _CLOCK_MARGIN, followed_up_to=0)

        self._router = router = await Router.install(self._netlink, config.router_plan, store)
        metrics.watch(router, router_metrics.READINGS)
        metrics.watch(store, store_metrics.READINGS)

        context = Context(store, config.tables.hosts, router.follower.in_force)
        service_host = ServiceHost(context, int(config.service_link.address), time.time())
        link = stack.enter_context(closing(ServiceSocket(config.router_plan)))
        alarm = Alarm(lambda: self._dispatcher.endpoint.run_timers(system_now()))
        self._dispatcher = Dispatcher(
            context,
            service_host,
            self._roles,
            link.send,
            alarm.set,
            encrypted_icmp=config.icmp == "encrypted",
        )
        if dns:
            self._dispatcher.serve_dns(dns)
        self._envoy = Envoy(store, self._dispatcher.endpoint, service_host)
        stack.enter_context(sockets.serving_errors(router.datapath, self._dispatcher.reporter))
        stack.enter_context(sockets.watching_guesses(router.datapath, Guessing(context)))
        stack.enter_context(sockets.serving_apna(link, self._dispatcher))
        if listener:
            registry = Registry(context, int(config.inside_address), system_now, check_password)
            stack.enter_context(listener.serving(registry))

        await self._sync()
        self._trouble = None
        commands: admin.Commands = {
            "status": self._status,
            "sync": self._sync,
            "announce": self._announce,
            "shutoff": self._envoy.shut_off,
            "reload": self._reload,
        }
        await stack.enter_async_context(admin.serving(config.admin_socket, commands))
        daemon.announce_ready(f"AS {config.aid} is ready, with the roles {', '.join(self._roles)}")

    async def do_chores(self) -> None:
        for second in itertools.count(1):
            for _ in range(round(1 / _TICK)):
                await asyncio.sleep(_TICK)
                if self._must_restart:
                    raise daemon.RestartError
                await neighbours.resolve_missing(
                    self._netlink, self._router.datapath.maps["unresolved"]
                )
            try:
                await self._chores(second)
                self._trouble = None
            except UserError as error:
                if str(error) != self._trouble:
                    log.error("%s", error)
                self._trouble = str(error)

    async def _chores(self, second: int) -> None:
        follower, store = self._router.follower, self._store
        self._clock.observe(system_now())
        follower.set_clock(time.time())
        if self._port_problems or socket.if_nameindex() != self._interfaces:
            await self._tend_ports()
        follower.catch_up(time.time())
        self._dispatcher.every_second(system_now())
        next(imports.apply_pending(store, time.time()), None)  # if one was interrupted
        past = self._clock.certainly_past
        if not self._clock.recent_step:
            self._key_problems = rotation.rotate_what_is_due(self._config, store, time.time())
        hosts.sweep(store, second % (1 << hosts.SWEEP_BITS), past)
        if second % min(_SLOW_CHORES_EVERY, store.policy.keys.refresh_peers) == 0:
            self._envoy.refresh_descriptors()
            await self._sync()
            store.tidy(past - _CLOCK_MARGIN, follower.revision)

    async def _sync(self) -> int:
        """Puts what a command has stored in force. Returns how many records found no room."""
        follower = self._router.follower
        self._dispatcher.refresh(system_now())
        follower.catch_up(time.time())
        await self._tend_ports()
        await neighbours.confirm(
            self._netlink, self._router.datapath.maps["used_hops"], list(follower.peers)
        )
        return follower.backlog

    async def _tend_ports(self) -> None:
        self._interfaces = socket.if_nameindex()
        async with self._tending:
            problems = await self._router.tend_ports(self._netlink)
        problems += await health.address_problems(self._netlink, self._config)
        for problem in set(problems) - set(self._port_problems):
            log.warning("%s", problem)
        self._port_problems = problems

    def _reload(self) -> int:
        log.info("reloading")
        self._must_restart = True
        return os.getpid()

    def _announce(self, hid: int, ephid: str) -> None:
        self._dispatcher.announce_revocation(hid, bytes.fromhex(ephid), system_now())

    def _problems(self) -> list[str]:
        if self._trouble:
            return [self._trouble]
        problems = self._port_problems + self._key_problems
        if step := self._clock.recent_step:
            problems.append(
                f"the clock stepped by {step:+.0f} s: if it is wrong, peers drop our packets"
            )
        if backlog := self._router.follower.backlog:
            problems.append(f"{backlog} records are not in force: a table is full")
        with suppress(UserError):  # the next round of chores reports it
            problems += health.expiring_descriptors(self._store)
        return problems

    async def _status(self) -> dict[str, object]:
        await self._tend_ports()
        packets: dict[str, dict[str, int]] = {"egress": {}, "ingress": {}}
        for (direction, verdict), count in self._router.datapath.counters().items():
            if count or verdict == "forwarded":
                packets[direction][verdict] = count
        return {
            "aid": str(self._config.aid),
            "asn": self._config.asn,
            "roles": list(self._roles),
            "inside": self._config.inside,
            "outside": self._config.outside,
            "program": min(program.id for program in self._router.datapath.programs.values()),
            "peers": len(self._router.follower.peers),
            "subscribers": self._store.count(Subscriber),
            "hosts": self._store.count(Host) - 1,  # less the services' own
            "revoked_ephids": self._store.count(Revocation),
            "blocked_pairs": self._store.count(BlockedPair),
            "reports": self._store.count(Report),
            "packets": packets,
            "problems": self._problems(),
        }
