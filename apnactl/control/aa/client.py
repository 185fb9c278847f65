"""Asks other ASes' accountability agents for their descriptors and for shutoffs."""

import logging

from apnactl.base.clock import NEVER
from apnactl.client import aa
from apnactl.control.keys import authority
from apnactl.control.peers import trust
from apnactl.control.provider import Provider
from apnactl.control.service_host import ServiceHost
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import system_now
from apnactl.runtime.daemon import Background
from apnactl.store.records import Peer
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Call
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import Packet, dotted
from apnactl.wire.shutoff import AaOp, ShutoffRequest

log = logging.getLogger(__name__)

_MAX_REFRESHES = 8
_RETRY_AFTER = 300  # seconds


class AaClient:
    def __init__(self, provider: Provider, endpoint: Endpoint, service_host: ServiceHost) -> None:
        self._store = provider.store
        self._writer = provider.writer
        self._endpoint = endpoint
        self._service_host = service_host
        self._refreshes = Background()
        self._tried_at: dict[int, float] = {}

    async def shut_off(self, evidence: str) -> None:
        """Requests a shutoff as the destination or a transit AS of a packet in hexadecimal."""
        packet = Packet.decode(bytes.fromhex(evidence))
        request = ShutoffRequest.sign(
            packet, *authority.aa_credential(self._store, system_now().unix)
        )
        await self._ask(packet.source.aid, AaOp.SHUTOFF, request.encode())

    async def fetch_descriptor(self, aid: int) -> bytes:
        return await self._ask(aid, AaOp.DESCRIPTOR, b"")

    def refresh_descriptors(self) -> None:
        """Starts to fetch the descriptors of the peers that are due for a refresh."""
        now, interval = system_now(), self._store.policy.keys.refresh_peers
        for peer in self._store.scan(Peer):
            retry_at = self._tried_at.get(peer.aid, -NEVER) + min(interval, _RETRY_AFTER)
            is_due = abs(now.unix - peer.checked) >= interval and now.monotonic >= retry_at
            if is_due and len(self._refreshes) < _MAX_REFRESHES:
                self._tried_at[peer.aid] = now.monotonic
                self._refreshes.start(self._refresh(peer.aid))

    async def _refresh(self, aid: int) -> None:
        try:
            fetched = Descriptor.decode(await self.fetch_descriptor(aid))
            if await self._writer.commit(trust.refresh, aid, fetched, system_now().unix):
                log.info("AS %s has a new descriptor, with serial %d", dotted(aid), fetched.serial)
        except (UserError, ProtocolError) as error:
            log.warning("cannot refresh the descriptor of AS %s: %s", dotted(aid), error)

    async def _ask(self, aid: int, op: AaOp, data: bytes) -> bytes:
        descriptor = trust.descriptor_of(self._store, aid)
        if descriptor is None:
            raise UserError(f"AS {dotted(aid)} is not trusted", "See `apnactl as trust add`")
        call = Call(self._service_host.identity("envoy"), descriptor.aa_certificate)
        return await aa.ask(self._endpoint, call, op, data, system_now)
