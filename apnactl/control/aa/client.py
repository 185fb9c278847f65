"""Asks other ASes' accountability agents for their descriptors and for shutoffs."""

from apnactl.client import aa
from apnactl.control.keys import authority
from apnactl.control.peers import trust
from apnactl.control.provider import Provider
from apnactl.control.service_host import ServiceHost
from apnactl.errors import UserError
from apnactl.runtime.clock import system_now
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Call
from apnactl.wire.packet import Packet, dotted
from apnactl.wire.shutoff import AaOp, ShutoffRequest


class AaClient:
    def __init__(self, provider: Provider, endpoint: Endpoint, service_host: ServiceHost) -> None:
        self._store = provider.store
        self._endpoint = endpoint
        self._service_host = service_host

    async def shut_off(self, evidence: str) -> None:
        """Requests a shutoff as the destination or a transit AS of a packet in hexadecimal."""
        packet = Packet.decode(bytes.fromhex(evidence))
        request = ShutoffRequest.sign(
            packet, *authority.aa_credential(self._store, system_now().unix)
        )
        await self._ask(packet.source.aid, AaOp.SHUTOFF, request.encode())

    async def fetch_descriptor(self, aid: int) -> bytes:
        return await self._ask(aid, AaOp.DESCRIPTOR, b"")

    async def _ask(self, aid: int, op: AaOp, data: bytes) -> bytes:
        descriptor = trust.descriptor_of(self._store, aid)
        if descriptor is None:
            raise UserError(f"AS {dotted(aid)} is not trusted", "See `apnactl as trust add`")
        call = Call(self._service_host.identity("envoy"), descriptor.aa_certificate)
        return await aa.ask(self._endpoint, call, op, data, system_now)
