"""The called side of a connection, which answers handshakes and never starts one.

An INIT can be a replay, so each new session waits in `_unconfirmed` until the initiator sends DATA
in it. Only then does it become the session that we send in. Early data is the exception: we answer
it at once, but send at most `_send_budget` bytes before the confirmation, so that a replay cannot
amplify. The budget is infinite (NEVER) at all other times.

The evidence for a shutoff is the INIT of the session that we send in. It names the published EphID,
so the caller's AS can count the shutoffs that one server has asked for.

The connection ends at `_give_up_at`, which each confirmed session moves forward, or when the
listener's `max_duration` is over. An idle one also ends when a new one needs its place.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from apnactl.base import limits
from apnactl.base.clock import NEVER, Now
from apnactl.crypto.ephid import Kind
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.connection import Application, CloseReason, Connection, ConnectionOptions
from apnactl.transport.connection_table import ConnectionTable
from apnactl.transport.handshake import NO_TOKEN, IncomingHandshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.onetime import EphidSupply
from apnactl.transport.session import Session
from apnactl.transport.session_keys import padded_size
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import HEADER_SIZE, Address, Packet, PacketType


@dataclass(eq=False)
class Listener:
    """Accepts connections to a published EphID.

    It replies from `serving_identity`, since a published EphID can only receive.
    """

    credentials: list[Credential]  # newest first; the others are its predecessors
    serving_identity: Callable[[], Identity | None]
    application: Application
    max_duration: float = NEVER  # of each connection
    supply: EphidSupply | None = None  # for callers that take an EphID for each packet


class Responder(Connection):
    def __init__(
        self,
        table: ConnectionTable[Connection],
        listener: Listener,
        caller: Address,
        host: int | None,
        max_packet: int,
        now: Now,
    ) -> None:
        if not table.incoming.admits(caller, host):
            raise ProtocolError("there is no room for another connection", Drop.TABLE_FULL)
        super().__init__(
            table, ConnectionOptions(listener.application, max_packet, listener.supply)
        )
        self.listener = listener
        self.first_caller = caller
        self.host = host  # known only to the caller's own AS
        self._token = secrets.token_bytes(len(NO_TOKEN))
        self._unconfirmed: list[Session] = []  # oldest first
        self._called = listener.credentials[0].certificate.address
        self._send_budget = NEVER  # bytes that we may send before the initiator has confirmed
        self._give_up_at = now.monotonic + limits.CONNECT_TIMEOUT
        self._ends = now.monotonic + listener.max_duration
        table.by_token[self._token] = self
        if len(table.incoming) >= table.incoming.size:
            self.displace_idle(now)
        table.incoming.set_busy(self, caller, host)

    @property
    def deadline(self) -> float:
        return min(self._give_up_at, self._ends, *(s.ends for s in self._sessions.values()))

    def run_timers(self, now: Now) -> None:
        self._drop_ended_sessions(now)
        if now.monotonic >= min(self._give_up_at, self._ends):
            self.abandon(CloseReason.NO_ANSWER, now)

    def answer(self, handshake: IncomingHandshake, local: Identity, now: Now) -> None:
        """Sends the RESP to an INIT, and delivers any early data that was accepted."""
        index = self._table.claim_index(local, self)
        ephemeral = self._table.ephemeral_keys.take(now)
        payload, session = handshake.finish(local, index, self._token, now, ephemeral)
        resp = local.sender.packet(PacketType.RESP, session.peer_address, payload, now.unix)
        self._transmit(resp, now)
        if session.peer_address == self.first_caller:
            session.peer_address = self.first_caller  # one copy is enough
        session.init = handshake.init.encode(), handshake.called
        self._add_session(session, now)
        self._unconfirmed.append(session)
        self.reschedule()
        self._called = handshake.called.certificate.address
        if handshake.early:  # which the guard takes only once, so this is no replay
            self.session, self.binding = session, session.handshake_hash
            self.evidence = session.init
            size = HEADER_SIZE + len(handshake.init.payload)
            self._send_budget = limits.EARLY_ANSWER_FACTOR * size - len(resp)
            for frame in handshake.early:
                if frame.type in (FrameType.IP, FrameType.REQUEST):
                    self._application.frame_received(self, frame, now)

    def set_idle(self) -> None:
        """Lets this connection give way to a new one, since its application has no use for it."""
        if not self.ended:
            self._table.incoming.set_idle(self)

    def may_be_busy(self) -> bool:
        """Says whether the connection is busy, or its caller's shares have room for it."""
        incoming = self._table.incoming
        return not incoming.is_idle(self) or incoming.admits(self.first_caller, self.host)

    def set_busy(self) -> None:
        if self._table.incoming.is_idle(self):
            self._table.incoming.set_busy(self, self.first_caller, self.host)

    def displace_idle(self, now: Now) -> None:
        """Closes the endpoint's connection that has been idle for longest, if it has one."""
        if idle := self._table.incoming.longest_idle:
            idle.close(now)

    def announce_successor(self, now: Now) -> None:
        """Sends the listener's newest certificate, if the initiator called an older one."""
        newest = self.listener.credentials[0].certificate
        is_new = newest.kind is Kind.RECEIVE and newest.address != self._called
        if is_new and self._send_budget == NEVER:
            self._send_control([Frame(FrameType.NEW_CERT, 0, newest.encoded)], now)

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        if self._send_budget == NEVER or not session.can_send(now):
            return session.can_send(now)
        size = padded_size(len(frame.encode()))
        return not self._queue and size <= min(self._send_budget, limits.MIN_PATH_PACKET)

    def _is_steady(self) -> bool:
        return self._send_budget == NEVER

    def _transmit(self, packet: bytes, now: Now) -> None:
        self._send_budget -= len(packet)
        super()._transmit(packet, now)

    def _keep_as_evidence(self, data: Packet, session: Session) -> None:
        """Does nothing, because the session's INIT is the evidence."""

    def _on_data(self, session: Session, now: Now) -> None:
        # An INIT can be a replay. Only DATA proves that the initiator has the new keys.
        if session in self._unconfirmed:
            del self._unconfirmed[: self._unconfirmed.index(session) + 1]
            self.evidence, session.init = session.init, None
            self._give_up_at = session.ends + limits.RESUME_TIMEOUT
            if self.session and self.session is not session:
                self.session.ends = min(self.session.ends, now.monotonic + limits.RETIRE_AFTER)
                self.reschedule()
            self._send_in(session)
            self._send_budget = NEVER
            self.announce_successor(now)
            self.flush(now)

    def _on_unreachable(self, now: Now) -> None:
        """Does nothing, because it is the initiator that looks for another path."""

    def _on_control(self, session: Session, frame: Frame, now: Now) -> None:
        if frame.type == FrameType.TOKEN_KEY and session is self.session:
            self._offer_tokens(session, now)

    def _drop_session(self, session: Session) -> None:
        super()._drop_session(session)
        if session in self._unconfirmed:
            self._unconfirmed.remove(session)

    def _release(self) -> None:
        del self._table.by_token[self._token]
        self._table.incoming.discard(self)
        super()._release()
