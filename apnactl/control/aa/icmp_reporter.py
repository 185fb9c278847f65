"""Sends the router's ICMP errors: in clear, or encrypted by way of the source's own AS."""

import secrets
from collections.abc import Callable

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.control.aa.agent import MAX_CONNECTION_DURATION
from apnactl.control.service_host import ServiceHost
from apnactl.errors import ProtocolError
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Call
from apnactl.wire.descriptor import Descriptors
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import PacketType
from apnactl.wire.shutoff import AaOp

# Each is a rate per second and a burst.
ERRORS_PER_EPHID = (10, 20)
ERRORS_PER_AID = (100, 200)


class IcmpReporter:
    def __init__(
        self,
        service_host: ServiceHost,
        endpoint: Endpoint,
        descriptors: Descriptors,
        transmit: Callable[[bytes], None],
        *,
        encrypted: bool,
    ) -> None:
        self._service_host = service_host
        self._endpoint = endpoint
        self._descriptors = descriptors
        self._transmit = transmit
        self._encrypted = encrypted
        self._per_ephid = RateLimiter(*ERRORS_PER_EPHID)
        self._per_aid = RateLimiter(*ERRORS_PER_AID)
        self._connections: dict[
            int, tuple[Connection, float]
        ] = {}  # by AID, with the time to close it

    def report(self, error: Icmp, now: Now) -> None:
        """Sends an error to the source of the packet that it quotes, within the rate limits."""
        source, _ = error.quoted
        if not (
            self._per_ephid.take(source, now.monotonic)
            and self._per_aid.take(source.aid, now.monotonic)
        ):
            raise ProtocolError("the source is over its rate limit for ICMP errors")
        if self._encrypted:
            body = secrets.token_bytes(ID_SIZE) + error.encode()
            self._connection_to(source.aid, now).send(
                Frame(FrameType.REQUEST, AaOp.REPORT, body), now
            )
        else:
            sender = self._service_host.identity("icmp").sender
            self._transmit(sender.packet(PacketType.ICMP, source, error.encode(), now.unix))

    def close_old_connections(self, now: Now) -> None:
        """Closes connections before the remote AAs drop them, which they do silently."""
        for aid, (connection, deadline) in list(self._connections.items()):
            if connection.ended or now.monotonic >= deadline:
                connection.close(now)
                del self._connections[aid]

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        """Ignores the reply, because an ICMP error is never retransmitted."""

    def connection_ended(self, connection: Connection, why: CloseReason, now: Now) -> None:
        """Does nothing, because `close_old_connections` removes the connection."""

    def _connection_to(self, aid: int, now: Now) -> Connection:
        if aid not in self._connections:
            descriptor = self._descriptors(aid)
            if descriptor is None:
                raise ProtocolError("the source's AS is not trusted")
            call = Call(self._service_host.identity("icmp"), descriptor.aa_certificate)
            deadline = now.monotonic + MAX_CONNECTION_DURATION / 2
            self._connections[aid] = (self._endpoint.connect(call, self, now), deadline)
        return self._connections[aid][0]
