"""`apnactl ap run --mode nat`: one subscriber to its providers, and a small AS to its clients."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack, ExitStack, closing

from msgspec.structs import replace

from apnactl.ap.blame import Blame
from apnactl.ap.config import ApConfig
from apnactl.ap.downlink import Downlink
from apnactl.ap.ledger import Ledger
from apnactl.ap.relay import Relay
from apnactl.ap.reseller import Reseller
from apnactl.ap.supplier import Supplier
from apnactl.errors import UserError
from apnactl.isp import state
from apnactl.isp.metrics import OF_ANY_STORE
from apnactl.isp.passwords import password_check
from apnactl.linux.interfaces import Reachable
from apnactl.linux.reconciler import Reconciler
from apnactl.protocol.packet import dotted
from apnactl.router.metrics import BYTES, PACKETS, by_direction
from apnactl.services.housekeeping import TIDY_EVERY, Housekeeping
from apnactl.services.registry import Registry
from apnactl.store.records import Report, Revocation, Subscriber, Upstream
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.system import admin, daemon, files, links, metrics, snapshots
from apnactl.system.metrics import Reading

_CLOCKS_AGREE_WITHIN = 5  # seconds
_MOVE_CLIENTS_EVERY = 3  # by when a notice has had all its attempts


async def run(config: ApConfig) -> None:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(state.open_store(config))
        stack.enter_context(config.lock())
        files.private_directory(config.run_dir)
        for interface in config.inside:
            links.index_of(interface)
        check_password = password_check(config, config.inside_address)
        downlink = Downlink(config, stack.enter_context(ExitStack()))
        writer = stack.enter_context(closing(StoreThread(store)))
        running = AccessPoint(config, store, writer, downlink)
        await running.housekeeping.save_clock()
        reseller, relay = running.reseller, running.relay
        await stack.enter_async_context(metrics.serving(config.metrics, running.problems))
        metrics.watch(running, READINGS)
        metrics.watch(store, OF_ANY_STORE)

        blame = Blame(reseller, relay.broker.link.notify)
        work = [
            asyncio.create_task(it.run(relay.from_supplier, blame.take_notice, blame.take_strike))
            for it in reseller.suppliers
        ]
        for task in work:
            stack.callback(task.cancel)
        for supplier in reseller.suppliers:
            await supplier.was_tried.wait()
        running.ledger.start(reseller.now().unix)
        registry = Registry(reseller, check_password)
        stack.enter_context(snapshots.watching(lambda: running.after_restore(registry)))
        metrics.watch(registry.guards, metrics.GUARDS)
        downlink.serve(registry, relay.from_client)
        commands: admin.Commands = {
            "status": running.status,
            "sync": running.sync,
            "announce": relay.broker.announce_revocation,
        }
        await stack.enter_async_context(admin.serving(config.admin_socket, commands))
        daemon.announce_ready(f"the access point is ready at {config.inside_address}")
        await asyncio.gather(
            running.do_chores(), running.keep_house(), running.machine.maintain(), *work
        )


class AccessPoint:
    def __init__(
        self, config: ApConfig, store: Store, writer: StoreThread, downlink: Downlink
    ) -> None:
        suppliers = [Supplier(config, upstream) for upstream in store.scan(Upstream)]
        if not suppliers:
            raise UserError("this access point has no provider", "Run `apnactl ap join`")
        self.ledger = Ledger(store)
        self.reseller = Reseller(
            store, writer, suppliers, self.ledger.in_force, int(config.inside_address)
        )
        self.relay = Relay(self.reseller, self.ledger, downlink.send)
        address = str(config.inside_address)
        self.machine = Reconciler.of([Reachable(port, address) for port in config.inside])
        self._store = store
        self.housekeeping = Housekeeping(self.reseller)
        self._trouble = daemon.Trouble()
        self._write_trouble = daemon.Trouble()

    async def do_chores(self) -> None:
        for second in itertools.count(1):
            await asyncio.sleep(1)
            with self._trouble.noted():
                self._chores(second)

    async def keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            with self._write_trouble.noted():
                await self.housekeeping.run_once(self.ledger.revision)
                for supplier in self.reseller.suppliers:
                    if supplier.aid != supplier.upstream.aid:  # it is an access point itself
                        moved = replace(supplier.upstream, aid=supplier.aid)
                        await self.reseller.writer.commit(Store.put, moved)
                        supplier.upstream = moved

    def after_restore(self, registry: Registry) -> None:
        registry.handshakes.clear()
        for supplier in self.reseller.suppliers:
            if supplier.via:
                supplier.membership.after_restore()

    def sync(self) -> int:
        """Puts what a command has stored in force. No record ever lacks room."""
        self.ledger.catch_up()
        self.relay.time_window = self._store.policy.replay.egress
        return 0

    def problems(self) -> list[str]:
        found = (
            self._trouble.cause,
            self._write_trouble.cause,
            *(it.problem for it in self.reseller.suppliers),
        )
        return [*filter(None, found), *self.machine.problems, *self._store.problems]

    def status(self) -> dict[str, object]:
        return {
            "mode": "nat",
            "providers": [
                {"registry": it.upstream.address, "aid": dotted(it.aid), "up": it.is_up}
                for it in self.reseller.suppliers
            ],
            "subscribers": self._store.count(Subscriber),
            "hosts": len(self.ledger.clients),
            "revoked_ephids": self._store.count(Revocation),
            "reports": self._store.count(Report),
            "packets": by_direction(self.relay.packets),
            "problems": self.problems(),
        }

    def _chores(self, second: int) -> None:
        now, clock = self.reseller.now(), self.housekeeping.clock
        clock.observe(now)
        has_supplier = any(it.via for it in self.reseller.suppliers)  # whose clock that is
        if has_supplier and abs(now.unix - time.time()) < _CLOCKS_AGREE_WITHIN:
            clock.confirm(now, now)
        self.sync()
        self.relay.broker.link.repeat_notices(now)
        if second % _MOVE_CLIENTS_EVERY == 0:
            for client in list(self.ledger.clients.values()):
                if now.unix < client.host.lease_end and self.reseller.must_move(client.host):
                    self.relay.broker.move_on(client.host)
        if second % TIDY_EVERY == 0:
            self.ledger.forget_expired(now.unix)


def _providers(running: AccessPoint) -> dict[str, int]:
    up = sum(it.is_up for it in running.reseller.suppliers)
    return {"up": up, "down": len(running.reseller.suppliers) - up}


PROVIDERS: Reading[AccessPoint] = Reading(
    "apna_ap_providers", "An access point's providers.", _providers, ("state",)
)
READINGS: list[Reading[AccessPoint]] = [
    PROVIDERS,
    Reading(PACKETS.name, PACKETS.description, lambda it: it.relay.packets, PACKETS.labels),
    Reading(BYTES.name, BYTES.description, lambda it: it.relay.bytes, BYTES.labels),
]
