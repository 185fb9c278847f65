"""`apnactl ap run --mode nat`: one subscriber to its providers, and a small AS to its clients."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack, ExitStack, closing

from msgspec.structs import replace

from apnactl.ap.config import ApConfig
from apnactl.client.upstream import Upstream
from apnactl.control.aa.attribution import ShutoffAttribution
from apnactl.control.ap_provider import ApProvider
from apnactl.control.housekeeping import TIDY_EVERY, Housekeeping
from apnactl.control.rs.radius import password_check
from apnactl.control.rs.registry import Registry
from apnactl.control.store_metrics import OF_ANY_STORE
from apnactl.errors import UserError
from apnactl.isp import state
from apnactl.linux import links, snapshots
from apnactl.linux.interfaces import Reachable
from apnactl.linux.reconciler import Reconciler
from apnactl.relay.downlink import Downlink
from apnactl.relay.forwarding import Relay
from apnactl.relay.table import RelayTable
from apnactl.router.metrics import BYTES, PACKETS, by_direction
from apnactl.runtime import control_socket, daemon, files, metrics
from apnactl.runtime.metrics import Reading
from apnactl.store import replacement
from apnactl.store.records import Report, Revocation, Subscriber, UpstreamRecord
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.packet import dotted

_CLOCKS_AGREE_WITHIN = 5  # seconds
_MOVE_CLIENTS_EVERY = 3  # seconds, in which a notice has had all its attempts


async def run(config: ApConfig) -> None:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config))
        stack.enter_context(config.lock())
        replacement.remove_drafts(config.state_dir)
        files.private_directory(config.run_dir)
        for interface in config.inside:
            links.index_of(interface)
        check_password = password_check(
            config.radius.servers, config.radius.secret_file, config.inside_addresses[0]
        )
        downlink = Downlink(
            config.inside_addresses,
            config.registry_port,
            config.inside,
            stack.enter_context(ExitStack()),
        )
        writer = stack.enter_context(closing(StoreThread(store)))
        running = AccessPoint(config, store, writer, downlink)
        await running.housekeeping.save_clock()
        provider, relay = running.provider, running.relay
        await stack.enter_async_context(metrics.serving(config.metrics, running.problems))
        metrics.watch(running, READINGS)
        metrics.watch(store, OF_ANY_STORE)

        attribution = ShutoffAttribution(provider, relay.ms.link.notify)
        work = [
            asyncio.create_task(
                it.run(
                    relay.read_upstream, attribution.notice_received, attribution.strike_received
                )
            )
            for it in provider.upstreams
        ]
        for task in work:
            stack.callback(task.cancel)
        for upstream in provider.upstreams:
            await upstream.was_tried.wait()
        running.table.start(provider.now().unix)
        registry = Registry(provider, check_password)
        stack.enter_context(snapshots.watching(lambda: running.after_restore(registry)))
        metrics.watch(registry.guards, metrics.GUARDS)
        downlink.serve(registry, relay.read_clients, relay.from_client)
        commands: control_socket.Commands = {
            "status": running.status,
            "sync": running.sync,
            "announce": relay.ms.announce_revocation,
            "lifted": relay.blocks.announce_lift,
        }
        await stack.enter_async_context(control_socket.serving(config.admin_socket, commands))
        addresses = " and ".join(map(str, config.inside_addresses))
        daemon.announce_ready(f"the access point is ready at {addresses}")
        await asyncio.gather(
            running.run_periodic_tasks(),
            running.run_housekeeping(),
            running.reconciler.maintain(),
            *work,
        )


class AccessPoint:
    """The parts of a running access point, with their periodic tasks and their status."""

    def __init__(
        self, config: ApConfig, store: Store, writer: StoreThread, downlink: Downlink
    ) -> None:
        upstreams = [
            Upstream(record, config.failover_after, in_udp=config.encapsulation == "udp")
            for record in store.scan(UpstreamRecord)
        ]
        if not upstreams:
            raise UserError("this access point has no provider", "Run `apnactl ap join`")
        self.table = RelayTable(store)
        self.provider = ApProvider(
            store,
            writer,
            upstreams,
            self.table.sync_maps,
            int(config.inside_address),
            int(config.inside_address6 or 0),
        )
        self.relay = Relay(self.provider, self.table, downlink.link_to)
        self.reconciler = Reconciler.of(
            [Reachable(port, str(it)) for port in config.inside for it in config.inside_addresses]
        )
        self._store = store
        self.housekeeping = Housekeeping(self.provider)
        self._last_error = daemon.LastError()
        self._last_write_error = daemon.LastError()

    async def run_periodic_tasks(self) -> None:
        """Runs the tasks that write nothing, so they go on while the store is locked."""
        for second in itertools.count(1):
            await asyncio.sleep(1)
            with self._last_error.recording():
                self._every_second(second)

    async def run_housekeeping(self) -> None:
        while True:
            await asyncio.sleep(1)
            with self._last_write_error.recording():
                await self.housekeeping.run_once(self.table.revision)
                for upstream in self.provider.upstreams:
                    if upstream.aid != upstream.record.aid:  # it is an access point itself
                        moved = replace(upstream.record, aid=upstream.aid)
                        await self.provider.writer.commit(Store.put, moved)
                        upstream.record = moved

    def after_restore(self, registry: Registry) -> None:
        """Discards the keys and nonces that a restored snapshot of the machine would reuse."""
        registry.handshakes.clear()
        for upstream in self.provider.upstreams:
            if upstream.via:
                upstream.control_client.after_restore()

    def sync(self) -> int:
        """Applies what a command has stored. Returns 0, because every record finds room."""
        self.table.catch_up()
        self.relay.time_window = self._store.policy.replay.egress
        return 0

    def problems(self) -> list[str]:
        found = (
            self._last_error.cause,
            self._last_write_error.cause,
            *(it.problem for it in self.provider.upstreams),
        )
        return [*filter(None, found), *self.reconciler.problems, *self._store.problems]

    def status(self) -> dict[str, object]:
        return {
            "mode": "nat",
            "providers": [
                {"registry": it.record.address, "aid": dotted(it.aid), "up": it.is_up}
                for it in self.provider.upstreams
            ],
            "subscribers": self._store.count(Subscriber),
            "hosts": len(self.table.clients),
            "revoked_ephids": self._store.count(Revocation),
            "reports": self._store.count(Report),
            "packets": by_direction(self.relay.packets),
            "problems": self.problems(),
        }

    def _every_second(self, second: int) -> None:
        now, clock = self.provider.now(), self.housekeeping.clock
        clock.observe(now)
        has_upstream = any(it.via for it in self.provider.upstreams)  # then `now` is by its clock
        if has_upstream and abs(now.unix - time.time()) < _CLOCKS_AGREE_WITHIN:
            clock.confirm(now, now)
        self.sync()
        self.relay.ms.link.repeat_notices(now)
        if second % _MOVE_CLIENTS_EVERY == 0:
            for client in list(self.table.clients.values()):
                if now.unix < client.host.lease_end and self.provider.must_move(client.host):
                    self.relay.ms.request_bootstrap(client.host)
        if second % TIDY_EVERY == 0:
            self.table.forget_expired(now.unix)


def _providers(running: AccessPoint) -> dict[str, int]:
    up = sum(it.is_up for it in running.provider.upstreams)
    return {"up": up, "down": len(running.provider.upstreams) - up}


PROVIDERS: Reading[AccessPoint] = Reading(
    "apna_ap_providers", "An access point's providers.", _providers, ("state",)
)
READINGS: list[Reading[AccessPoint]] = [
    PROVIDERS,
    Reading(PACKETS.name, PACKETS.description, lambda it: it.relay.packets, PACKETS.labels),
    Reading(BYTES.name, BYTES.description, lambda it: it.relay.bytes, BYTES.labels),
]
