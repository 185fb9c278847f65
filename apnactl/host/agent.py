"""The host agent: it joins the tunnel to the endpoint, and both to the AS."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

from apnactl.errors import ProtocolError, UserError
from apnactl.host import metrics
from apnactl.host.addresses import AddressPlan
from apnactl.host.directory import Directory
from apnactl.host.flows import Flow
from apnactl.host.membership import Membership
from apnactl.host.names import Names
from apnactl.host.pool import EphidPool
from apnactl.host.publications import PROTOCOL_NAMES, Publications
from apnactl.host.shutoff import request_shutoff
from apnactl.host.state import HostState
from apnactl.host.tunnel import Tunnel
from apnactl.protocol.connection import Connection, Ending
from apnactl.protocol.control import Notice, NoticeReason
from apnactl.protocol.descriptor import UnknownIssuerError
from apnactl.protocol.endpoint import Endpoint
from apnactl.protocol.packet import Address, Packet, PacketType, dotted
from apnactl.protocol.responder import Responder
from apnactl.protocol.shutoff import ANY_EPHID, ShutoffRequest
from apnactl.system.clock import Alarm, iso
from apnactl.system.daemon import Background

log = logging.getLogger(__name__)

MAX_HELD_PACKETS = 256  # handshakes that wait for the descriptor of their AS
HOLD_TIMEOUT = 2.0
_REMEMBERED_FAILURES = 10


class Agent:
    def __init__(
        self,
        state: HostState,
        save: Callable[[], None],
        membership: Membership,
        addresses: AddressPlan,
        write: Callable[[bytes], None],
    ) -> None:
        self.membership = membership
        self.failures: deque[dict[str, object]] = deque(maxlen=_REMEMBERED_FAILURES)
        self.pool = EphidPool(membership)
        self.directory = Directory(membership)
        self.names = Names(state, save, addresses)
        sessions = Alarm(lambda: self._endpoint.run_timers(membership.now()))
        self._endpoint: Endpoint = Endpoint(membership.transmit, self.directory.get, sessions.set)
        self._endpoint.max_packet = membership.grant.max_packet
        flows = Alarm(lambda: self.tunnel.run_timers(membership.now()))
        self.tunnel: Tunnel = Tunnel(addresses, write, self, flows.set)
        self.publications = Publications(state, save, membership, self._endpoint, self.tunnel)
        self._dialling = Background()
        self._held = Background()
        membership.on_notice = self._take_notice
        membership.on_new_hid = self._start_over

    def from_program(self, packet: bytes) -> None:
        with contextlib.suppress(ProtocolError):  # only TCP and UDP are carried
            self.tunnel.from_program(packet, self.membership.now())

    def from_router(self, received: bytes) -> None:
        try:
            packet = self.membership.accept(received)
            if packet.type == PacketType.CTRL:
                self.membership.receive_control(packet)
            else:
                self._endpoint.receive(packet, self.membership.now())
        except UnknownIssuerError:
            if len(self._held) < MAX_HELD_PACKETS:
                self._held.start(self._receive_with_descriptor(packet))
            else:
                metrics.REJECTED.inc()
        except ProtocolError:
            metrics.REJECTED.inc()
        else:
            metrics.ACCEPTED.inc()

    def dial(self, flow: Flow) -> None:
        self._dialling.start(self._connect(flow))

    def admits(self, connection: Responder, protocol: int, port: int) -> bool:
        return self.publications.admits(connection, protocol, port)

    def report(self, flow: Flow, why: str) -> None:
        if flow.outgoing:
            protocol, _, _, address, port = flow.ends
            name, _ = self.names.at(address) or (dotted(address), None)
            to = f"{PROTOCOL_NAMES[protocol]} {name}:{port}"
            self.failures.append({"time": iso(self.membership.now().unix), "to": to, "why": why})

    async def shut_off(self, connection: Connection) -> Address:
        """Returns the source that was stopped."""
        if connection.last_received is None:
            raise UserError("the peer has sent nothing to complain of", "Try again when it has")
        packet, recipient = connection.last_received
        request = ShutoffRequest.sign(packet, recipient.certificate, recipient.keys)
        aid = packet.source.aid
        descriptor = self.directory.get(aid) or await self.directory.fetch(aid)
        caller = await self.pool.acquire()
        await request_shutoff(
            self._endpoint, caller, descriptor.aa_certificate, request, self.membership.now
        )
        # No CLOSE is sent, which the peer would take as leave to connect again.
        for ended in [connection, *self._between(recipient.address.ephid, packet.source)]:
            ended.abandon(Ending.SHUT_OFF, self.membership.now())
        log.info("shut off EphID %s of AS %s", packet.source.ephid.hex(), dotted(aid))
        return packet.source

    def close_connections(self) -> None:
        for connection in self._endpoint.connections:
            connection.close(self.membership.now())

    async def _connect(self, flow: Flow) -> None:
        try:
            named = self.names.at(flow.ends.peer_address)
            if named is None:
                raise UserError("no name is mapped to this address", "See `apnactl host map`")
            _, target = named
            await self.directory.verify(target)
            local = await self.pool.acquire()
        except UserError as error:
            self.tunnel.end(flow, error.cause, self.membership.now())
            return
        now = self.membership.now()
        connection = self._endpoint.connect(local, target, self.tunnel, now, self.pool.take)
        self.tunnel.connected(flow, connection, now)

    async def _receive_with_descriptor(self, packet: Packet) -> None:
        try:
            async with asyncio.timeout(HOLD_TIMEOUT):
                await self.directory.fetch(packet.source.aid)
            self._endpoint.receive(packet, self.membership.now())
        except (UserError, ProtocolError, TimeoutError):
            metrics.REJECTED.inc()
        else:
            metrics.ACCEPTED.inc()

    def _take_notice(self, notice: Notice) -> None:
        if notice.reason == NoticeReason.REVOKED:
            self.pool.discard(notice.own_ephid)
            self.publications.discard(notice.own_ephid)
            affected = self._between(notice.own_ephid, None)
        elif notice.reason == NoticeReason.PAIR_BLOCKED:
            affected = self._between(notice.own_ephid, notice.peer)
        else:
            return
        who = f"a peer in AS {dotted(notice.peer.aid)}" if notice.peer.aid else "this host's AS"
        log.warning("EphID %s was shut off by %s", notice.own_ephid.hex(), who)
        for connection in affected:
            connection.close(self.membership.now(), Ending.SHUT_OFF)

    def _between(self, own_ephid: bytes, peer: Address | None) -> list[Connection]:
        return [
            connection
            for connection in self._endpoint.connections
            if (session := connection.session)
            and session.local.address.ephid == own_ephid
            and peer in (None, session.peer.address, Address(session.peer.address.aid, ANY_EPHID))
        ]

    def _start_over(self) -> None:
        log.warning("the AS gave this host a new HID, which ends all its EphIDs")
        self._endpoint.max_packet = self.membership.grant.max_packet
        self.pool.discard()
        self.publications.discard()
        for connection in self._endpoint.connections:
            connection.abandon(Ending.CLOSED, self.membership.now())
