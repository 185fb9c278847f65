"""Checks of an AS's addresses, routes, keys and peers."""

import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from itertools import islice

from pyroute2 import AsyncIPRoute

from apnactl.control.keys import authority, ephid_keys, root_key
from apnactl.control.peers import trust
from apnactl.doctor import ports
from apnactl.doctor.findings import Findings
from apnactl.isp import preflight, state
from apnactl.isp.config import AsConfig
from apnactl.linux import rtnetlink
from apnactl.linux.devices import all_devices
from apnactl.router import health, neighbours, peering, routes
from apnactl.router.layout import Side
from apnactl.router.ports import resolve
from apnactl.runtime.clock import iso
from apnactl.store.records import Host, Peer
from apnactl.store.store import Store
from apnactl.wire.packet import dotted

_SAMPLE = 200  # hosts whose routes are looked up
_OVERDUE = 60  # seconds that the daemon has to do what is due

RouteTo = Callable[[int, Side], Awaitable[routes.Route]]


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
                _check_keys(found, config, store)
                route_to = partial(routes.foresee, netlink, plan, topology)
                if config.outside_address6 and not all(it.address6 for it in trust.trusted(store)):
                    await _check_outside_address(found, "AID", config.aid)
                await _check_peers(found, route_to, store)
                await _check_hosts(found, route_to, store)


async def _check_outside_address(found: Findings, what: str, address: object) -> None:
    if not await rtnetlink.has_address(address):
        remedy = "Add it to the loopback, so that transit's ICMP errors arrive"
        found.warn("addresses", f"no interface has the {what} {address}", remedy)


def _check_keys(found: Findings, config: AsConfig, store: Store) -> None:
    with found.trying("keys", "none is overdue or near its end"):
        root_key.load(config.state_dir, store)
        for problem in trust.expiring_descriptors(store):
            found.fail("keys", problem, "Its AS must run `apnactl as rotate-keys`")
        for what, due in (
            ("EphID key", ephid_keys.due_at(store)),
            ("key set", authority.due_at(store)),
        ):
            if time.time() > due + _OVERDUE:
                found.warn(
                    "keys", f"a new {what} was due at {iso(due)}", "Run `apnactl as rotate-keys`"
                )


async def _check_peers(found: Findings, route_to: RouteTo, store: Store) -> None:
    known, peers = await neighbours.states(), list(store.scan(Peer))
    own = authority.own_descriptor(store)
    if not peers:
        found.warn("peers", "no other AS is trusted", "Run `apnactl as trust add`")
    for peer in peers:
        address = peering.address_of(own, authority.decode_descriptor(peer.descriptor))
        check, route = f"peer {dotted(peer.aid)}", await route_to(address, Side.OUTSIDE)
        if route.problem:
            found.fail(check, route.problem, "Route it by a port that `outside` names")
            continue
        (hop,) = route.hops
        if not neighbours.is_resolved(known.get(hop, 0)):
            found.warn(
                check,
                f"its next hop {hop[1]} is not resolved",
                "Check the link, and that the daemon runs",
            )
        elif time.time() > peer.checked + 2 * store.policy.keys.refresh_peers + _OVERDUE:
            found.warn(
                check,
                f"its AA has not answered since {iso(peer.checked)}",
                "Check that it trusts this AS",
            )
        else:
            found.ok(check, f"routed by {hop[1]} on {socket.if_indextoname(hop[0])}")


async def _check_hosts(found: Findings, route_to: RouteTo, store: Store) -> None:
    """Checks the routes to a sample of hosts, without naming any host's address."""
    sample = list(islice((it.address for it in store.scan(Host) if it.subscriber), _SAMPLE))
    if lost := sum([bool((await route_to(it, Side.INSIDE)).problem) for it in sample]):
        detail = f"{lost} of {len(sample)} sampled have no route by an inside port"
        found.fail("hosts", detail, "Add routes to the hosts' networks")
    else:
        found.ok("hosts", f"{len(sample)} sampled, and each is routed by an inside port")
