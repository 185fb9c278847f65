"""The called side of a connection, which only ever answers."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from apnactl.base import limits
from apnactl.base.clock import NEVER, Now
from apnactl.crypto.ephid import Kind
from apnactl.errors import ProtocolError
from apnactl.transport.batches import Batch
from apnactl.transport.connection import Application, CloseReason, Connection, ConnectionOptions
from apnactl.transport.connection_table import ConnectionTable
from apnactl.transport.handshake import NO_TOKEN, IncomingHandshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.onetime import EphidSupply
from apnactl.transport.session import DATA_OVERHEAD, Session
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import HEADER_SIZE, Address, PacketType


@dataclass(eq=False)
class Listener:
    """What answers at a published EphID."""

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
        # A host's own count twice, so that it leaves room for the others of its AS.
        holders = (caller.aid,) if host is None else (caller.aid, (caller.aid, host))
        has_enough = table.incoming.held_by(caller) >= limits.MAX_CONNECTIONS_PER_EPHID
        if has_enough or table.incoming.has_full_share(limits.MAX_INCOMING_CONNECTIONS, *holders):
            raise ProtocolError("there is no room for another connection")
        super().__init__(
            table, ConnectionOptions(listener.application, max_packet, listener.supply)
        )
        self.listener = listener
        self.first_caller = caller
        self.host = host  # known only to the caller's own AS
        self._token = secrets.token_bytes(len(NO_TOKEN))
        self._unconfirmed: list[Session] = []  # oldest first
        self._called = listener.credentials[0].certificate.address
        self._allowance = NEVER  # bytes that we may send before the initiator has confirmed
        self._give_up_at = now.monotonic + limits.CONNECT_TIMEOUT
        self._ends = now.monotonic + listener.max_duration
        table.by_token[self._token] = self
        table.incoming.add(self, caller, *holders)

    @property
    def deadline(self) -> float:
        return min(self._give_up_at, self._ends, *(s.ends for s in self._sessions.values()))

    def run_timers(self, now: Now) -> None:
        self._drop_ended_sessions(now)
        if now.monotonic >= min(self._give_up_at, self._ends):
            self.abandon(CloseReason.NO_ANSWER, now)

    def answer(self, handshake: IncomingHandshake, local: Identity, now: Now) -> None:
        index = self._table.claim_index(local, self)
        payload, session = handshake.finish(local, index, self._token, now)
        self._keep(session, now)
        self._unconfirmed.append(session)
        self.reschedule()
        self._called = handshake.called.certificate.address
        resp = local.sender.packet(PacketType.RESP, session.peer.address, payload, now.unix)
        self._transmit([resp], now)
        if handshake.early:
            self.session, self.binding = session, session.handshake_hash
            self.last_received = (handshake.init, handshake.called)
            size = HEADER_SIZE + len(handshake.init.payload)
            self._allowance = limits.EARLY_ANSWER_FACTOR * size - len(resp)
            for frame in handshake.early:
                if frame.type in (FrameType.IP, FrameType.REQUEST):
                    self._application.frame_received(self, frame, now)

    def announce_successor(self, now: Now) -> None:
        newest = self.listener.credentials[0].certificate
        is_new = newest.kind is Kind.RECEIVE and newest.address != self._called
        if is_new and self._allowance == NEVER:
            self._signal([Frame(FrameType.NEW_CERT, 0, newest.encoded)], now)

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        if self._allowance == NEVER or not session.can_send(now):
            return session.can_send(now)
        size = DATA_OVERHEAD + len(frame.encode())
        return not self._queue and size <= min(self._allowance, limits.MIN_PATH_PACKET)

    def _is_steady(self) -> bool:
        return self._allowance == NEVER

    def _transmit(self, run: Batch, now: Now) -> None:
        self._allowance -= len(run[0])  # until it is steady, runs are of one
        super()._transmit(run, now)

    def _heard(self, session: Session, now: Now) -> None:
        # An INIT can be a replay. Only DATA proves that the initiator has the new keys.
        if session in self._unconfirmed:
            del self._unconfirmed[: self._unconfirmed.index(session) + 1]
            self._give_up_at = session.ends + limits.RESUME_TIMEOUT
            self.session, self._allowance = session, NEVER
            self.announce_successor(now)
            self.flush(now)

    def _unreachable(self, now: Now) -> None:
        """It is for the initiator to find another way."""

    def _take_signal(self, session: Session, frame: Frame, now: Now) -> None:
        if frame.type == FrameType.TOKEN_KEY and session is self.session:
            self._offer_tokens(session, now)

    def _drop(self, session: Session) -> None:
        super()._drop(session)
        if session in self._unconfirmed:
            self._unconfirmed.remove(session)

    def _release(self) -> None:
        del self._table.by_token[self._token]
        self._table.incoming.discard(self)
        super()._release()
