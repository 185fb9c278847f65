"""The calling side of a connection, which runs all the timers that keep it alive."""

import secrets
from collections.abc import Callable

from apnactl.errors import ProtocolError
from apnactl.protocol import limits
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import NEVER, Now, seconds_until
from apnactl.protocol.connection import Application, Connection, Ending, Switchboard
from apnactl.protocol.frames import ID_SIZE, Frame, FrameType
from apnactl.protocol.handshake import NO_TOKEN, OutgoingHandshake
from apnactl.protocol.identity import Identity
from apnactl.protocol.packet import Packet, PacketType
from apnactl.protocol.session import Session

SpareIdentity = Callable[[], Identity | None]


class Initiator(Connection):
    def __init__(
        self,
        board: Switchboard,
        application: Application,
        max_packet: int,
        local: Identity,
        target: Certificate,
        spare_identity: SpareIdentity,
        now: Now,
    ) -> None:
        super().__init__(board, application, max_packet)
        self.local = local
        self.target = target
        self._spare_identity = spare_identity
        self._token = NO_TOKEN
        self._attempts: dict[int, OutgoingHandshake] = {}
        self._retry_interval = limits.RETRY_INTERVAL
        self._unconfirmed: bytes | None = None  # the session's first DATA, until it is answered

        self._handshake_at = now.monotonic
        self._ping_at = NEVER
        self._ping_lost_at = NEVER
        self._give_up_at = now.monotonic + limits.CONNECT_TIMEOUT

    @property
    def deadline(self) -> float:
        return min(self._handshake_at, self._ping_at, self._ping_lost_at, self._give_up_at)

    def run_timers(self, now: Now) -> None:
        if now.monotonic >= self._give_up_at:
            self.abandon(Ending.NO_ANSWER, now)
        elif now.monotonic >= min(self._handshake_at, self._ping_lost_at):
            self._send_init(now)
        elif now.monotonic >= self._ping_at:
            self._ping_lost_at = min(self._ping_lost_at, now.monotonic + limits.PING_TIMEOUT)
            self._ping_at = now.monotonic + limits.RETRY_INTERVAL
            if self.session and self._unconfirmed:
                # The same n again, so the peer's window removes it if it did arrive.
                self._transmit(self.session, self._unconfirmed, now)
            self._ping(now)

    def receive(self, packet: Packet, index: int, now: Now) -> None:
        if packet.type == PacketType.RESP:
            self._finish_handshake(packet, index, now)
        else:
            super().receive(packet, index, now)

    def _send_init(self, now: Now) -> None:
        if seconds_until(self.local.certificate.expires, now.unix) < limits.REJECT_AFTER:
            self.local = self._spare_identity() or self.local
        self._drop_attempts(started_by=now.monotonic - limits.ATTEMPT_LIFETIME)
        self._ping_at = self._ping_lost_at = NEVER
        self._give_up_at = min(self._give_up_at, now.monotonic + limits.RESUME_TIMEOUT)
        self._handshake_at = now.monotonic + self._retry_interval
        self._retry_interval = min(self._retry_interval * 1.5, limits.MAX_RETRY_INTERVAL)

        index = self._board.claim_index(self.local, self)
        try:
            attempt = OutgoingHandshake(self.local, self.target, index, self._token, now)
        except ProtocolError:  # an AS certifies any 32 bytes, also those that are no usable key
            self._board.release_index(self.local, index)
            self.abandon(Ending.NO_ANSWER, now)
            return
        self._attempts[index] = attempt
        self._board.transmit(
            self.local.sender.packet(
                PacketType.INIT, self.target.address, attempt.payload, now.unix
            )
        )

    def _finish_handshake(self, resp: Packet, index: int, now: Now) -> None:
        attempt = self._attempts.get(index)
        if attempt is None or now.monotonic - attempt.started > limits.ATTEMPT_LIFETIME:
            raise ProtocolError("the RESP answers no current INIT")
        session, token, resumed = attempt.finish(resp, self._board.descriptors, now)
        del self._attempts[index]  # its index now belongs to the session
        self._drop_attempts(started_by=NEVER)
        self._keep(session, now)
        if self._token != NO_TOKEN and not resumed:
            self.session = session
            self.close(now, Ending.FORGOTTEN)
            return

        self._token = token
        self._retry_interval = limits.RETRY_INTERVAL
        self._handshake_at = session.rekey_at
        self._ping_at = now.monotonic + limits.RETRY_INTERVAL
        self._switch_to(session, now)
        if not session.sent:  # the responder waits for our first DATA
            self._ping(now)
        self.reschedule()

    def _transmit(self, session: Session, payload: bytes, now: Now) -> None:
        if session.sent == 1:
            self._unconfirmed = payload
        if self._ping_at == NEVER and not self._attempts:
            self._ping_at = now.monotonic + limits.PING_AFTER
            self.reschedule()
        self._rekey_if_worn(session, now)
        super()._transmit(session, payload, now)

    def _heard(self, session: Session, now: Now) -> None:
        if session is self.session:
            self._unconfirmed = None
            self._ping_at = self._ping_lost_at = self._give_up_at = NEVER
            self._rekey_if_worn(session, now)

    def _rekey_if_worn(self, session: Session, now: Now) -> None:
        if session.is_worn and not self._attempts:
            self._handshake_at = now.monotonic
            self.reschedule()

    def _ping(self, now: Now) -> None:
        self.send(Frame(FrameType.PING, 0, secrets.token_bytes(ID_SIZE)), now)

    def _drop_attempts(self, started_by: float) -> None:
        for index, attempt in list(self._attempts.items()):
            if attempt.started <= started_by:
                del self._attempts[index]
                self._board.release_index(attempt.local, index)

    def _release(self) -> None:
        self._drop_attempts(started_by=NEVER)
        super()._release()
