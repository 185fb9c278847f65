"""`apnactl ap run --mode nat`: one subscriber to its providers, and a small AS to its clients."""

import asyncio
import itertools
from contextlib import AsyncExitStack, ExitStack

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
from apnactl.services import hosts, imports
from apnactl.services.registry import Registry
from apnactl.store.records import Report, Revocation, Subscriber, Upstream
from apnactl.store.store import Store
from apnactl.system import admin, daemon, files, links, metrics
from apnactl.system.clock import ClockWatch
from apnactl.system.metrics import Reading

_SLOW_CHORES_EVERY = 10  # seconds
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
        running = AccessPoint(config, store, downlink)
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
        registry = Registry(reseller, reseller.now, check_password)
        metrics.watch(registry.guards, metrics.GUARDS)
        downlink.serve(registry, relay.from_client)
        commands: admin.Commands = {
            "status": running.status,
            "sync": running.sync,
            "announce": relay.broker.announce_revocation,
        }
        await stack.enter_async_context(admin.serving(config.admin_socket, commands))
        daemon.announce_ready(f"the access point is ready at {config.inside_address}")
        await asyncio.gather(running.do_chores(), running.machine.maintain(), *work)


class AccessPoint:
    def __init__(self, config: ApConfig, store: Store, downlink: Downlink) -> None:
        suppliers = [Supplier(config, upstream) for upstream in store.scan(Upstream)]
        if not suppliers:
            raise UserError("this access point has no provider", "Run `apnactl ap join`")
        self.ledger = Ledger(store)
        self.reseller = Reseller(store, suppliers, self.ledger.in_force, int(config.inside_address))
        self.relay = Relay(self.reseller, self.ledger, downlink.send)
        address = str(config.inside_address)
        self.machine = Reconciler.of([Reachable(port, address) for port in config.inside])
        self._store = store
        self._trouble = daemon.Trouble()

    async def do_chores(self) -> None:
        clock = ClockWatch(self.reseller.now())
        for second in itertools.count(1):
            await asyncio.sleep(1)
            clock.observe(self.reseller.now())
            with self._trouble.noted():
                self._chores(second, clock.certainly_past)

    def sync(self) -> int:
        """Puts what a command has stored in force. No record ever lacks room."""
        self.ledger.catch_up()
        self.relay.time_window = self._store.policy.replay.egress
        return 0

    def problems(self) -> list[str]:
        found = (self._trouble.cause, *(it.problem for it in self.reseller.suppliers))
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

    def _chores(self, second: int, past: float) -> None:
        store, now = self._store, self.reseller.now()
        self.sync()
        self.relay.broker.link.repeat_notices(now)
        next(imports.apply_pending(store, now.unix), None)  # if one was interrupted
        hosts.sweep(store, second % (1 << hosts.SWEEP_BITS), past)
        if second % _MOVE_CLIENTS_EVERY == 0:
            for client in list(self.ledger.clients.values()):
                if now.unix < client.host.lease_end and self.reseller.must_move(client.host):
                    self.relay.broker.move_on(client.host)
        if second % _SLOW_CHORES_EVERY == 0:
            self.ledger.forget_expired(now.unix)
            store.tidy(past, self.ledger.revision)
            for supplier in self.reseller.suppliers:
                if supplier.aid != supplier.upstream.aid:  # it is an access point itself
                    supplier.upstream = replace(supplier.upstream, aid=supplier.aid)
                    store.put(supplier.upstream)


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
