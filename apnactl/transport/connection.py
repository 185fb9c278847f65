"""A connection is a run of sessions with one peer. Flows belong to it, and so outlive keys."""

import itertools
from abc import ABC, abstractmethod
from collections import deque
from enum import StrEnum
from typing import NamedTuple, Protocol

from apnactl.base import limits
from apnactl.base.clock import NEVER, Now
from apnactl.errors import ProtocolError
from apnactl.transport import fragments
from apnactl.transport.batches import Batch
from apnactl.transport.connection_table import ConnectionTable
from apnactl.transport.identity import Credential
from apnactl.transport.onetime import EphidSupply, OneTimeEphids
from apnactl.transport.path_mtu import PathMtu
from apnactl.transport.session import DATA_OVERHEAD, Session
from apnactl.transport.tokens import TOKEN_KEY_SIZE, TokenKey
from apnactl.wire import gso
from apnactl.wire.frames import (
    FRAME_HEADER_SIZE,
    ID_SIZE,
    Frame,
    FrameType,
    decode_frames,
    encode_frames,
)
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address, Packet, PacketType

_OVERHEAD = DATA_OVERHEAD + FRAME_HEADER_SIZE
_SIGNALS = {
    FrameType.PING, FrameType.PONG, FrameType.CLOSE,
    FrameType.EPHIDS, FrameType.TOKEN_KEY, FrameType.NEW_CERT,
}  # fmt: skip


class CloseReason(StrEnum):
    CLOSED = "closed"
    CLOSED_BY_PEER = "closed by the peer"
    NO_ANSWER = "the peer does not answer"
    UNREACHABLE = "the peer is unreachable"
    FORGOTTEN = "the peer no longer knows the connection"
    REVOKED = "its EphID was revoked at this host's request"
    SHUT_OFF = "shut off"


class Application(Protocol):
    def frame_received(self, connection: "Connection", frame: Frame, now: Now) -> None: ...

    def connection_ended(self, connection: "Connection", why: CloseReason, now: Now) -> None: ...


class ConnectionOptions(NamedTuple):
    """What a connection is made with."""

    application: Application
    max_packet: int
    supply: EphidSupply | None = None  # of an EphID for each packet


class Connection(ABC):
    def __init__(self, table: ConnectionTable["Connection"], options: ConnectionOptions) -> None:
        self.path = PathMtu(options.max_packet)
        self.session: Session | None = None  # the one that we send in
        self.binding: bytes | None = None  # the hash of the first handshake that was confirmed
        self.last_received: tuple[Packet, Credential] | None = None  # evidence for a shutoff
        self.last_heard = -NEVER
        self.ended: CloseReason | None = None
        self._table = table
        self._application = options.application
        self._onetime = OneTimeEphids(options.supply)
        self._sessions: dict[int, Session] = {}
        self._queue: deque[Frame] = deque()
        self._frame_ids = itertools.count()
        self._last_sent = -NEVER
        table.connections.add(self)

    @property
    def max_frame_body(self) -> int:
        """The longest that is expected to go in one packet."""
        return self.path.limit - _OVERHEAD

    @property
    def steady_session(self) -> Session | None:
        """The one that we send in, if its packets need no care of their own."""
        is_plain = self._is_steady() and self._onetime.supply is None and not self.ended
        return self.session if is_plain else None

    def send(self, frame: Frame, now: Now) -> None:
        """Like a network, a connection may lose the frame."""
        if self.ended:
            return
        self._skip_nonces(now)
        if frame.gso_size:
            self._send_run(gso.cut(frame.body, frame.gso_size), now)
            return
        session = self.session
        if session is None or not self._may_send(session, frame, now):
            self._hold(frame)
            return
        size = _OVERHEAD + len(frame.body)
        if not self._fits_path(size, now):
            for piece in fragments.split(frame, next(self._frame_ids) & 0xFFFFFFFF):
                self.send(piece, now)
        elif self._onetime.supply is not None and session.peer_tokens:
            self._send_once(session, frame, now)
        else:
            self._transmit(session.seal_batch([frame.encode()], now), now)

    def flush(self, now: Now) -> None:
        waiting, self._queue = self._queue, deque()
        for frame in waiting:
            self.send(frame, now)

    def close(self, now: Now, why: CloseReason = CloseReason.CLOSED) -> None:
        self._signal([Frame(FrameType.CLOSE)], now)
        self.abandon(why, now)

    def abandon(self, why: CloseReason, now: Now) -> None:
        """Ends the connection without telling the peer."""
        if self.ended:
            return
        self.ended = why
        self._release()
        self._application.connection_ended(self, why, now)

    def discard_keys(self, now: Now) -> None:
        """Nothing more is sent until the next handshake, as nobody knows which nonces are spent."""
        for session in self._sessions.values():
            session.stop_sending()

    def receive(self, packet: Packet, index: int, now: Now) -> None:
        session = self._sessions.get(index)
        if session is None or packet.type != PacketType.DATA:
            raise ProtocolError("the packet does not fit the state of its session")
        frames = session.open(packet, now)
        # Not DATA_OT, since nothing is gained by shutting off an EphID that is spent.
        self.last_received = (packet, session.local.credential)
        self._take(session, frames, now)

    def receive_batch(self, first: Packet, run: Batch, index: int, now: Now) -> int:
        """Returns how many packets were taken. After a ProtocolError, each can be tried alone."""
        session = self._sessions.get(index)
        if session is None:
            raise ProtocolError("the packets do not fit the state of their session")
        opened, refused = session.open_batch(first, run, now), 0
        self.last_received = (first, session.local.credential)
        for frames, gso_size in gso.join(opened):
            try:
                self._take(session, decode_frames(frames, gso_size), now)
            except ProtocolError:  # the other flows of the run must not suffer
                body = frames[FRAME_HEADER_SIZE:]
                refused += len(gso.cut(body, gso_size)) if gso_size else 1
        return len(run) - refused

    def receive_once(self, packet: Packet, session: Session, n: int, now: Now) -> None:
        self._onetime.check_ephids(session, packet)
        self._take(session, session.open_once(packet, n, now), now)
        if offer := self._onetime.received_at(packet.destination.ephid):
            self._signal(offer, now)

    def receive_error(self, error: Icmp, now: Now) -> bool:
        """False unless it quotes what this connection has lately sent. Even then it is a hint."""
        if now.monotonic - self._last_sent > limits.ICMP_MAX_DELAY or not self._uses(*error.quoted):
            return False
        if error.type is IcmpType.TOO_BIG:
            self.path.too_big(error.parameter, now.monotonic)
        elif error.type is IcmpType.UNREACHABLE:
            self._unreachable(now)
        return True

    @property
    @abstractmethod
    def deadline(self) -> float:
        """When `run_timers` next has something to do."""

    @abstractmethod
    def run_timers(self, now: Now) -> None: ...

    @abstractmethod
    def _heard(self, session: Session, now: Now) -> None:
        """The peer has sent authentic DATA in this session."""

    @abstractmethod
    def _is_steady(self) -> bool:
        """Whether the session has left the start, at which each packet is counted or kept."""

    @abstractmethod
    def _unreachable(self, now: Now) -> None: ...

    @abstractmethod
    def _take_signal(self, session: Session, frame: Frame, now: Now) -> None:
        """A PONG, a TOKEN_KEY once it is installed, or a NEW_CERT."""

    def reschedule(self) -> None:
        if not self.ended:
            self._table.timers.add(self, self.deadline)

    def _skip_nonces(self, now: Now) -> None:
        session = self.session
        if session and session.skip_nonces(now) and session.peer_tokens:
            # The peer expects only the tokens near the last DATA that it has had.
            self._signal([Frame(FrameType.PING, 0, bytes(ID_SIZE))], now)

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        return session.can_send(now)

    def _uses(self, source: Address, destination: Address) -> bool:
        ends = ((it.local.address, it.peer.address) for it in self._sessions.values())
        return (source, destination) in ends

    def _hold(self, frame: Frame) -> None:
        if len(self._queue) < limits.MAX_QUEUED_FRAMES:
            self._queue.append(frame)

    def _fits_path(self, size: int, now: Now) -> bool:
        """A large packet is also the occasion to probe."""
        if size > limits.MIN_PATH_PACKET and (probe := self.path.probe(now.monotonic)):
            self._signal([Frame(FrameType.PING, 0, probe.id)], now, padded_to=probe.size)
        return size <= self.path.size

    def _send_run(self, frames: list[bytes], now: Now) -> None:
        session = self.steady_session
        if (
            session
            and session.can_send(now, len(frames))
            and self._fits_path(DATA_OVERHEAD + len(frames[0]), now)
        ):
            self._transmit(session.seal_batch(frames, now), now)
        else:
            for frame in decode_frames(b"".join(frames)):
                self.send(frame, now)

    def _send_once(self, session: Session, frame: Frame, now: Now) -> None:
        if packet := self._onetime.packet(session, frame.encode(), now):
            self._transmit([packet], now)
        else:
            self._hold(frame)
            self._table.starved.add(self)

    def _signal(self, frames: list[Frame], now: Now, padded_to: int = 0) -> None:
        """Frames about the connection itself, which go as plain DATA or not at all."""
        self._skip_nonces(now)
        session = self.session
        if session and session.can_send(now) and not self.ended:
            padded = encode_frames(frames).ljust(padded_to - DATA_OVERHEAD, b"\0")
            self._transmit(session.seal_batch([padded], now), now)

    def _offer_tokens(self, session: Session, now: Now) -> None:
        key = Frame(FrameType.TOKEN_KEY, 0, self._table.onetime.open(self, session))
        self._signal([*self._onetime.offer(), key], now)

    def _transmit(self, run: Batch, now: Now) -> None:
        self._last_sent = now.monotonic
        self._table.transmit_batch(run)

    def _take(self, session: Session, frames: list[Frame], now: Now) -> None:
        self.binding = self.binding or session.handshake_hash
        self.last_heard = now.monotonic
        self._table.onetime.advance(session)
        self._heard(session, now)
        self._dispatch(session, frames, now)

    def _dispatch(self, session: Session, frames: list[Frame], now: Now) -> None:
        signals: dict[int, Frame] = {}  # one of each, or one packet could cause hundreds
        for received in frames:
            frame: Frame | None = received
            if received.type == FrameType.FRAG:
                aid = session.peer.address.aid
                frame = self._table.reassembler.add(session, received, now.monotonic, aid)
            if frame and frame.type in _SIGNALS:
                signals[frame.type] = frame
            elif frame and not self.ended:
                self._application.frame_received(self, frame, now)
        for signal in signals.values():
            if not self.ended:
                self._obey(session, signal, now)

    def _obey(self, session: Session, frame: Frame, now: Now) -> None:
        match frame.type:
            case FrameType.PING if len(frame.body) >= ID_SIZE:
                self._signal([Frame(FrameType.PONG, 0, frame.body[:ID_SIZE])], now)
            case FrameType.PONG:
                self.path.answered(frame.body, now.monotonic)
                self._take_signal(session, frame, now)
            case FrameType.CLOSE:
                self.abandon(CloseReason.CLOSED_BY_PEER, now)
            case FrameType.EPHIDS:
                self._onetime.take_offer(frame)
            case FrameType.TOKEN_KEY if len(frame.body) == TOKEN_KEY_SIZE:
                session.peer_tokens = TokenKey(frame.body)
                self._take_signal(session, frame, now)
            case FrameType.NEW_CERT:
                self._take_signal(session, frame, now)

    def _keep(self, session: Session, now: Now) -> None:
        """Earlier sessions stay open for packets on their way, as far as there is room."""
        self._drop_ended_sessions(now)
        if len(self._sessions) >= limits.MAX_SESSIONS_PER_CONNECTION:
            self._drop(next(old for old in self._sessions.values() if old is not self.session))
        self._sessions[session.local_index] = session

    def _drop_ended_sessions(self, now: Now) -> None:
        for session in [old for old in self._sessions.values() if old.ends <= now.monotonic]:
            self._drop(session)

    def _drop(self, session: Session) -> None:
        del self._sessions[session.local_index]
        self._table.onetime.close(session)
        self._table.release_index(session.local, session.local_index)

    def _release(self) -> None:
        for session in list(self._sessions.values()):
            self._drop(session)
        self._queue.clear()
        self._table.connections.remove(self)
        self._table.starved.discard(self)
        self._table.timers.remove(self)
