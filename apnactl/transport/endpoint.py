"""All the connections of one host or service. Packets and the time go in, packets come out."""

from collections import Counter
from collections.abc import Callable

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.crypto.primitives import KEY_SIZE
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.capacity import Capacity
from apnactl.transport.connection import Application, CloseReason, Connection, ConnectionOptions
from apnactl.transport.connection_table import ConnectionTable, FastPath, NoFastPath
from apnactl.transport.drops import NO_OBSERVERS, DropObservers
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.transport.handshake import INDEX_SIZE, IncomingHandshake
from apnactl.transport.identity import Identity
from apnactl.transport.initiator import Call, Initiator
from apnactl.transport.onetime import EphidSupply
from apnactl.transport.responder import Listener, Responder
from apnactl.transport.shares import NO_HINTS, HostHints, PerAsLimiter
from apnactl.transport.timers import Wake
from apnactl.transport.tokens import TOKEN_SIZE
from apnactl.wire.certificate import Certificate
from apnactl.wire.descriptor import Descriptors
from apnactl.wire.icmp import ERROR_SIZE, Icmp, IcmpType
from apnactl.wire.packet import HEADER_SIZE, Address, Packet, PacketType

_TIMERS_AT_ONCE = 16  # or a busy host would send INITs faster than it reads their answers


class Endpoint:
    """Dispatches received packets to connections, answers INITs and echoes, and runs the timers."""

    def __init__(
        self,
        transmit: Callable[[bytes], object],
        descriptors: Descriptors,
        wake: Wake,
        hints: HostHints = NO_HINTS,
        *,
        max_packet: int = limits.MIN_PATH_PACKET,
        early_data: EarlyDataGuard | None = None,
        fast_path: FastPath | None = None,
        capacity: Capacity | None = None,
        drops: DropObservers = NO_OBSERVERS,
    ) -> None:
        capacity = capacity or Capacity.of_service()
        self.listeners: dict[bytes, Listener] = {}  # by EphID; no other EphID answers an INIT
        self.max_packet = max_packet  # the largest that our own AS takes
        self.early_data = early_data  # None if early data is refused
        self._table: ConnectionTable[Connection] = ConnectionTable(
            transmit, descriptors, wake, fast_path or NoFastPath(), capacity.connections, drops
        )
        self._handshakes_per_ephid = RateLimiter(*limits.HANDSHAKES_PER_EPHID)
        self._handshakes_per_aid = PerAsLimiter(*capacity.handshakes_per_aid, hints)
        self._host_of = hints.host_of
        self._errors = RateLimiter(*limits.ERRORS_PER_AID)
        self._echoes = RateLimiter(*limits.ECHOES_PER_EPHID)
        self.guards: Guards = {
            "handshakes_per_ephid": self._handshakes_per_ephid,
            "handshakes_per_as": self._handshakes_per_aid,
            "incoming_connections": self._table.incoming,
            "partial_frames": self._table.reassembler.partial,
        }

    @property
    def connections(self) -> list[Connection]:
        return list(self._table.connections)

    def connections_at(self, own_ephid: bytes, peer: Address | None = None) -> list[Connection]:
        """Returns those with a session or a handshake at our EphID, with this peer or with any."""
        peers = self._table.by_ends.get(own_ephid, {})
        groups = peers.values() if peer is None else [peers.get(peer, [])]
        return list(dict.fromkeys(it for group in groups for it in group))

    def callers_at(self, published: bytes, caller: Address) -> list[Responder]:
        """Returns the connections that an EphID now has to the name of a published EphID."""
        listener = self.listeners.get(published)
        found = (it for peers in self._table.by_ends.values() for it in peers.get(caller, ()))
        return [
            it
            for it in dict.fromkeys(found)
            if isinstance(it, Responder) and it.listener is listener
            if it.session and it.session.peer_address == caller
        ]

    def run_timers(self, now: Now) -> float:
        """Runs the timers that are due, and returns when to call again.

        `wake` is called if an earlier deadline arises meanwhile.
        """
        for connection in self._table.timers.pop_due(now.monotonic, _TIMERS_AT_ONCE):
            if not connection.ended:
                connection.run_timers(now)
                connection.reschedule()
        keys = self._table.ephemeral_keys
        if now.monotonic >= keys.refill_at:
            keys.refill(now)
        return min(self._table.timers.next_deadline, keys.refill_at)

    def connect(
        self,
        call: Call,
        application: Application,
        now: Now,
        supply: EphidSupply | None = None,
        *,
        at_once: bool = False,
    ) -> Initiator:
        """Opens a connection.

        Unless it goes `at_once`, its INIT goes with the next `run_timers`, so frames that are sent
        before then can be early data.
        """
        options = ConnectionOptions(application, self._max_packet_to(call.target), supply)
        initiator = Initiator(self._table, options, call, now)
        if at_once:
            initiator.run_timers(now)
        initiator.reschedule()
        return initiator

    def close(self, now: Now) -> None:
        """Ends every connection, and tells only the peers of the EphID that has most.

        CLOSEs from several EphIDs at one moment would show that they are one host's. The other
        peers find out as they would after a crash.
        """
        sources = {it: it.session.local.address for it in self.connections if it.session}
        busiest = [source for source, _ in Counter(sources.values()).most_common(1)]
        for connection in self.connections:
            if sources.get(connection) in busiest:
                connection.close(now)
            else:
                connection.abandon(CloseReason.CLOSED, now)

    def discard_keys(self, now: Now) -> None:
        self._table.ephemeral_keys.discard()
        for connection in self.connections:
            connection.discard_keys(now)

    def flush_starved(self, now: Now) -> None:
        """Sends the frames that waited for one-time EphIDs, now that there are some again."""
        starved, self._table.starved = self._table.starved, set()
        for connection in starved:
            connection.flush(now)

    def receive(self, packet: Packet, now: Now) -> None:
        """Handles one packet, or raises ProtocolError with the reason why it is dropped."""
        if packet.type in (PacketType.DATA, PacketType.RESP):
            index = int.from_bytes(packet.payload[:INDEX_SIZE])
            if connection := self._table.by_index.get((packet.destination.ephid, index)):
                return connection.receive(packet, index, now)
        elif packet.type == PacketType.DATA_OT:
            if expected := self._table.onetime.tokens.get(packet.payload[:TOKEN_SIZE]):
                (connection, session), n = expected
                return connection.receive_once(packet, session, n, now)
        elif packet.type == PacketType.INIT:
            return self._receive_init(packet, now)
        elif packet.type == PacketType.ICMP:
            message = Icmp.decode(packet.payload)
            if message.is_error:
                return self.receive_error(message, packet.source.aid, packet.destination, now)
            return self._answer_echo(message, packet, now)
        raise ProtocolError("the packet belongs to no session", Drop.NO_SESSION)

    def receive_error(self, error: Icmp, from_aid: int, sent_to: Address, now: Now) -> None:
        """Passes an ICMP error to the connections that recently sent the packet that it quotes."""
        if error.quoted[0] != sent_to:
            raise ProtocolError("the ICMP error is about another EphID", Drop.NO_SESSION)
        if not self._errors.take(from_aid, now.monotonic):
            raise ProtocolError("the AS sends too many ICMP errors", Drop.RATE_LIMITED)
        quoted = self.connections_at(sent_to.ephid, error.quoted[1])
        concerned = [it for it in quoted if it.receive_error(error, now)]
        if not concerned:
            raise ProtocolError("the ICMP error quotes no recently sent packet", Drop.NO_SESSION)

    def _answer_echo(self, echo: Icmp, packet: Packet, now: Now) -> None:
        _, local = self._listening_at(packet.destination)
        if echo.type is not IcmpType.ECHO or HEADER_SIZE + len(packet.payload) < ERROR_SIZE:
            raise ProtocolError("the ICMP message is not an echo request of full size")
        if not self._echoes.take(packet.source, now.monotonic):
            raise ProtocolError("the source sends too many echoes", Drop.RATE_LIMITED)
        reply = echo._replace(type=IcmpType.ECHO_REPLY).encode()
        answer = local.sender.packet(PacketType.ICMP, packet.source, reply, now.unix)
        self._table.transmit(answer)

    def _listening_at(self, called: Address) -> tuple[Listener, Identity]:
        listener = self.listeners.get(called.ephid)
        local = listener.serving_identity() if listener else None
        if listener is None or local is None:
            raise ProtocolError("the EphID is not listening", Drop.NOT_PUBLISHED)
        return listener, local

    def _receive_init(self, init: Packet, now: Now) -> None:
        listener, local = self._listening_at(init.destination)
        if self.early_data and self.early_data.has_seen(init.payload[:KEY_SIZE], now):
            # A second RESP would say that the data was not taken, and have it sent again.
            raise ProtocolError("the INIT and its early data were seen before", Drop.REPLAY)
        if not (
            self._handshakes_per_ephid.take(init.source, now.monotonic)
            and self._handshakes_per_aid.admits(init.source, now.monotonic)
        ):
            raise ProtocolError("the source makes too many handshakes", Drop.RATE_LIMITED)
        with self._handshakes_per_aid.charging_time(init.source, now.monotonic):
            self._answer_init(init, listener, local, now)

    def _answer_init(self, init: Packet, listener: Listener, local: Identity, now: Now) -> None:
        handshake = IncomingHandshake(init, listener.credentials, self._table.verified, now)
        responder = self._table.by_token.get(handshake.token)
        if not isinstance(responder, Responder) or responder.listener is not listener:
            host, max_packet = self._host_of(init.source), self._max_packet_to(handshake.peer)
            responder = Responder(self._table, listener, init.source, host, max_packet, now)
            if self.early_data:
                handshake.take_early_data(self.early_data, now)
        responder.answer(handshake, local, now)

    def _max_packet_to(self, peer: Certificate) -> int:
        descriptor = self._table.descriptors(peer.address.aid)
        return min(self.max_packet, descriptor.max_packet if descriptor else limits.MIN_PATH_PACKET)
