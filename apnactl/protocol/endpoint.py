"""All the connections of one host or service. Packets and the time go in, packets come out."""

from collections.abc import Callable

from apnactl.errors import ProtocolError
from apnactl.protocol import limits
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import Now
from apnactl.protocol.connection import Application, Connection, Switchboard
from apnactl.protocol.descriptor import Descriptors
from apnactl.protocol.handshake import INDEX_SIZE, IncomingHandshake
from apnactl.protocol.identity import Identity
from apnactl.protocol.initiator import Initiator, SpareIdentity
from apnactl.protocol.packet import Packet, PacketType
from apnactl.protocol.ratelimit import RateLimiter
from apnactl.protocol.responder import Listener, Responder
from apnactl.protocol.schedule import Wake


class Endpoint:
    def __init__(
        self, transmit: Callable[[bytes], None], descriptors: Descriptors, wake: Wake
    ) -> None:
        self.listeners: dict[bytes, Listener] = {}  # by EphID; no other EphID answers an INIT
        self.max_packet = limits.MIN_PATH_PACKET  # the largest that our own AS takes
        self._board = Switchboard(transmit, descriptors, wake)
        self._handshakes_per_ephid = RateLimiter(*limits.HANDSHAKES_PER_EPHID)
        self._handshakes_per_aid = RateLimiter(*limits.HANDSHAKES_PER_AID)

    @property
    def connections(self) -> list[Connection]:
        return list(self._board.connections)

    def run_timers(self, now: Now) -> float:
        """Returns when to call again, unless `wake` names an earlier time meanwhile."""
        for connection in self._board.timers.pop_due(now.monotonic):
            if not connection.ended:
                connection.run_timers(now)
                connection.reschedule()
        return self._board.timers.next_deadline

    def connect(
        self,
        local: Identity,
        target: Certificate,
        application: Application,
        now: Now,
        spare_identity: SpareIdentity = lambda: None,
    ) -> Initiator:
        """Calls a certificate that the caller has verified.

        The INIT goes out with the next timers. The connection moves to a spare identity when
        `local` is about to expire.
        """
        max_packet = self._max_packet_to(target)
        initiator = Initiator(
            self._board, application, max_packet, local, target, spare_identity, now
        )
        initiator.reschedule()
        return initiator

    def receive(self, packet: Packet, now: Now) -> None:
        """Raises ProtocolError, with the reason, for a packet that is dropped."""
        if packet.type == PacketType.INIT:
            self._receive_init(packet, now)
            return
        index = int.from_bytes(packet.payload[:INDEX_SIZE])
        connection = self._board.by_index.get((packet.destination.ephid, index))
        if connection is None:
            raise ProtocolError("the packet belongs to no session")
        connection.receive(packet, index, now)

    def _receive_init(self, init: Packet, now: Now) -> None:
        listener = self.listeners.get(init.destination.ephid)
        local = listener.serving_identity() if listener else None
        if listener is None or local is None:
            raise ProtocolError("the EphID is not listening")
        if not (
            self._handshakes_per_ephid.take(init.source, now.monotonic)
            and self._handshakes_per_aid.take(init.source.aid, now.monotonic)
        ):
            raise ProtocolError("the source makes too many handshakes")

        handshake = IncomingHandshake(init, listener.credentials, self._board.descriptors, now)
        responder = self._board.by_token.get(handshake.token)
        if not isinstance(responder, Responder) or responder.listener is not listener:
            max_packet = self._max_packet_to(handshake.peer)
            responder = Responder(self._board, listener, init.source, max_packet, now)
        responder.answer(handshake, local, now)

    def _max_packet_to(self, peer: Certificate) -> int:
        descriptor = self._board.descriptors(peer.address.aid)
        return min(self.max_packet, descriptor.max_packet if descriptor else limits.MIN_PATH_PACKET)
