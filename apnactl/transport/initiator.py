"""The calling side of a connection, which runs all the timers that keep it alive.

Its state is held in four deadlines, each of which is NEVER while it is off:

- Handshaking, while `_attempts` is not empty. An INIT goes out at `_handshake_at`, with back-off,
  and the connection ends at `_give_up_at`. Frames wait, unless an earlier session can still send.
- Confirming, after a RESP. The responder uses the new keys only once it has our first DATA, so
  that packet is kept in `_unconfirmed` and is repeated at `_ping_at` until the peer answers.
- Established, once the peer has sent DATA in the new session. `_handshake_at` is the time to rekey,
  and sending a packet sets `_ping_at`, which any answer clears.
- Probing, when `_ping_at` passes without an answer. A PING goes out every second, and at
  `_ping_lost_at` handshaking starts again.

Every later INIT carries the resume token of the first RESP. By that token the responder finds the
connection, even when the INIT comes from a new EphID. Observers must not find it so, and therefore
the moment of a move is drawn at random, and no timer that began on the old EphID shows on the new.
"""

import secrets
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from apnactl.base import limits
from apnactl.base.clock import NEVER, Now, seconds_until
from apnactl.crypto.ephid import Kind
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.connection import CloseReason, Connection, ConnectionOptions
from apnactl.transport.connection_table import ConnectionTable
from apnactl.transport.handshake import INIT_SIZE, NO_TOKEN, OutgoingHandshake
from apnactl.transport.identity import Identity
from apnactl.transport.session import Session
from apnactl.transport.timers import between
from apnactl.wire.certificate import Certificate
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.packet import Packet, PacketType

SpareIdentity = Callable[[], Identity | None]

_ASK_FOR_SPARE_EVERY = 0.05  # seconds, for up to a retry's interval


class Call(NamedTuple):
    """Whom to connect to, and from which EphID."""

    local: Identity
    target: Certificate  # which the caller has verified
    spare_identity: SpareIdentity = lambda: None  # to move to when `local` is about to expire
    early_data: bool = False
    is_urgent: bool = False  # then an INIT is repeated without back-off


class Initiator(Connection):
    def __init__(
        self, table: ConnectionTable[Connection], options: ConnectionOptions, call: Call, now: Now
    ) -> None:
        super().__init__(table, options)
        self.local = call.local
        self.target = call.target
        self._spare_identity = call.spare_identity
        # Data in an INIT would be tied to its EphID.
        self._may_send_early = call.early_data and options.supply is None
        self._sent_early = 0  # how many frames at the head of the queue went in an INIT
        self._move_at = _time_to_leave(call.local, now)
        self._spare_due_by = NEVER  # while a handshake waits for a new EphID
        self._is_idle_since_move = False
        self._token = NO_TOKEN
        self._attempts: dict[int, OutgoingHandshake] = {}
        self._retry_interval = limits.RETRY_INTERVAL
        self._back_off = 1 if call.is_urgent else 1.5
        self._unconfirmed: bytes | None = None  # the session's first DATA, until it is answered
        self._awaits_pong = False  # an answer to early data does not show that our DATA arrived

        self._handshake_at = now.monotonic
        self._ping_at = NEVER
        self._review_at = NEVER  # when to look whether the fast path has sent since an answer
        self._ping_lost_at = NEVER
        self._give_up_at = now.monotonic + limits.CONNECT_TIMEOUT

    @property
    def deadline(self) -> float:
        ping_at = min(self._ping_at, self._review_at)
        return min(self._handshake_at, ping_at, self._ping_lost_at, self._give_up_at)

    @property
    def was_answered(self) -> bool:
        return self._token != NO_TOKEN

    def run_timers(self, now: Now) -> None:
        self._note_fast_path(now)
        if now.monotonic >= self._give_up_at:
            self.abandon(CloseReason.NO_ANSWER, now)
        elif now.monotonic >= min(self._handshake_at, self._ping_lost_at):
            if self._waits_for_spare(now):
                self._handshake_at = now.monotonic + _ASK_FOR_SPARE_EVERY
                self._ping_lost_at = NEVER
            else:
                self._send_init(now)
        elif now.monotonic >= self._ping_at:
            self._ping_lost_at = min(self._ping_lost_at, now.monotonic + limits.PING_TIMEOUT)
            self._ping_at = now.monotonic + limits.RETRY_INTERVAL
            if self.session and self._unconfirmed:
                # The same n again, so the peer's window removes it if it did arrive.
                self._transmit(self.session.local.sender.sign(self._unconfirmed, now.unix), now)
            self._elicit_reply(now)

    def receive(self, packet: Packet, index: int, now: Now) -> None:
        if packet.type == PacketType.RESP:
            self._finish_handshake(packet, index, now)
        else:
            super().receive(packet, index, now)

    def expect_answer(self, now: Now) -> None:
        """Makes the connection probe the peer within a second, unless the peer sends first."""
        self._note_fast_path(now)
        if not self._attempts:
            self._ping_at = min(self._ping_at, now.monotonic + limits.RETRY_INTERVAL)
            self.reschedule()

    def repeat_init(self, own_ephid: bytes, now: Now) -> None:
        """Sends a pending INIT again at once, since the router now lets this EphID's pass."""
        if self._attempts and self.local.address.ephid == own_ephid:
            self._send_init(now)
            self.reschedule()

    def move(self, now: Now) -> None:
        """Moves the connection to a new EphID, since the current one's AS may be unreachable."""
        self._move_at = -NEVER
        # It leaves time to fetch new EphIDs, and keeps the host's connections from moving as one.
        self._handshake_at = now.monotonic + limits.RETRY_INTERVAL + between(0, limits.MOVE_SPREAD)
        self.reschedule()

    def close(self, now: Now, why: CloseReason = CloseReason.CLOSED) -> None:
        if self._is_idle_since_move:  # a CLOSE would follow the old EphID's last use by a set time
            self.abandon(why, now)
        else:
            super().close(now, why)

    def discard_keys(self, now: Now) -> None:
        super().discard_keys(now)
        self._drop_attempts(started_by=NEVER)
        self.move(now)

    def _waits_for_spare(self, now: Now) -> bool:
        """Takes a new EphID if one is due, and returns whether to ask for it again shortly."""
        expires_soon = seconds_until(self.local.expires, now.unix) < limits.REJECT_AFTER
        if now.monotonic >= self._move_at or (expires_soon and self.session):
            if spare := self._spare_identity():
                self.local, self._move_at = spare, _time_to_leave(spare, now)
                self._is_idle_since_move = not self._queue
            else:
                self._spare_due_by = min(self._spare_due_by, now.monotonic + limits.RETRY_INTERVAL)
                if now.monotonic < self._spare_due_by:
                    return True
        self._spare_due_by = NEVER
        return False

    def _send_init(self, now: Now) -> None:
        self._drop_attempts(started_by=now.monotonic - limits.ATTEMPT_LIFETIME)
        self._ping_at = self._ping_lost_at = NEVER
        self._give_up_at = min(self._give_up_at, now.monotonic + limits.RESUME_TIMEOUT)
        # A first connection's retries all come from one EphID, but a later one may move.
        spread = between(0.5, 1) if self.session else 1
        self._handshake_at = now.monotonic + self._retry_interval * spread
        self._retry_interval = min(self._retry_interval * self._back_off, limits.MAX_RETRY_INTERVAL)

        index = self._table.claim_index(self.local, self)
        ephemeral = self._table.ephemeral_keys.take(now)
        try:
            attempt = OutgoingHandshake(
                self.local, self.target, index, self._token, now, ephemeral, self._early_frames()
            )
        except ProtocolError:  # an AS certifies any 32 bytes, also those that are no usable key
            self._table.release_index(self.local, index)
            self.abandon(CloseReason.NO_ANSWER, now)
            return
        self._attempts[index] = attempt
        self._table.add_ends(attempt.local, attempt.target.address, self)
        self._sent_early += len(attempt.early)
        init = self.local.sender.packet(
            PacketType.INIT, self.target.address, attempt.payload, now.unix
        )
        super()._transmit(init, now)

    def _early_frames(self) -> list[Frame]:
        """Returns the queued frames that fit in the INIT.

        Only the first INIT carries any, since the responder could not tell that a second one
        repeats them.
        """
        if not self._may_send_early:
            return []
        self._may_send_early = False
        sizes = accumulate(len(frame.encode()) for frame in self._queue)
        room = limits.MIN_PATH_PACKET - INIT_SIZE
        return [frame for frame, size in zip(self._queue, sizes, strict=True) if size <= room]

    def _finish_handshake(self, resp: Packet, index: int, now: Now) -> None:
        attempt = self._attempts.get(index)
        if attempt is None or now.monotonic - attempt.started > limits.ATTEMPT_LIFETIME:
            raise ProtocolError("the RESP answers no current INIT", Drop.NO_SESSION)
        session, token, resumed, early_data_taken = attempt.finish(resp, self._table.verified, now)
        del self._attempts[index]  # its index now belongs to the session
        self._table.remove_ends(attempt.local, attempt.target.address, self)
        self._drop_attempts(started_by=NEVER)
        self._add_session(session, now)
        self._send_in(session)
        if self.was_answered and not resumed:
            super().close(now, CloseReason.FORGOTTEN)
            return

        self._token = token
        self._retry_interval = limits.RETRY_INTERVAL
        is_late = self._move_at <= now.monotonic  # there was no spare, so the next rekey moves
        self._handshake_at = session.rekey_at if is_late else min(session.rekey_at, self._move_at)
        self._ping_at = now.monotonic + limits.RETRY_INTERVAL
        # Early frames are sent again only if the RESP to the INIT that held them declines them.
        # After any other RESP they may have been delivered.
        was_declined = attempt.early and not early_data_taken
        if not was_declined:
            del self._queue[: self._sent_early]
        self._sent_early = 0
        self._awaits_pong = early_data_taken
        self.flush(now)
        if self._awaits_pong or not session.sent:  # the responder waits for our first DATA
            self._elicit_reply(now)
        self.reschedule()

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        self._rekey_if_needed(session, now)
        if session.local is self.local:
            self._is_idle_since_move = False
        return session.can_send(now) and not self._awaits_tokens(session)

    def _is_steady(self) -> bool:
        return self.session is not None and self.session.sent > 0

    def _awaits_tokens(self, session: Session) -> bool:
        """Returns whether we send from one-time EphIDs but lack the peer's token key."""
        return self._supply is not None and session.peer_tokens is None

    def _transmit(self, packet: bytes, now: Now) -> None:
        if self.session:
            if self.session.sent == 1:
                self._unconfirmed = packet
            self._rekey_if_needed(self.session, now)
        if self._ping_at == NEVER and not self._attempts:
            self._ping_at = now.monotonic + limits.PING_AFTER
            self.reschedule()
        super()._transmit(packet, now)

    def _on_data(self, session: Session, now: Now) -> None:
        if session is self.session and not (self._awaits_pong or self._awaits_tokens(session)):
            self._unconfirmed = None
            self._review_at = min(self._review_at, self._ping_at)  # the permit ends by then
            self._ping_at = self._ping_lost_at = self._give_up_at = NEVER
            self._rekey_if_needed(session, now)

    def _next_check(self) -> float:
        return self._ping_at

    def _note_fast_path(self, now: Now) -> None:
        """Takes in what the fast path has received and sent since we last looked."""
        session = self.session
        if session and session.heard_at > self._last_heard:
            self._last_heard = session.heard_at
            self._on_data(session, now)
        if session and self._review_at != NEVER:
            self._review_at = NEVER
            self._revoke_permit()  # so that the next packet starts the ping timer
            if session.sent_at > session.heard_at > -NEVER and not self._attempts:
                self._ping_at = min(self._ping_at, session.heard_at + limits.PING_AFTER)

    def _on_unreachable(self, now: Now) -> None:
        if not self.was_answered:
            self.abandon(CloseReason.UNREACHABLE, now)
        elif not self._attempts:  # the serving EphID may be gone while its host is still there
            self._handshake_at = min(self._handshake_at, now.monotonic + limits.RETRY_INTERVAL)
            self.reschedule()

    def _on_control(self, session: Session, frame: Frame, now: Now) -> None:
        if frame.type != FrameType.NEW_CERT:
            self._awaits_pong = False
            self._on_data(session, now)
            self.flush(now)
            return
        successor = Certificate.decode(frame.body)
        if (successor.kind, successor.address.aid) != (Kind.RECEIVE, self.target.address.aid):
            raise ProtocolError(
                "the new certificate cannot succeed the one that was called", Drop.BAD_CERTIFICATE
            )
        self._table.verified.verify(successor, self.target.address, now.unix)
        self.target = successor

    def _rekey_if_needed(self, session: Session, now: Now) -> None:
        if session.needs_rekey and not self._attempts:
            self._handshake_at = now.monotonic
            self.reschedule()

    def _elicit_reply(self, now: Now) -> None:
        """Sends a frame that the responder must answer: our token key, or else a PING."""
        if self.session and self._awaits_tokens(self.session):
            with suppress(ProtocolError):  # the token table is full; the next timer tries again
                self._offer_tokens(self.session, now)
        else:
            self._send_control([Frame(FrameType.PING, 0, secrets.token_bytes(ID_SIZE))], now)

    def _drop_attempts(self, started_by: float) -> None:
        for index, attempt in list(self._attempts.items()):
            if attempt.started <= started_by:
                del self._attempts[index]
                self._table.release_index(attempt.local, index)
                self._table.remove_ends(attempt.local, attempt.target.address, self)

    def _release(self) -> None:
        self._drop_attempts(started_by=NEVER)
        super()._release()


def _time_to_leave(local: Identity, now: Now) -> float:
    """Returns when to move from an EphID: by default, three to five minutes before it expires."""
    left = seconds_until(local.expires, now.unix)
    margin = min(limits.REJECT_AFTER, left / 3)
    return now.monotonic + max(left - between(margin, margin * 5 / 3), limits.RETRY_INTERVAL)
