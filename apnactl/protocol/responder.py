"""The called side of a connection, which only ever answers."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from apnactl.errors import ProtocolError
from apnactl.protocol import limits
from apnactl.protocol.clock import NEVER, Now
from apnactl.protocol.connection import Application, Connection, Ending, Switchboard
from apnactl.protocol.handshake import NO_TOKEN, IncomingHandshake
from apnactl.protocol.identity import Credential, Identity
from apnactl.protocol.packet import Address, PacketType
from apnactl.protocol.session import Session


@dataclass(eq=False)
class Listener:
    """What answers at a published EphID."""

    credentials: list[Credential]  # an INIT is tried against each in turn
    serving_identity: Callable[[], Identity | None]
    application: Application
    max_duration: float = NEVER  # of each connection


class Responder(Connection):
    def __init__(
        self, board: Switchboard, listener: Listener, caller: Address, max_packet: int, now: Now
    ) -> None:
        free = limits.MAX_INCOMING_CONNECTIONS - len(board.by_token)
        if (
            board.incoming[caller] >= limits.MAX_CONNECTIONS_PER_EPHID
            or board.incoming[caller.aid] >= limits.AID_SHARE * free
        ):
            raise ProtocolError("there is no room for another connection")
        super().__init__(board, listener.application, max_packet)
        self.listener = listener
        self._token = secrets.token_bytes(len(NO_TOKEN))
        self._unconfirmed: list[Session] = []  # oldest first
        self._give_up_at = now.monotonic + limits.CONNECT_TIMEOUT
        self._ends = now.monotonic + listener.max_duration
        self._counted_under = (caller, caller.aid)
        board.by_token[self._token] = self
        board.incoming.update(self._counted_under)

    @property
    def deadline(self) -> float:
        return min(self._give_up_at, self._ends, *(s.ends for s in self._sessions.values()))

    def run_timers(self, now: Now) -> None:
        self._drop_ended_sessions(now)
        if now.monotonic >= min(self._give_up_at, self._ends):
            self.abandon(Ending.NO_ANSWER, now)

    def answer(self, handshake: IncomingHandshake, local: Identity, now: Now) -> None:
        index = self._board.claim_index(local, self)
        payload, session = handshake.finish(local, index, self._token, now)
        self._keep(session, now)
        self._unconfirmed.append(session)
        self.reschedule()
        self._board.transmit(
            local.sender.packet(PacketType.RESP, session.peer.address, payload, now.unix)
        )

    def _heard(self, session: Session, now: Now) -> None:
        # An INIT can be a replay. Only DATA proves that the initiator has the new keys.
        if session in self._unconfirmed:
            del self._unconfirmed[: self._unconfirmed.index(session) + 1]
            self._give_up_at = session.ends + limits.RESUME_TIMEOUT
            self._switch_to(session, now)

    def _drop(self, session: Session) -> None:
        super()._drop(session)
        if session in self._unconfirmed:
            self._unconfirmed.remove(session)

    def _release(self) -> None:
        del self._board.by_token[self._token]
        for key in self._counted_under:
            self._board.incoming[key] -= 1
            if not self._board.incoming[key]:
                del self._board.incoming[key]
        super()._release()
