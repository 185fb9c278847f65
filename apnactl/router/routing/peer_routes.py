"""Finds the next hops towards peers, from a sample of them if they are many.

Failover needs only to know whether some peer has a way out. So a peer that has one stays in the
sample as the witness of its next hop, and the rest of the sample takes turns.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from apnactl.base.clock import NEVER
from apnactl.router import layout
from apnactl.router.layout import Side
from apnactl.router.program.datapath import PROBE, Datapath
from apnactl.router.routing import health, routes
from apnactl.router.routing.neighbours import Hop
from apnactl.router.tables.peer_table import PeerTable
from apnactl.wire.ipv6 import address_text, is_v6

log = logging.getLogger(__name__)

ALL_UP_TO = 64  # peers, which are then all probed each time
MAX_WITNESSES = 16
SEARCHED_AT_ONCE = 2048

_TURNS = 8  # of those in use, of the pins and of the discovered, in each sample
_SAMPLE_EVERY = 0.5  # seconds, at most
_PROBES_AT_ONCE = 64  # in a search, after which other work gets its turn
_ENOUGH_HOPS = 4  # for a search to pause, so that they can be tried


class PeerRoute(NamedTuple):
    route: routes.Route
    has_gateway: bool  # a next hop is another than the peer itself


class _Turns:
    """Goes round a collection that changes meanwhile."""

    def __init__(self, start: Callable[[], Iterable[int]]) -> None:
        self._start = start
        self._rest: Iterator[int] = iter(())

    def take(self) -> list[int]:
        if not (taken := list(islice(self._rest, _TURNS))):
            self._rest = iter(self._start())
            taken = list(islice(self._rest, _TURNS))
        return taken


class PeerRoutes:
    def __init__(self, datapath: Datapath, table: PeerTable) -> None:
        self.found: dict[int, PeerRoute] = {}  # by AID: all peers, or else the witnesses
        self.hops: set[Hop] = set()  # towards all that were sampled
        self.unrouted: list[str] = []
        self.answering: Container[Hop] = ()  # whose witnesses are the last to be replaced
        self._datapath = datapath
        self._table = table
        self._turns = (
            _Turns(self._in_use),
            _Turns(lambda: list(table.pins)),
            _Turns(lambda: list(table.discovered)),
        )
        self._sampled_at = -NEVER
        self._unsearched: Iterator[int] | None = None

    async def survey(self) -> None:
        table, by_port = self._table, await routes.depend_on_ports()
        if self._are_few:
            sample = self.found = self._probe([*table.pins, *table.discovered], by_port)
        elif time.monotonic() >= self._sampled_at + _SAMPLE_EVERY:
            self._sampled_at = time.monotonic()
            others = chain(table.just_written, *(it.take() for it in self._turns))
            sample = self._probe(set(others) - self.found.keys(), None)
            sample |= self._probe(self.found, by_port)
            table.just_written.clear()
            self._choose_witnesses(sample)
        else:
            return
        self.hops = _hops_of(sample.values())
        unrouted = health.unrouted_peers({aid: it.route for aid, it in sample.items()})
        for problem in set(unrouted) - set(self.unrouted) if self._are_few else ():
            log.warning("%s", problem)
        self.unrouted = unrouted

    async def search(self, *, is_silent: bool) -> None:
        """Looks further for a way out, if the sample has none or none that answers.

        The calls during one such outage go through all peers once.
        """
        if self._are_few or (self.found and not is_silent):
            self._unsearched = None
            return
        if self._unsearched is None:
            table = self._table
            self._unsearched = chain(list(self._in_use()), list(table.pins), list(table.discovered))
        unsearched, known = self._unsearched, _hops_of(self.found.values())
        new: dict[int, PeerRoute] = {}
        for number, aid in enumerate(islice(unsearched, SEARCHED_AT_ONCE), 1):
            if (found := self._route_to(aid, None)) and not found.route.hops <= known:
                new[aid] = found
                known |= found.route.hops
            if len(new) == _ENOUGH_HOPS:
                break
            if number % _PROBES_AT_ONCE == 0:
                await asyncio.sleep(0)
        if new:
            self._choose_witnesses(new | self.found)

    @property
    def _are_few(self) -> bool:
        return len(self._table.pins) + len(self._table.discovered) <= ALL_UP_TO

    def _in_use(self) -> Iterator[int]:
        return (int.from_bytes(aid) for aid, _ in self._datapath.maps["last_sent"].items())

    def _choose_witnesses(self, sample: dict[int, PeerRoute]) -> None:
        """Keeps a peer for each next hop. Those that answer, and then the first, stay."""

        def is_doubtful(aid: int) -> bool:
            return not any(hop in self.answering for hop in sample[aid].route.hops)

        chosen: dict[int, PeerRoute] = {}
        hops: set[Hop] = set()
        for aid in sorted(sample, key=is_doubtful):
            if not sample[aid].route.hops <= hops and len(chosen) < MAX_WITNESSES:
                chosen[aid] = sample[aid]
                hops |= sample[aid].route.hops
        self.found = chosen

    def _probe(self, aids: Iterable[int], by_port: bool | None) -> dict[int, PeerRoute]:
        return {aid: found for aid in aids if (found := self._route_to(aid, by_port))}

    def _route_to(self, aid: int, by_port: bool | None) -> PeerRoute | None:
        """Asks about every path of ECMP, or about one flow if `by_port` is None."""
        if not (entry := self._datapath.maps["peers"].get(aid.to_bytes(4))):
            return None
        peer = layout.PEER.unpack(entry)
        address = layout.unpack_address(peer["address"])
        route = routes.probe(
            self._datapath.programs[PROBE],
            address,
            Side.OUTSIDE,
            in_udp=peer["prefers_udp"],
            by_port=by_port is not None and (by_port or is_v6(address)),
        )
        return PeerRoute(route, any(it != address_text(address) for _, it in route.hops))


def _hops_of(found: Iterable[PeerRoute]) -> set[Hop]:
    return {hop for it in found for hop in it.route.hops}
