"""What both sides of a connection do: send and receive frames over a series of sessions.

Flows belong to the connection, so they outlive its keys. `session` is the one that we send in, and
earlier sessions stay open for packets that are still in flight. A connection is in one of three
states:

- Connecting, while `session` is None or cannot send. Frames wait in a bounded queue.
- Established. `send` encrypts at once, and fragments what exceeds the path MTU.
- Ended, once `ended` holds the reason. Nothing is sent, and the table has forgotten it.

Control frames, such as PING and CLOSE, are handled here, and all others go to the application. The
subclasses `Initiator` and `Responder` add the handshakes and the timers.

On a host, most packets never come here. The fast path receives in a session once its first DATA has
come, and sends in it under a permit that `send` renews. Timers read what it did from the session.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple, Protocol

from apnactl.base import limits
from apnactl.base.clock import NEVER, Now
from apnactl.errors import Drop, ProtocolError
from apnactl.transport import fragments
from apnactl.transport.connection_table import ConnectionTable
from apnactl.transport.identity import Evidence
from apnactl.transport.onetime import EphidSupply, OneTimeEphids
from apnactl.transport.path_mtu import PathMtu
from apnactl.transport.session import Session
from apnactl.transport.session_keys import DATA_OVERHEAD
from apnactl.transport.tokens import TOKEN_KEY_SIZE, TokenKey
from apnactl.wire.frames import (
    FRAME_HEADER_SIZE,
    ID_SIZE,
    Frame,
    FrameType,
    encode_frames,
)
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Packet, PacketType

_ids = itertools.count(1)
_CONTROL_FRAMES = {
    FrameType.PING, FrameType.PONG, FrameType.CLOSE,
    FrameType.EPHIDS, FrameType.TOKEN_KEY, FrameType.NEW_CERT,
}  # fmt: skip


class CloseReason(StrEnum):
    """Why a connection ended, in the words that users are shown."""

    CLOSED = "closed"
    CLOSED_BY_PEER = "closed by the peer"
    NO_ANSWER = "the peer does not answer"
    UNREACHABLE = "the peer is unreachable"
    FORGOTTEN = "the peer no longer knows the connection"
    REVOKED = "its EphID was revoked at this host's request"
    SHUT_OFF = "shut off"
    BLOCKED = "this host's AS refuses its new calls to that server"


class Application(Protocol):
    """The layer above a connection, which receives its frames and learns of its end."""

    def frame_received(self, connection: "Connection", frame: Frame, now: Now) -> None: ...

    def connection_ended(self, connection: "Connection", why: CloseReason, now: Now) -> None: ...


class ConnectionOptions(NamedTuple):
    """The settings that an endpoint creates a connection with."""

    application: Application
    max_packet: int
    supply: EphidSupply | None = None  # set if each packet gets its own EphID


class Connection(ABC):
    def __init__(self, table: ConnectionTable["Connection"], options: ConnectionOptions) -> None:
        self.path = PathMtu(options.max_packet)
        self.session: Session | None = None  # the one that we send in
        self.binding: bytes | None = None  # the hash of the first handshake that was confirmed
        self.on_new_session: Callable[[Connection], None] | None = None
        self.id = next(_ids)
        self._last_heard = -NEVER
        self.ended: CloseReason | None = None
        self._table = table
        self._application = options.application
        self.evidence: Evidence | None = None
        self._supply = options.supply
        self._onetime_ephids: OneTimeEphids | None = None  # few connections need them
        self._sessions: dict[int, Session] = {}
        self._queue: list[Frame] = []
        self._next_frame_id = 0
        self._last_sent = -NEVER
        table.connections.add(self)

    @property
    def room(self) -> int:
        """Returns how many bytes of frames are known to fit in one packet."""
        return self.path.size - DATA_OVERHEAD

    @property
    def _onetime(self) -> OneTimeEphids:
        if self._onetime_ephids is None:
            self._onetime_ephids = OneTimeEphids(self._supply)
        return self._onetime_ephids

    @property
    def last_heard(self) -> float:
        return max([self._last_heard, *(it.heard_at for it in self._sessions.values())])

    def send(self, frame: Frame, now: Now) -> None:
        """Sends a frame, or queues it until there are keys. Delivery is not guaranteed."""
        if self.ended:
            self._table.drops.egress(Drop.NO_CONNECTION, "the connection has ended", 1)
            return
        self._skip_nonces(now)
        session = self.session
        if session is None or not self._may_send(session, frame, now):
            self._enqueue(frame)
            return
        size = FRAME_HEADER_SIZE + len(frame.body)
        self._probe_path(session, size > self.room, now)
        if not session.can_send(now):  # the probe took the last nonce
            self._enqueue(frame)
        elif size > self.room:
            frame_id, self._next_frame_id = self._next_frame_id, self._next_frame_id + 1
            for fragment in fragments.split(frame, frame_id & 0xFFFFFFFF):
                self.send(fragment, now)
        elif self._supply is not None and session.peer_tokens:
            self._send_once(session, frame, now)
        else:
            self._transmit(session.seal(frame.encode(), now.unix), now)
            self._renew_permit(session, now)

    def flush(self, now: Now) -> None:
        """Tries again to send the queued frames."""
        waiting, self._queue = self._queue, []
        for frame in waiting:
            self.send(frame, now)

    def close(self, now: Now, why: CloseReason = CloseReason.CLOSED) -> None:
        """Tells the peer, and ends the connection."""
        self._send_control([Frame(FrameType.CLOSE)], now)
        self.abandon(why, now)

    def abandon(self, why: CloseReason, now: Now) -> None:
        """Ends the connection without telling the peer."""
        if self.ended:
            return
        self.ended = why
        self._release()
        self._application.connection_ended(self, why, now)

    def discard_keys(self, now: Now) -> None:
        """Stops sending until the next handshake, because it is unknown which nonces were used."""
        for session in self._sessions.values():
            session.stop_sending()

    def receive(self, packet: Packet, index: int, now: Now) -> None:
        session = self._sessions.get(index)
        if session is None or packet.type != PacketType.DATA:
            raise ProtocolError("the packet does not fit the state of its session", Drop.NO_SESSION)
        frames = session.open(packet, now)
        self._keep_as_evidence(packet, session)
        self._accept_frames(session, frames, now)

    def receive_once(self, packet: Packet, session: Session, n: int, now: Now) -> None:
        """Handles a DATA_OT packet, whose token has given its session and its number `n`."""
        self._onetime.check_ephids(session, packet)
        self._accept_frames(session, session.open_numbered(packet, n, now), now)
        if offer := self._onetime.received_at(packet.destination.ephid, now):
            self._send_control(offer, now)

    def receive_error(self, error: Icmp, now: Now) -> bool:
        """Acts on an ICMP error, or returns False if we have sent nothing recently."""
        last_sent = max(self._last_sent, self.session.sent_at if self.session else -NEVER)
        if now.monotonic - last_sent > limits.ICMP_MAX_DELAY:
            return False
        if error.type is IcmpType.TOO_BIG:
            self.path.too_big(error.parameter, now.monotonic)
            self._revoke_permit()
        elif error.type is IcmpType.UNREACHABLE:
            self._on_unreachable(now)
        return True

    @property
    @abstractmethod
    def deadline(self) -> float:
        """Returns the monotonic time at which `run_timers` next has something to do."""

    @abstractmethod
    def run_timers(self, now: Now) -> None: ...

    @abstractmethod
    def _on_data(self, session: Session, now: Now) -> None:
        """Is called when the peer has sent authentic DATA in this session."""

    @abstractmethod
    def _is_steady(self) -> bool:
        """Returns whether the session is past its start, where each packet needs bookkeeping."""

    @abstractmethod
    def _on_unreachable(self, now: Now) -> None: ...

    @abstractmethod
    def _on_control(self, session: Session, frame: Frame, now: Now) -> None:
        """Is called with a PONG, a NEW_CERT, or a TOKEN_KEY once that key is installed."""

    def reschedule(self) -> None:
        if not self.ended:
            self._table.timers.add(self, self.deadline)

    def _keep_as_evidence(self, data: Packet, session: Session) -> None:
        """Keeps a DATA packet. Shutting off the used EphID of a DATA_OT would gain nothing."""
        self.evidence = data.encode(), session.local

    def _skip_nonces(self, now: Now) -> None:
        session = self.session
        if session and session.skip_nonces(now) and session.peer_tokens:
            # The peer expects only the tokens near the last DATA that it has had.
            self._send_control([Frame(FrameType.PING, 0, bytes(ID_SIZE))], now)

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        return session.can_send(now)

    def _enqueue(self, frame: Frame) -> None:
        if len(self._queue) < limits.MAX_QUEUED_FRAMES:
            self._queue.append(frame)
        else:
            self._table.drops.egress(Drop.QUEUE_FULL, "too many frames wait for keys or EphIDs", 1)

    def _probe_path(self, session: Session, is_too_long: bool, now: Now) -> None:
        if probe := self.path.probe(session.full_packets + is_too_long, now.monotonic):
            self._send_control([Frame(FrameType.PING, 0, probe.id)], now, padded_to=probe.size)
        session.full_packets = 0

    def _renew_permit(self, session: Session, now: Now) -> None:
        """Lets the fast path send by itself, until a timer or a probe needs to see a packet."""
        if not self._is_steady() or self._supply is not None:
            return
        session.permit_size = self.path.size
        session.permit_until = min(session.ends, self._next_check())
        if now.monotonic < self.path.probe_at:
            session.permit_until = min(session.permit_until, self.path.probe_at)
            session.permit_full_packets = limits.REJECT_AFTER_PACKETS
        else:
            session.permit_full_packets = self.path.packets_before_probe

    def _revoke_permit(self) -> None:
        """Makes the next packet come through `send`."""
        if self.session:
            self.session.permit_until = -NEVER

    def _next_check(self) -> float:
        """Returns the time from which `send` must see the next packet."""
        return NEVER

    def _send_in(self, session: Session) -> None:
        self._revoke_permit()
        old = self.session
        if old and (old.local.address, old.peer_address) != (
            session.local.address,
            session.peer_address,
        ):
            self.path.restart()  # or its size and its probes would join the old EphID to the new
        self.session = session
        if self.on_new_session:
            self.on_new_session(self)

    def _send_once(self, session: Session, frame: Frame, now: Now) -> None:
        if packet := self._onetime.packet(session, frame.encode(), now):
            self._transmit(packet, now)
        else:
            self._enqueue(frame)
            self._table.starved.add(self)

    def _send_control(self, frames: list[Frame], now: Now, padded_to: int = 0) -> None:
        """Sends control frames as plain DATA. They are dropped, not queued, if we cannot send."""
        self._skip_nonces(now)
        session = self.session
        if session and session.can_send(now) and not self.ended:
            padded = encode_frames(frames).ljust(padded_to - DATA_OVERHEAD, b"\0")
            self._transmit(session.seal(padded, now.unix), now)

    def _offer_tokens(self, session: Session, now: Now) -> None:
        key = Frame(FrameType.TOKEN_KEY, 0, self._table.onetime.open(self, session))
        self._table.fast_path.remove_session(session)  # each packet must move the token window
        self._send_control([*self._onetime.offer(now), key], now)

    def _transmit(self, packet: bytes, now: Now) -> None:
        self._last_sent = now.monotonic
        self._table.transmit(packet)

    def _accept_frames(self, session: Session, frames: list[Frame], now: Now) -> None:
        self.binding = self.binding or session.handshake_hash
        self._last_heard = now.monotonic
        self._table.onetime.advance(session)
        if session not in self._table.onetime.windows:
            self._table.fast_path.add_session(session)
        self._on_data(session, now)
        self._dispatch(session, frames, now)

    def _dispatch(self, session: Session, frames: list[Frame], now: Now) -> None:
        controls: dict[int, Frame] = {}  # one per type, or a packet could cause many replies
        for received in frames:
            frame: Frame | None = received
            if received.type == FrameType.FRAG:
                aid = session.peer_address.aid
                frame = self._table.reassembler.add(session, received, now.monotonic, aid)
            if frame and frame.type in _CONTROL_FRAMES:
                controls[frame.type] = frame
            elif frame and not self.ended:
                self._application.frame_received(self, frame, now)
        for control in controls.values():
            if not self.ended:
                self._handle_control(session, control, now)

    def _handle_control(self, session: Session, frame: Frame, now: Now) -> None:
        match frame.type:
            case FrameType.PING if len(frame.body) >= ID_SIZE:
                self._send_control([Frame(FrameType.PONG, 0, frame.body[:ID_SIZE])], now)
            case FrameType.PONG:
                self.path.answered(frame.body, now.monotonic)
                self._revoke_permit()
                self._on_control(session, frame, now)
            case FrameType.CLOSE:
                self.abandon(CloseReason.CLOSED_BY_PEER, now)
            case FrameType.EPHIDS:
                self._onetime.take_offer(frame)
            case FrameType.TOKEN_KEY if len(frame.body) == TOKEN_KEY_SIZE:
                session.peer_tokens = TokenKey(frame.body)
                self._on_control(session, frame, now)
            case FrameType.NEW_CERT:
                self._on_control(session, frame, now)

    def _add_session(self, session: Session, now: Now) -> None:
        """Adds a session, and drops the oldest one that we do not send in if there are too many."""
        self._drop_ended_sessions(now)
        if len(self._sessions) >= limits.MAX_SESSIONS_PER_CONNECTION:
            self._drop_session(
                next(old for old in self._sessions.values() if old is not self.session)
            )
        self._sessions[session.local_index] = session
        session.connection_id = self.id
        self._table.add_ends(session.local, session.peer_address, self)

    def _drop_ended_sessions(self, now: Now) -> None:
        for session in [old for old in self._sessions.values() if old.ends <= now.monotonic]:
            self._drop_session(session)

    def _drop_session(self, session: Session) -> None:
        del self._sessions[session.local_index]
        self._last_heard = max(self._last_heard, session.heard_at)
        self._table.fast_path.remove_session(session)
        session.close()
        self._table.onetime.close(session)
        self._table.release_index(session.local, session.local_index)
        self._table.remove_ends(session.local, session.peer_address, self)

    def _release(self) -> None:
        for session in list(self._sessions.values()):
            self._drop_session(session)
        self._table.drops.egress(Drop.NO_CONNECTION, "the connection has ended", len(self._queue))
        self._queue.clear()
        self._table.connections.remove(self)
        self._table.starved.discard(self)
        self._table.timers.remove(self)
