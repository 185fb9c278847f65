"""`apnactl as run`: the router and the services over one store."""

import asyncio
import itertools
import logging
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, closing

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.isp import dns_service, rotation, sockets, state
from apnactl.isp.config import AsConfig
from apnactl.isp.envoy import Envoy
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.packet import dotted
from apnactl.router import neighbours
from apnactl.router.metrics import RouterCollector
from apnactl.router.router import Router, remove
from apnactl.router.service_link import ServiceSocket
from apnactl.services import hosts, imports
from apnactl.services.authority import own_descriptor
from apnactl.services.context import Context
from apnactl.services.dispatch import Dispatcher
from apnactl.services.guessing import Guessing
from apnactl.services.radius import Radius
from apnactl.services.registry import CheckPassword, Registry
from apnactl.services.service_host import ServiceHost
from apnactl.store.records import BlockedPair, Host, Report, Revocation, Subscriber
from apnactl.store.store import Store
from apnactl.system import admin, files, metrics, privileges
from apnactl.system.clock import Alarm, ClockWatch, iso, system_now
from apnactl.system.config import read_text
from apnactl.system.privileges import Capability

log = logging.getLogger(__name__)

_SLOW_CHORES_EVERY = 10  # seconds
_CLOCK_MARGIN = 10  # an entry stays until the kernel, too, is sure that its EphID has expired
_EXPIRY_WARNING = 7 * 86400


def require_privileges() -> None:
    privileges.require("the router", Capability.SYS_ADMIN, Capability.NET_ADMIN, Capability.NET_RAW)


async def detach(config: AsConfig) -> list[str]:
    with config.lock():
        async with AsyncIPRoute() as netlink:
            return await remove(netlink, config.router_plan)


async def run(config: AsConfig, roles: Collection[str]) -> None:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config))
        stack.enter_context(config.lock())
        netlink = await stack.enter_async_context(AsyncIPRoute())
        daemon = AsDaemon(config, roles, store, netlink)
        await daemon.start(stack)
        await daemon.do_chores()


def _password_check(config: AsConfig) -> CheckPassword | None:
    if not (config.radius.servers and config.radius.secret_file):
        return None
    secret = read_text(config.radius.secret_file).strip("\n").encode()
    return Radius([server.pair for server in config.radius.servers], secret, str(config.aid)).check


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
        self._trouble: str | None = "the daemon is starting"
        self._clock = ClockWatch(system_now())
        self._port_problems: list[str] = []
        self._key_problems: list[str] = []

    async def start(self, stack: AsyncExitStack) -> None:
        """What can fail for a mistake in the configuration comes before the ports are touched."""
        config, check_password = self._config, _password_check(self._config)
        await stack.enter_async_context(metrics.serving(config.metrics, self._problems))
        registry_sockets = [
            stack.enter_context(sockets.registry_socket(config, interface))
            for interface in (config.inside if "rs" in self._roles else ())
        ]
        serves_dns = "dns" in self._roles
        dns = await stack.enter_async_context(dns_service.serving(config)) if serves_dns else None
        files.private_directory(config.run_dir)
        state.current_descriptor(config, self._store)
        self._store.tidy(time.time() - _CLOCK_MARGIN, followed_up_to=0)

        self._router = await Router.install(self._netlink, config.router_plan, self._store)
        metrics.REGISTRY.register(RouterCollector(self._router.datapath, self._router.follower))

        context = Context.create(self._store, config.tables.hosts, self._router.follower.in_force)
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
        stack.enter_context(
            sockets.serving_errors(self._router.datapath, self._dispatcher.reporter)
        )
        stack.enter_context(sockets.watching_guesses(self._router.datapath, Guessing(context)))
        self._envoy = Envoy(self._store, self._dispatcher.endpoint, service_host)
        stack.enter_context(sockets.serving_apna(link, self._dispatcher))
        registry = Registry(context, int(config.inside_address), system_now, check_password)
        for listener in registry_sockets:
            stack.enter_context(sockets.serving_registry(listener, registry))

        commands: admin.Commands = {
            "status": self._status,
            "sync": self._sync,
            "announce": self._announce,
            "shutoff": self._envoy.shut_off,
        }
        await stack.enter_async_context(admin.serving(config.admin_socket, commands))
        await self._sync()
        self._trouble = None
        log.info("AS %s is ready, with the roles %s", config.aid, ", ".join(self._roles))

    async def do_chores(self) -> None:
        for second in itertools.count(1):
            await asyncio.sleep(1)
            try:
                await self._chores(second)
                self._trouble = None
            except UserError as error:
                if str(error) != self._trouble:
                    log.error("%s", error)
                self._trouble = str(error)

    async def _chores(self, second: int) -> None:
        follower = self._router.follower
        self._clock.observe(system_now())
        follower.set_clock(time.time())
        await neighbours.resolve_missing(self._netlink, self._router.datapath.maps["unresolved"])
        follower.catch_up(time.time())
        self._dispatcher.every_second(system_now())
        next(imports.apply_pending(self._store, time.time()), None)  # if one was interrupted
        past = self._clock.certainly_past
        if not self._clock.recent_step:
            self._key_problems = rotation.rotate_what_is_due(self._config, self._store, time.time())
        hosts.sweep(self._store, second % (1 << hosts.SWEEP_BITS), past)
        if second % min(_SLOW_CHORES_EVERY, self._store.policy.keys.refresh_peers) == 0:
            self._envoy.refresh_descriptors()
            await self._sync()
            self._store.tidy(past - _CLOCK_MARGIN, follower.revision)

    async def _sync(self) -> int:
        """Puts what a command has stored in force. Returns how many records found no room."""
        follower = self._router.follower
        self._dispatcher.refresh(system_now())
        follower.catch_up(time.time())
        self._port_problems = await self._router.port_problems(self._netlink)
        await neighbours.refresh_towards(self._netlink, follower.peers)
        return follower.backlog

    def _announce(self, hid: int, ephid: str) -> None:
        self._dispatcher.announce_revocation(hid, bytes.fromhex(ephid), system_now())

    def _problems(self) -> list[str]:
        if self._trouble:
            return [self._trouble]
        follower = self._router.follower
        problems = self._port_problems + self._key_problems
        if step := self._clock.recent_step:
            problems.append(
                f"the clock stepped by {step:+.0f} s: if it is wrong, peers drop our packets"
            )
        if follower.backlog:
            problems.append(f"{follower.backlog} records are not in force: a table is full")
        problems += [
            f"the descriptor of AS {dotted(known.aid)} expires at {iso(known.not_after)}"
            for known in (own_descriptor(self._store), *follower.peers.values())
            if seconds_until(known.not_after, time.time()) < _EXPIRY_WARNING
        ]
        return problems

    def _status(self) -> dict[str, object]:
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
            "peers": len(self._router.follower.peers),
            "subscribers": self._store.count(Subscriber),
            "hosts": self._store.count(Host) - 1,  # less the services' own
            "revoked_ephids": self._store.count(Revocation),
            "blocked_pairs": self._store.count(BlockedPair),
            "reports": self._store.count(Report),
            "packets": packets,
            "problems": self._problems(),
        }
