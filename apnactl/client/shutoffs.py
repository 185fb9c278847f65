"""A host's part in shutoffs: requesting one, and being notified of one."""

import logging
from collections import deque
from collections.abc import Callable, Iterable

from apnactl.client import aa
from apnactl.client.control_client import ControlClient
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.ephid_pool import EphidPool
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.initiator import Call
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Notice, NoticeReason, Op
from apnactl.wire.packet import Address, Packet, dotted
from apnactl.wire.shutoff import ANY_EPHID, AaOp, ShutoffRequest

log = logging.getLogger(__name__)

_REMEMBERED = 10


class Shutoffs:
    def __init__(
        self,
        control_client: ControlClient,
        endpoint: Endpoint,
        descriptors: DescriptorCache,
        pool: EphidPool[Identity],
        stop_using: Callable[[bytes], None],
        programs_on: Callable[[Connection], Iterable[str]],
    ) -> None:
        self.recent: deque[dict[str, object]] = deque(maxlen=_REMEMBERED)  # of our own EphIDs
        self.on_shutoff: Callable[[int, Certificate], None] = lambda aid, recipient: None
        self._control_client = control_client
        self._endpoint = endpoint
        self._descriptors = descriptors
        self._pool = pool
        self._stop_using = stop_using
        self._programs_on = programs_on

    async def revoke(self, ephid: bytes) -> None:
        """Has our own AS revoke one of our EphIDs, and ends the connections that use it."""
        await self._control_client.request(Op.REVOKE, ephid)
        self._stop_using(ephid)
        for connection in self._connections_between(ephid, None):
            connection.abandon(CloseReason.REVOKED, self._control_client.now())

    async def request(self, connection: Connection) -> Address:
        """Has the peer's AA shut the peer off, and returns the address that was stopped."""
        if connection.evidence is None:
            raise UserError(
                "the peer has sent no packet that could serve as evidence", "Try again when it has"
            )
        packet = Packet.decode(connection.evidence[0])
        await self.submit(packet, connection.evidence[1])
        connection.abandon(CloseReason.SHUT_OFF, self._control_client.now())
        return packet.source

    async def submit(self, packet: Packet, recipient: Credential | Identity) -> None:
        """Has the sender of a packet shut off, and ends its connections to that recipient.

        Every request for a shutoff goes through here.
        """
        request = ShutoffRequest.sign(packet, recipient.certificate, recipient.keys)
        aid, own = packet.source.aid, packet.destination.ephid
        await self.ask_aa(aid, AaOp.SHUTOFF, request.encode())
        self.on_shutoff(aid, recipient.certificate)
        # No CLOSE is sent, which the peer would take as permission to connect again.
        for ended in [
            *self._endpoint.callers_at(own, packet.source),
            *self._connections_between(own, packet.source),
        ]:
            ended.abandon(CloseReason.SHUT_OFF, self._control_client.now())
        log.info("shut off EphID %s of AS %s", packet.source.ephid.hex(), dotted(aid))

    async def ask_aa(self, aid: int, op: AaOp, body: bytes) -> None:
        descriptor = self._descriptors.get(aid) or await self._descriptors.fetch(aid)
        call = Call(await self._pool.acquire(), descriptor.aa_certificate)
        await aa.ask(self._endpoint, call, op, body, self._control_client.now)

    def handle_notice(self, notice: Notice) -> None:
        if notice.reason == NoticeReason.REVOKED:
            self._stop_using(notice.own_ephid)
            self._end(notice, self._connections_between(notice.own_ephid, None))
        elif notice.reason == NoticeReason.PAIR_BLOCKED:
            self._end(notice, self._connections_between(notice.own_ephid, notice.peer))

    def _end(self, notice: Notice, affected: list[Connection]) -> None:
        now, ephid = self._control_client.now(), notice.own_ephid.hex()
        programs = sorted({name for it in affected for name in self._programs_on(it)})
        aid = dotted(notice.peer.aid) if notice.peer.aid else None
        by = f"a peer in AS {aid}" if aid else "this host's AS"
        log.warning("EphID %s was shut off by %s; it was used by %r", ephid, by, programs)
        self.recent.append(
            {"time": iso(now.unix), "ephid": ephid, "requester_aid": aid, "programs": programs}
        )
        for connection in affected:
            connection.close(now, CloseReason.SHUT_OFF)

    def _connections_between(self, own_ephid: bytes, peer: Address | None) -> list[Connection]:
        only = peer if peer and peer.ephid != ANY_EPHID else None
        return [
            connection
            for connection in self._endpoint.connections_at(own_ephid, only)
            if (session := connection.session)
            and session.local.address.ephid == own_ephid
            and peer in (None, session.peer_address, Address(session.peer_address.aid, ANY_EPHID))
        ]
