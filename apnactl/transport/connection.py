"""What both sides of a connection do: send and receive frames over a series of sessions.

Flows belong to the connection, so they outlive its keys. `session` is the one that we send in, and
earlier sessions stay open for packets that are still in flight. A connection is in one of three
states:

- Connecting, while `session` is None or cannot send. Frames wait in a bounded queue.
- Established. `send` encrypts at once, and fragments what exceeds the path MTU.
- Ended, once `ended` holds the reason. Nothing is sent, and the table has forgotten it.

Control frames, such as PING and CLOSE, are handled here, and all others go to the application. The
subclasses `Initiator` and `Responder` add the handshakes and the timers.
"""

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
        """Returns the size of the largest frame body that is expected to fit in one packet."""
        return self.path.limit - _OVERHEAD

    @property
    def steady_session(self) -> Session | None:
        """Returns the sending session if the fast path may use it without calling `send`."""
        is_plain = self._is_steady() and self._onetime.supply is None and not self.ended
        return self.session if is_plain else None

    def send(self, frame: Frame, now: Now) -> None:
        """Sends a frame, or queues it until there are keys. Delivery is not guaranteed."""
        if self.ended:
            return
        self._skip_nonces(now)
        if frame.gso_size:
            self._send_batch(gso.split(frame.body, frame.gso_size), now)
            return
        session = self.session
        if session is None or not self._may_send(session, frame, now):
            self._enqueue(frame)
            return
        size = _OVERHEAD + len(frame.body)
        if not self._fits_path(size, now):
            for fragment in fragments.split(frame, next(self._frame_ids) & 0xFFFFFFFF):
                self.send(fragment, now)
        elif self._onetime.supply is not None and session.peer_tokens:
            self._send_once(session, frame, now)
        else:
            self._transmit(session.seal_batch([frame.encode()], now), now)

    def flush(self, now: Now) -> None:
        """Tries again to send the queued frames."""
        waiting, self._queue = self._queue, deque()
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
            raise ProtocolError("the packet does not fit the state of its session")
        frames = session.open(packet, now)
        # Only DATA is kept as evidence, since shutting off a used one-time EphID gains nothing.
        self.last_received = (packet, session.local.credential)
        self._accept_frames(session, frames, now)

    def receive_batch(self, first: Packet, batch: Batch, index: int, now: Now) -> int:
        """Returns how many packets were accepted.

        After a ProtocolError nothing has changed, and the caller can pass each packet to `receive`.
        """
        session = self._sessions.get(index)
        if session is None:
            raise ProtocolError("the packets do not fit the state of their session")
        opened = session.open_batch(first, batch, now)
        refused = 0
        self.last_received = (first, session.local.credential)
        for frames, gso_size in gso.coalesce(opened):
            try:
                self._accept_frames(session, decode_frames(frames, gso_size), now)
            except ProtocolError:  # the other flows of the batch must not suffer
                body = frames[FRAME_HEADER_SIZE:]
                refused += len(gso.split(body, gso_size)) if gso_size else 1
        return len(batch) - refused

    def receive_once(self, packet: Packet, session: Session, n: int, now: Now) -> None:
        """Handles a DATA_OT packet, whose token has given its session and its number `n`."""
        self._onetime.check_ephids(session, packet)
        self._accept_frames(session, session.open_once(packet, n, now), now)
        if offer := self._onetime.received_at(packet.destination.ephid):
            self._send_control(offer, now)

    def receive_error(self, error: Icmp, now: Now) -> bool:
        """Acts on an ICMP error, or returns False if it quotes no recent packet of ours."""
        if now.monotonic - self._last_sent > limits.ICMP_MAX_DELAY or not self._has_addresses(
            *error.quoted
        ):
            return False
        if error.type is IcmpType.TOO_BIG:
            self.path.too_big(error.parameter, now.monotonic)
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

    def _skip_nonces(self, now: Now) -> None:
        session = self.session
        if session and session.skip_nonces(now) and session.peer_tokens:
            # The peer expects only the tokens near the last DATA that it has had.
            self._send_control([Frame(FrameType.PING, 0, bytes(ID_SIZE))], now)

    def _may_send(self, session: Session, frame: Frame, now: Now) -> bool:
        return session.can_send(now)

    def _has_addresses(self, source: Address, destination: Address) -> bool:
        ends = ((it.local.address, it.peer.address) for it in self._sessions.values())
        return (source, destination) in ends

    def _enqueue(self, frame: Frame) -> None:
        if len(self._queue) < limits.MAX_QUEUED_FRAMES:
            self._queue.append(frame)

    def _fits_path(self, size: int, now: Now) -> bool:
        """Returns whether a packet of this size fits the path.

        A large packet also triggers a probe of the path MTU, if one is due.
        """
        if size > limits.MIN_PATH_PACKET and (probe := self.path.probe(now.monotonic)):
            self._send_control([Frame(FrameType.PING, 0, probe.id)], now, padded_to=probe.size)
        return size <= self.path.size

    def _send_batch(self, frames: list[bytes], now: Now) -> None:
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
            self._enqueue(frame)
            self._table.starved.add(self)

    def _send_control(self, frames: list[Frame], now: Now, padded_to: int = 0) -> None:
        """Sends control frames as plain DATA. They are dropped, not queued, if we cannot send."""
        self._skip_nonces(now)
        session = self.session
        if session and session.can_send(now) and not self.ended:
            padded = encode_frames(frames).ljust(padded_to - DATA_OVERHEAD, b"\0")
            self._transmit(session.seal_batch([padded], now), now)

    def _offer_tokens(self, session: Session, now: Now) -> None:
        key = Frame(FrameType.TOKEN_KEY, 0, self._table.onetime.open(self, session))
        self._send_control([*self._onetime.offer(), key], now)

    def _transmit(self, batch: Batch, now: Now) -> None:
        self._last_sent = now.monotonic
        self._table.transmit_batch(batch)

    def _accept_frames(self, session: Session, frames: list[Frame], now: Now) -> None:
        self.binding = self.binding or session.handshake_hash
        self.last_heard = now.monotonic
        self._table.onetime.advance(session)
        self._on_data(session, now)
        self._dispatch(session, frames, now)

    def _dispatch(self, session: Session, frames: list[Frame], now: Now) -> None:
        controls: dict[int, Frame] = {}  # one per type, or a packet could cause many replies
        for received in frames:
            frame: Frame | None = received
            if received.type == FrameType.FRAG:
                aid = session.peer.address.aid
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

    def _drop_ended_sessions(self, now: Now) -> None:
        for session in [old for old in self._sessions.values() if old.ends <= now.monotonic]:
            self._drop_session(session)

    def _drop_session(self, session: Session) -> None:
        del self._sessions[session.local_index]
        self._table.onetime.close(session)
        self._table.release_index(session.local, session.local_index)

    def _release(self) -> None:
        for session in list(self._sessions.values()):
            self._drop_session(session)
        self._queue.clear()
        self._table.connections.remove(self)
        self._table.starved.discard(self)
        self._table.timers.remove(self)
