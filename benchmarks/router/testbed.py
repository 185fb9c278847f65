"""One real router with no daemon, which tests and benchmarks feed frames by BPF_PROG_TEST_RUN."""

import asyncio
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute, IPRoute, netns

from apnactl.control.keys import authority
from apnactl.control.ms.issuer import Issuer
from apnactl.control.peers import trust
from apnactl.control.subscribers import hosts
from apnactl.crypto.mac import MacAlgorithm, pair_key
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.isp import state, store_init
from apnactl.isp.config import AsConfig
from apnactl.linux import links, namespaces
from apnactl.router.plan import TableSizes
from apnactl.router.program.datapath import Pins
from apnactl.router.router import Router
from apnactl.store.records import Authority, Host, Place
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor

AID = int(IPv4Address("203.0.113.1"))
INSIDE_ADDRESS = int(IPv4Address("198.51.100.1"))
FIRST_HOST = int(IPv4Address("198.18.0.1"))  # hosts are one hop behind the inside port
FIRST_PEER = int(IPv4Address("203.0.113.128"))


@dataclass(frozen=True)
class Port:
    address: str
    mac: str
    next_hop: str
    next_hop_mac: str
    leads_to: str

    @property
    def ethernet_in(self) -> bytes:
        return bytes.fromhex((self.mac + self.next_hop_mac).replace(":", "") + "0800")

    @property
    def ethernet_out(self) -> bytes:
        return bytes.fromhex((self.next_hop_mac + self.mac).replace(":", "") + "0800")


INSIDE = Port(
    "198.51.100.1", "02:00:00:00:01:01", "198.51.100.2", "02:00:00:00:01:02", "198.18.0.0/15"
)
OUTSIDE = Port(
    "203.0.113.1", "02:00:00:00:02:01", "203.0.113.2", "02:00:00:00:02:02", "203.0.113.128/25"
)


@dataclass(frozen=True)
class Neighbour:
    """Another AS, with the hop tag keys as that AS derives them."""

    descriptor: Descriptor
    key_from_it: bytes
    key_to_it: bytes


@dataclass(frozen=True)
class RouterBed:
    config: AsConfig
    router: Router
    store: Store
    issuer: Issuer

    def admit(
        self,
        subscriber: str | None,
        place: Place,
        unix: float,
        algorithm: MacAlgorithm = MacAlgorithm.SIPHASH,
    ) -> Host:
        return hosts.admit(self.store, self.config.tables.hosts, subscriber, place, unix, algorithm)

    def add_peer(self, aid: int, *, prefers_udp: bool = False, max_packet: int = 1476) -> Neighbour:
        theirs = Store(SqliteEngine.create(self.config.state_dir / f"{aid}.db"), bytes(32))
        profile = authority.Profile(aid, 64511, prefers_udp, max_packet)
        authority.establish(theirs, profile, SignatureKey.generate(), time.time())
        descriptor = authority.own_descriptor(theirs)
        pair = ExchangeKey(theirs.require(Authority).key_sets[0].pair)
        theirs.close()

        trust.trust(self.store, descriptor, time.time())
        self.router.map_sync.catch_up(time.time())
        ours = authority.own_descriptor(self.store).key_sets[0].pair_key
        keys = (pair_key(pair, aid, ours, AID, sending=sending) for sending in (True, False))
        return Neighbour(descriptor, *keys)


@contextmanager
def router_bed(tables: TableSizes | None = None, **plan_changes: Any) -> Iterator[RouterBed]:
    """Builds a router, and keeps the calling thread in its namespace for route look-ups."""
    name = f"apna-testbed-{secrets.token_hex(3)}"
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback(namespaces.remove, name)
        netns.create(name)
        stack.enter_context(namespaces.entered(name))
        _wire()

        config = AsConfig(
            aid=IPv4Address(AID),
            asn=64496,
            inside=("inside",),
            outside=("outside",),
            inside_address=IPv4Address(INSIDE_ADDRESS),
            state_dir=directory / "state",
            run_dir=directory / "run",
            tables=tables or TableSizes(),
        )
        store_init.establish(config)
        store = stack.enter_context(state.open_store(config))
        stack.callback(Pins(config.run_dir).remove)
        router = install(config, store, **plan_changes)
        stack.enter_context(router.datapath)
        stack.callback(router.ports.device_table.close)
        yield RouterBed(config, router, store, Issuer(store, router.map_sync.sync_maps))


def install(config: AsConfig, store: Store, **plan_changes: Any) -> Router:
    async def run() -> Router:
        async with AsyncIPRoute() as netlink:
            return await Router.install(netlink, config.router_plan._replace(**plan_changes), store)

    return asyncio.run(run())


def reconcile(router: Router) -> list[str]:
    async def run() -> list[str]:
        async with AsyncIPRoute() as netlink:
            return await router.reconcile_ports(netlink)

    return asyncio.run(run())


def _wire() -> None:
    with IPRoute() as netlink:
        for name, port in (("inside", INSIDE), ("outside", OUTSIDE)):
            netlink.link("add", ifname=name, kind="veth", address=port.mac, peer=f"{name}-far")
            index = links.index_of(name)
            netlink.addr("add", index=index, address=port.address, prefixlen=29)
            for end in (index, links.index_of(f"{name}-far")):
                netlink.link("set", index=end, state="up")
            netlink.neigh("add", ifindex=index, dst=port.next_hop, lladdr=port.next_hop_mac)
            netlink.route("add", dst=port.leads_to, gateway=port.next_hop)
