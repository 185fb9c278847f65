"""`apnactl as run`: one machine's router and services, over the AS's store."""

import asyncio
import itertools
import logging
import os
import signal
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, closing, suppress

from apnactl.errors import UserError
from apnactl.isp import dns_service, health, preflight, rotation, state
from apnactl.isp import metrics as store_metrics
from apnactl.isp.border import Border
from apnactl.isp.cluster import ClusterMachine
from apnactl.isp.config import AsConfig
from apnactl.isp.envoy import Envoy
from apnactl.isp.issuance import Issuance
from apnactl.isp.ms_pool import Workers
from apnactl.isp.passwords import password_check
from apnactl.isp.registry_socket import RegistrySocket
from apnactl.isp.service_sockets import ServicePort
from apnactl.protocol.packet import dotted
from apnactl.services import hosts, imports
from apnactl.services.as_provider import AsProvider
from apnactl.services.dispatch import Dispatcher
from apnactl.services.machine import Machine
from apnactl.services.registry import Registry
from apnactl.services.service_host import ServiceHost
from apnactl.store.records import (
    BlockedPair,
    Host,
    Peer,
    Place,
    Record,
    Report,
    Revocation,
    Services,
    Subscriber,
)
from apnactl.store.store import Store
from apnactl.system import admin, daemon, files, metrics
from apnactl.system.clock import Alarm, ClockWatch, system_now

log = logging.getLogger(__name__)

_TICK = 0.25  # seconds
_SLOW_CHORES_EVERY = 10  # seconds
_CLOCK_MARGIN = 10  # an entry stays until the kernel, too, is sure that its EphID has expired


async def run(config: AsConfig, roles: Collection[str]) -> None:
    # Some send it to mean a reload, which is safe only after the checks of `router reload`.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if "router" not in roles and not config.etcd:
        raise UserError("an AS on one machine must be its own router", "Add that role, or `etcd`")
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config, to_follow=True))
        stack.enter_context(config.lock())
        running = AsDaemon(config, roles, store)
        await running.start(stack)
        await running.do_chores()


class AsDaemon:
    _dispatcher: Dispatcher
    _envoy: Envoy

    def __init__(self, config: AsConfig, roles: Collection[str], store: Store) -> None:
        place = Place(int(config.inside_address), config.service_port)
        self._config = config
        self._roles = roles
        self._store = store
        self._cluster = (
            ClusterMachine(store, place, roles, config.state_dir) if config.etcd else None
        )
        self._machine = self._cluster or Machine(store, place, roles)
        self._border: Border | None = None
        self._port: ServicePort | None = None
        self._workers: Workers | None = None
        self._clock = ClockWatch(system_now())
        self._must_restart = False
        self._trouble = daemon.Trouble("the daemon is starting")
        self._key_problems: list[str] = []

    async def start(self, stack: AsyncExitStack) -> None:
        """What can fail for a mistake in the configuration comes before the ports are touched."""
        config, store, roles = self._config, self._store, self._roles
        check_password = password_check(config, config.aid)
        if "router" in roles:
            preflight.check_ports(config)
        await stack.enter_async_context(metrics.serving(config.metrics, self._problems))
        listener = stack.enter_context(closing(RegistrySocket(config))) if "rs" in roles else None
        self._port = stack.enter_context(closing(ServicePort(config))) if config.etcd else None
        serves_dns = "dns" in roles
        dns = await stack.enter_async_context(dns_service.serving(config)) if serves_dns else None
        files.private_directory(config.run_dir)
        state.current_descriptor(config, store)
        store.tidy(time.time() - _CLOCK_MARGIN, followed_up_to=0)

        self._border = await Border.start(config, store, stack) if "router" in roles else None
        metrics.watch(store, store_metrics.READINGS)
        if self._cluster:
            await self._join(self._cluster, stack)
        provider = AsProvider(store, config.tables.hosts, self._in_force, self._machine)
        self._start_services(provider, stack)
        if dns:
            self._dispatcher.serve_dns(dns)
        registry = Registry(provider, system_now, check_password)
        if listener:
            stack.enter_context(listener.serving(registry))
        metrics.watch(self._dispatcher.guards | registry.guards, metrics.GUARDS)

        await self._refresh()
        self._trouble.cause = None
        commands: admin.Commands = {
            "status": self._status,
            "sync": self._sync,
            "announce": self._announce,
            "shutoff": self._envoy.shut_off,
            "listeners": lambda: preflight.listeners(config, roles),
            "reload": self._reload,
        }
        await stack.enter_async_context(admin.serving(config.admin_socket, commands))
        daemon.announce_ready(f"AS {config.aid} is ready, with the roles {', '.join(roles)}")

    async def do_chores(self) -> None:
        for second in itertools.count(1):
            for _ in range(round(1 / _TICK)):
                await asyncio.sleep(_TICK)
                if self._must_restart:
                    raise daemon.RestartError
                if self._border:
                    await self._border.every_tick()
            with self._trouble.noted():
                await self._chores(second)

    async def _join(self, cluster: ClusterMachine, stack: AsyncExitStack) -> None:
        if self._border:
            cluster.follow = self._border.follow
        stack.enter_context(cluster.following())
        self._look_around(cluster)
        await cluster.until_others_have_followed()  # or no EphID could be issued

    def _look_around(self, cluster: ClusterMachine) -> None:
        cluster.every_second()
        if self._border:
            self._border.follower.live = cluster.live
        elif self._port and (routers := [it.address for it in cluster.having("router")]):
            self._port.router = self._port.router if self._port.router in routers else routers[0]

    def _start_services(self, provider: AsProvider, stack: AsyncExitStack) -> None:
        service_host = ServiceHost(provider, time.time())
        link = self._border.link if self._border else self._port
        assert link is not None
        alarm = Alarm(lambda: self._dispatcher.endpoint.run_timers(system_now()))
        encrypted = self._config.icmp == "encrypted"
        self._dispatcher = Dispatcher(
            provider, service_host, self._roles, link.send, alarm.set, encrypted_icmp=encrypted
        )
        if "ms" in self._roles:
            self._workers = stack.enter_context(closing(Workers(self._config.ms_workers, link)))
            stack.enter_context(closing(Issuance(self._dispatcher.reception, self._workers)))
        self._envoy = Envoy(self._store, self._dispatcher.endpoint, service_host)
        if self._border:
            self._border.serve(provider, self._dispatcher, stack)
        if self._port:
            stack.enter_context(self._port.serving(self._dispatcher))

    def _in_force(self, record: Record) -> bool:
        return self._border is None or self._border.follower.in_force(record)

    async def _chores(self, second: int) -> None:
        store = self._store
        self._clock.observe(system_now())
        if self._workers:
            self._workers.every_second()
        if self._border:
            await self._border.every_second()
        if self._cluster:
            self._look_around(self._cluster)
        self._dispatcher.every_second(system_now())
        next(imports.apply_pending(store, time.time()), None)  # if one was interrupted
        past = self._clock.certainly_past
        if not self._clock.recent_step:
            self._key_problems = rotation.rotate_what_is_due(self._config, store, time.time())
        hosts.sweep(store, second % (1 << hosts.SWEEP_BITS), past)
        if second % min(_SLOW_CHORES_EVERY, store.policy.keys.refresh_peers) == 0:
            self._envoy.refresh_descriptors()
            await self._refresh()
            store.tidy(past - _CLOCK_MARGIN, self._followed)

    @property
    def _followed(self) -> int:
        if self._border:
            return self._border.follower.revision
        return (self._cluster and self._cluster.follow()) or 0

    async def _refresh(self) -> None:
        self._dispatcher.refresh(system_now())
        if self._border:
            await self._border.sync()

    async def _sync(self) -> int:
        """Puts what a command has stored in force. Returns how many records found no room."""
        if self._cluster:
            await self._cluster.until_others_have_followed()
        await self._refresh()
        return self._border.follower.backlog if self._border else 0

    def _reload(self) -> int:
        log.info("reloading")
        self._must_restart = True
        return os.getpid()

    def _announce(self, hid: int, ephid: str) -> None:
        self._dispatcher.announce_revocation(hid, bytes.fromhex(ephid), system_now())

    def _problems(self) -> list[str]:
        parts = self._machine, self._border, self._workers
        problems = [it for part in parts if part for it in part.problems]
        if self._trouble.cause:
            return [self._trouble.cause, *problems]
        problems += self._key_problems
        if step := self._clock.recent_step:
            problems.append(
                f"the clock stepped by {step:+.0f} s: if it is wrong, peers drop our packets"
            )
        with suppress(UserError):  # the next round of chores reports it
            problems += health.expiring_descriptors(self._store)
        return problems

    async def _status(self) -> dict[str, object]:
        router = await self._border.status() if self._border else {}
        count = self._store.count
        return {
            "aid": str(self._config.aid),
            "asn": self._config.asn,
            "roles": list(self._roles),
            "store": "etcd" if self._cluster else "sqlite",
            "machines": list(map(dotted, sorted(self._machine.live))),
            "inside": self._config.inside,
            "outside": self._config.outside,
            "program_id": router.get("program_id"),
            "peers": count(Peer),
            "subscribers": count(Subscriber),
            "hosts": count(Host) - count(Services),
            "revoked_ephids": count(Revocation),
            "blocked_pairs": count(BlockedPair),
            "reports": count(Report),
            "packets": router.get("packets", {}),
            "problems": self._problems(),
        }
