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

# Per second, and at once.
ERRORS_PER_EPHID = (10, 20)
ERRORS_PER_AID = (100, 200)


class Reporter:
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
        self._agents: dict[int, tuple[Connection, float]] = {}  # by AID, with when to hang up

    def report(self, error: Icmp, now: Now) -> None:
        source, _ = error.quoted
        if not (
            self._per_ephid.take(source, now.monotonic)
            and self._per_aid.take(source.aid, now.monotonic)
        ):
            raise ProtocolError("the source has had enough errors")
        if self._encrypted:
            body = secrets.token_bytes(ID_SIZE) + error.encode()
            self._agent_of(source.aid, now).send(Frame(FrameType.REQUEST, AaOp.REPORT, body), now)
        else:
            sender = self._service_host.identity("icmp").sender
            self._transmit(sender.packet(PacketType.ICMP, source, error.encode(), now.unix))

    def hang_up(self, now: Now) -> None:
        """Before the AAs do, which they do without a word."""
        for aid, (connection, deadline) in list(self._agents.items()):
            if connection.ended or now.monotonic >= deadline:
                connection.close(now)
                del self._agents[aid]

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        """An error is a hint, and is not repeated if no reply comes."""

    def connection_ended(self, connection: Connection, why: CloseReason, now: Now) -> None:
        """`hang_up` forgets it."""

    def _agent_of(self, aid: int, now: Now) -> Connection:
        if aid not in self._agents:
            descriptor = self._descriptors(aid)
            if descriptor is None:
                raise ProtocolError("the source's AS is not trusted")
            call = Call(self._service_host.identity("icmp"), descriptor.aa_certificate)
            deadline = now.monotonic + MAX_CONNECTION_DURATION / 2
            self._agents[aid] = (self._endpoint.connect(call, self, now), deadline)
        return self._agents[aid][0]
