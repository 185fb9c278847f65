"""Wires together the parts of an AS's daemon that deal with other ASes."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import get_args

from apnactl.base.rate_limit import Guards
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import introductions
from apnactl.control.peers.calls import Calls
from apnactl.control.peers.discovery import Discovery
from apnactl.control.peers.examiner import Examiner
from apnactl.control.peers.index import PeerIndex
from apnactl.control.peers.introductions import IntroductionListener
from apnactl.control.peers.publisher import Publisher
from apnactl.control.peers.refresh import Refresher
from apnactl.control.peers.skew import SkewMonitor
from apnactl.control.provider import Provider
from apnactl.control.trusted_time import TrustedClock
from apnactl.dns.transport import system_resolvers
from apnactl.isp.config import AsConfig
from apnactl.linux.vrf import VrfSockets
from apnactl.runtime import daemon
from apnactl.runtime.clock import system_now
from apnactl.runtime.metrics import Reading
from apnactl.store.records import Proof


class Peers:
    def __init__(
        self,
        config: AsConfig,
        provider: Provider,
        clock: TrustedClock,
        fetch_descriptor: Callable[[int], Awaitable[bytes]],
        last_sent_to: Callable[[int], int],
        *,
        is_router: bool,
    ) -> None:
        upstream, update_server = [it.pair for it in config.dns.upstream], config.dns.update_server
        examiner = Examiner(config.discovery, lambda: upstream or system_resolvers())
        addresses = [it for it in (config.aid, config.outside_address6) if it and is_router]
        self.outside_sockets = VrfSockets()
        self.index = PeerIndex(provider.store)
        self.discovery = Discovery(
            provider, self.index, examiner, config.tables.peers, last_sent_to
        )
        introduce = partial(introductions.introduce, outside=self.outside_sockets)
        self.calls = Calls(provider, self.discovery, introduce)
        self.store = provider.store
        self._listener = IntroductionListener(addresses, self.calls.accept, self.outside_sockets)
        self._refresher = Refresher(provider, self.index, self.discovery, fetch_descriptor)
        self._publisher = Publisher(
            provider.store, config.discovery, update_server.pair if update_server else None
        )
        self._last_error = daemon.LastError()
        self.skew = SkewMonitor(clock, self.index.sample, fetch_descriptor)

    def close(self) -> None:
        for part in (self._listener, self._refresher, self.calls, self.discovery):
            part.close()

    @property
    def guards(self) -> Guards:
        return self.discovery.guards | {"introductions": self._listener.callers}

    @property
    def warnings(self) -> list[str]:
        """Says what keeps strangers from finding this AS. None of it stops the peers' traffic."""
        return self._publisher.problems + self._listener.problems

    async def count(self) -> int:
        await self._refresher.catch_up()
        return len(self.index)

    async def apply_changes(self) -> None:
        self.index.catch_up(system_now())
        await self._follow_policy()

    async def _follow_policy(self) -> None:
        """Takes introductions only while the policy accepts a proof."""
        if self.store.policy.peer_proofs:
            await self._listener.open()
        else:
            self._listener.close()

    async def maintain(self) -> None:
        await daemon.until_one_fails(self._publisher.maintain(), self._check_peers())

    async def _check_peers(self) -> None:
        while True:
            with self._last_error.recording():
                await self._follow_policy()
                await self._refresher.every_second()
            await asyncio.sleep(1)


def _descriptor_expiry(peers: Peers) -> dict[str, int]:
    own = {"own": own_descriptor(peers.store).not_after}
    return own | ({"peer": first} if (first := peers.index.first_expiry) else {})


READINGS: list[Reading[Peers]] = [
    Reading(
        "apna_descriptor_expiry_timestamp_seconds",
        "When this AS's descriptor expires, and when the first of its pinned peers' does.",
        _descriptor_expiry,
        ("whose",),
    ),
    Reading(
        "apna_peers",
        "The trusted ASes, by what proves their keys.",
        lambda peers: {proof: peers.index.counts[proof] for proof in get_args(Proof)},
        ("proof",),
    ),
    Reading(
        "apna_discovery_warnings",
        "Problems that keep strangers from finding this AS. The status names them.",
        lambda peers: len(peers.warnings),
    ),
]
