"""Checks each peer when it is due: a pinned one at its AA, and a discovered one by its proof."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from apnactl.base.rate_limit import RateLimiter
from apnactl.control.keys.authority import decode_descriptor
from apnactl.control.peers import discovered, trust
from apnactl.control.peers.discovery import Discovery
from apnactl.control.peers.index import RENEW_AHEAD, PeerIndex, shortest_proof
from apnactl.control.provider import Provider
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.daemon import Background
from apnactl.store.records import Peer
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

# No check waits for another to end, so silent peers delay nobody. 75,000 peers need 4 a second.
CHECKS_PER_SECOND = 20
RETRIES_PER_SECOND = 4

_AA_TIMEOUT = 2.4  # seconds, for two handshakes; at this size, silent peers are most of the work
_IDLE_ROUNDS = 3  # for so many intervals, a peer to which nothing is sent goes unchecked
_WARNINGS = (1 / 60, 20)  # the rate per second, and the burst


class Refresher:
    def __init__(
        self,
        provider: Provider,
        index: PeerIndex,
        discovery: Discovery,
        fetch_descriptor: Callable[[int], Awaitable[bytes]],
    ) -> None:
        self._provider = provider
        self._store = provider.store
        self._index = index
        self._discovery = discovery
        self._fetch_descriptor = fetch_descriptor
        self._checks = Background()
        self._warnings = RateLimiter(*_WARNINGS)

    def close(self) -> None:
        self._checks.cancel()

    async def catch_up(self) -> None:
        while not self._index.catch_up(self._provider.now()):  # noqa: ASYNC110, as it only yields
            await asyncio.sleep(0)

    async def every_second(self) -> None:
        await self.catch_up()
        for aid in self._index.pop_due(self._provider.now(), CHECKS_PER_SECOND, RETRIES_PER_SECOND):
            self._checks.start(self._check(aid))

    async def _check(self, aid: int) -> None:
        self._index.put_back(aid, self._provider.now())
        try:
            if (peer := self._store.get(Peer, aid)) is None:
                return
            self._index.retry(peer, self._provider.now())  # until the store shows a success
            await (self._ask_its_aa(peer) if peer.is_pinned else self._check_proof(peer))
        except (UserError, ProtocolError) as error:
            if self._warnings.take(None, self._provider.now().monotonic):
                log.warning("cannot refresh the descriptor of AS %s: %s", dotted(aid), error)

    async def _ask_its_aa(self, peer: Peer) -> None:
        if self._is_blocked(peer):
            return
        try:
            async with asyncio.timeout(_AA_TIMEOUT):
                fetched = Descriptor.decode(await self._fetch_descriptor(peer.aid))
        except TimeoutError:
            raise UserError("its accountability agent does not answer", "Wait") from None
        unix = self._provider.now().unix
        if await self._provider.writer.commit(trust.refresh, peer.aid, fetched, unix):
            log.info("AS %s has a new descriptor, with serial %d", dotted(peer.aid), fetched.serial)

    async def _check_proof(self, peer: Peer) -> None:
        policy, now = self._store.policy, self._provider.now()
        used = self._discovery.last_use(peer)
        is_forgotten = now.unix > max(used, peer.found) + policy.peers.forget_after
        idle_pause = min(_IDLE_ROUNDS * policy.keys.refresh_peers, policy.peers.grace / 4)
        wait_until = min(peer.checked + idle_pause, peer.proven_until - RENEW_AHEAD)
        may_wait = used < peer.checked <= now.unix < wait_until
        if peer.proof not in policy.peer_proofs:
            await self._discovery.drop(peer, f"the policy does not accept {peer.proof.upper()}")
        elif now.unix >= peer.proven_until:
            if now.unix - peer.checked > shortest_proof(policy):  # it may have a new proof
                await self._discovery.check(peer.aid)
            await self._discovery.drop(peer, "its proof has expired, or was not checked in time")
        elif is_forgotten and not self._is_blocked(peer):
            await self._discovery.drop(peer, f"it was idle for {policy.peers.forget_after}")
        elif may_wait:
            self._index.postpone(peer, now)
        else:
            if used > peer.used:
                await self._provider.writer.commit(discovered.note_use, peer.aid, used)
            await self._discovery.check(peer.aid)

    def _is_blocked(self, peer: Peer) -> bool:
        return trust.is_blocked(self._store, peer.aid, decode_descriptor(peer.descriptor).asn)
