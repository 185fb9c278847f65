"""Checks of an AS's peers: each one if they are few, and otherwise a sample."""

import heapq
import random
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from itertools import chain

from apnactl.control.keys import authority
from apnactl.control.peers import trust
from apnactl.doctor.findings import Finding, Findings
from apnactl.router.layout import Side
from apnactl.router.routing import neighbours, routes
from apnactl.router.tables import peering
from apnactl.runtime.clock import iso
from apnactl.store.records import BlockedAs, Peer
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted

_SAMPLE = 100  # of the pins, and as many of the discovered
_NAMED = 10  # peers that get a line of their own
_OVERDUE = 60  # seconds that the daemon has to do what is due
_ROUTE_IT = "Route it by a port that `outside` names"

RouteTo = Callable[[int, Side], Awaitable[routes.Route]]


class Census:
    """What one pass through the peers that are in force has found."""

    def __init__(self, store: Store) -> None:
        self.total = 0
        self.needs_ipv4 = False
        self._expiring: list[str] = []
        self._samples: dict[bool, list[tuple[float, Peer]]] = {True: [], False: []}
        for peer, descriptor in _in_force(store):
            self.total += 1
            self.needs_ipv4 |= not descriptor.address6
            self._expiring += trust.expiry_warnings([descriptor] if peer.is_pinned else [])
            sample = self._samples[peer.is_pinned]
            add = heapq.heappush if len(sample) < _SAMPLE else heapq.heappushpop
            add(sample, (random.random(), peer))

    @property
    def sample(self) -> list[Peer]:
        drawn = (peer for _, peer in chain(*self._samples.values()))
        return sorted(drawn, key=lambda it: (not it.is_pinned, it.aid))

    @property
    def expiring(self) -> list[str]:
        more = len(self._expiring) - _NAMED
        rest = [f"the descriptors of {more} more peers expire within a week"] if more > 0 else []
        return self._expiring[:_NAMED] + rest


async def check(found: Findings, route_to: RouteTo, store: Store, census: Census) -> None:
    if not census.total and store.policy.peer_proofs:
        found.ok("peers", "none yet, and the policy lets them be discovered")
    elif not census.total:
        found.warn("peers", "no other AS is trusted", "Run `apnactl as trust add`")
    own, states = authority.own_descriptor(store), await neighbours.states()
    overdue_before = time.time() - 2 * store.policy.keys.refresh_peers - _OVERDUE
    is_few = census.total <= _NAMED
    each, unrouted = [], 0
    for peer in census.sample:
        address = peering.address_of(own, authority.decode_descriptor(peer.descriptor))
        route = await route_to(address, Side.OUTSIDE)
        unrouted += bool(route.problem)
        # The daemon resolves the next hops of many peers only as they are used.
        is_resolved = all(neighbours.is_resolved(states.get(it, 0)) for it in route.hops)
        each.append(_judge(peer, route, overdue_before, is_resolved=is_resolved or not is_few))
    found += each if is_few else _summary(each, unrouted, census.total)


def _in_force(store: Store) -> Iterator[tuple[Peer, Descriptor]]:
    blocked = {(it.by, it.number) for it in store.scan(BlockedAs)}
    proofs, unix = store.policy.peer_proofs, time.time()
    for peer in store.scan(Peer):
        descriptor = Descriptor.decode(peer.descriptor, verify=False)
        is_blocked = ("aid", peer.aid) in blocked or ("asn", descriptor.asn) in blocked
        if peer.is_proven(proofs, unix) and not is_blocked:
            yield peer, descriptor


def _judge(peer: Peer, route: routes.Route, overdue_before: float, *, is_resolved: bool) -> Finding:
    name = f"peer {dotted(peer.aid)}"
    if route.problem:
        return Finding(name, "failure" if peer.is_pinned else "warning", route.problem, _ROUTE_IT)
    ((ifindex, hop),) = route.hops
    if not is_resolved:
        detail = f"its next hop {hop} is not resolved"
        return Finding(name, "warning", detail, "Check the link, and that the daemon runs")
    if peer.is_pinned and peer.checked < overdue_before:
        detail = f"its AA has not answered since {iso(peer.checked)}"
        return Finding(name, "warning", detail, "Check that it trusts this AS")
    return Finding(name, "ok", f"routed by {hop} on {socket.if_indextoname(ifindex)}")


def _summary(each: list[Finding], unrouted: int, total: int) -> list[Finding]:
    """Among many peers some are always out of reach, so only the loss of all is a failure."""
    checked = f"{len(each)} checked of {total}"
    if unrouted == len(each):
        detail = f"{checked}, and none has a route by an outside port"
        return [Finding("peers", "failure", detail, "Route them by a port that `outside` names")]
    if not (bad := [it._replace(result="warning") for it in each if it.result != "ok"]):
        return [Finding("peers", "ok", f"{checked}, and each is routed by an outside port")]
    detail = f"{checked}: {unrouted} without a route, and {len(bad) - unrouted} silent"
    return [Finding("peers", "warning", detail, "See the examples that follow"), *bad[:_NAMED]]
