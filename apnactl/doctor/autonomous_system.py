"""Checks of an AS's addresses, routes and keys."""

import time
from contextlib import ExitStack
from functools import partial
from itertools import islice

from pyroute2 import AsyncIPRoute

from apnactl.control.keys import authority, ephid_keys, root_key
from apnactl.control.peers import trust
from apnactl.doctor import discovery, peers, ports
from apnactl.doctor.findings import Findings
from apnactl.isp import preflight, state
from apnactl.isp.config import AsConfig
from apnactl.linux import rtnetlink
from apnactl.linux.devices import all_devices
from apnactl.router.interfaces.ports import resolve
from apnactl.router.layout import Side
from apnactl.router.routing import health, routes
from apnactl.runtime.clock import iso
from apnactl.store.records import Host
from apnactl.store.store import Store

_SAMPLE = 200  # hosts whose routes are looked up
_OVERDUE = 60  # seconds that the daemon has to do what is due


async def check(found: Findings, config: AsConfig) -> None:
    async with AsyncIPRoute() as netlink:
        plan = config.router_plan
        topology = resolve(plan, await all_devices())
        await ports.check(found, config, topology)
        with found.trying("addresses", "this machine has those that it needs"):
            for problem in await health.address_problems(plan):
                found.fail("addresses", problem, "Add it, or correct the configuration")
            if config.outside_address6:
                await _check_outside_address(found, "outside_address6", config.outside_address6)
            else:
                await _check_outside_address(found, "AID", config.aid)
        with found.trying("listeners", "the daemon has its addresses, or can take them"):
            await preflight.check_listeners(config)
        with ExitStack() as stack:
            with found.trying("store", "it opens, and every record is whole"):
                store = stack.enter_context(state.open_store(config))
                store.verify()
                for problem in store.problems:
                    found.fail("store", problem, "Make room")
            if found[-1].result == "ok":
                census = peers.Census(store)
                _check_keys(found, config, store, census.expiring)
                route_to = partial(routes.foresee, netlink, plan, topology)
                if config.outside_address6 and census.needs_ipv4:
                    await _check_outside_address(found, "AID", config.aid)
                await peers.check(found, route_to, store, census)
                await _check_hosts(found, route_to, store)
                discovery.check(found, config.discovery, store)


async def _check_outside_address(found: Findings, what: str, address: object) -> None:
    if not await rtnetlink.has_address(address):
        remedy = "Add it to the loopback, so that transit's ICMP errors arrive"
        found.warn("addresses", f"no interface has the {what} {address}", remedy)


def _check_keys(found: Findings, config: AsConfig, store: Store, of_peers: list[str]) -> None:
    with found.trying("keys", "none is overdue or near its end"):
        root_key.load(config.state_dir, store)
        for problem in trust.expiry_warnings([authority.own_descriptor(store)]) + of_peers:
            found.fail("keys", problem, "Its AS must run `apnactl as rotate-keys`")
        for what, due in (
            ("EphID key", ephid_keys.due_at(store)),
            ("key set", authority.due_at(store)),
        ):
            if time.time() > due + _OVERDUE:
                found.warn(
                    "keys", f"a new {what} was due at {iso(due)}", "Run `apnactl as rotate-keys`"
                )


async def _check_hosts(found: Findings, route_to: peers.RouteTo, store: Store) -> None:
    """Checks the routes to a sample of hosts, without naming any host's address."""
    sample = list(islice((it.address for it in store.scan(Host) if it.subscriber), _SAMPLE))
    if lost := sum([bool((await route_to(it, Side.INSIDE)).problem) for it in sample]):
        detail = f"{lost} of {len(sample)} sampled have no route by an inside port"
        found.fail("hosts", detail, "Add routes to the hosts' networks")
    else:
        found.ok("hosts", f"{len(sample)} sampled, and each is routed by an inside port")
