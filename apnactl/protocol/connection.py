"""A connection is a run of sessions with one peer. Flows belong to it, and so outlive keys."""

import itertools
import secrets
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

from apnactl.errors import ProtocolError
from apnactl.protocol import fragments, limits
from apnactl.protocol.clock import Now
from apnactl.protocol.descriptor import Descriptors
from apnactl.protocol.frames import FRAME_HEADER_SIZE, ID_SIZE, Frame, FrameType
from apnactl.protocol.identity import Identity
from apnactl.protocol.packet import Address, Packet, PacketType
from apnactl.protocol.schedule import Schedule, Wake
from apnactl.protocol.session import DATA_OVERHEAD, Session


class Ending(StrEnum):
    CLOSED = "closed"
    CLOSED_BY_PEER = "closed by the peer"
    NO_ANSWER = "the peer does not answer"
    FORGOTTEN = "the peer no longer knows the connection"
    SHUT_OFF = "shut off"


class Application(Protocol):
    def frame_received(self, connection: "Connection", frame: Frame, now: Now) -> None: ...

    def connection_ended(self, connection: "Connection", why: Ending, now: Now) -> None: ...


class Switchboard:
    """What the connections of one endpoint share."""

    def __init__(
        self, transmit: Callable[[bytes], None], descriptors: Descriptors, wake: Wake
    ) -> None:
        self.transmit = transmit
        self.descriptors = descriptors
        self.timers: Schedule[Connection] = Schedule(wake)
        self.reassembler = fragments.Reassembler()
        self.connections: set[Connection] = set()
        self.by_token: dict[bytes, Connection] = {}
        self.incoming: Counter[Address | int] = Counter()  # by first caller, and by its AID
        # An index means something only at its own EphID. If it were honoured at any of ours,
        # a peer could test whether two EphIDs belong to one host.
        self.by_index: dict[tuple[bytes, int], Connection] = {}

    def claim_index(self, local: Identity, connection: "Connection") -> int:
        while (key := (local.address.ephid, secrets.randbits(32))) in self.by_index:
            pass
        self.by_index[key] = connection
        return key[1]

    def release_index(self, local: Identity, index: int) -> None:
        del self.by_index[local.address.ephid, index]


class Connection(ABC):
    def __init__(self, board: Switchboard, application: Application, max_packet: int) -> None:
        self.max_packet = max_packet
        self.session: Session | None = None  # the one that we send in
        self.last_received: tuple[Packet, Identity] | None = None  # evidence for a shutoff
        self.ended: Ending | None = None
        self._board = board
        self._application = application
        self._sessions: dict[int, Session] = {}
        self._queue: deque[Frame] = deque()
        self._frame_ids = itertools.count()
        board.connections.add(self)

    @property
    def max_frame_body(self) -> int:
        """The longest that goes in one packet."""
        return self.max_packet - DATA_OVERHEAD - FRAME_HEADER_SIZE

    def send(self, frame: Frame, now: Now) -> None:
        """Like a network, a connection may lose the frame."""
        if self.ended:
            return
        if self.session is None or not self.session.can_send(now):
            if len(self._queue) < limits.MAX_QUEUED_FRAMES:
                self._queue.append(frame)
        elif len(frame.body) <= self.max_frame_body:
            self._transmit(self.session, self.session.seal(frame.encode()), now)
        else:
            for piece in fragments.split(frame, next(self._frame_ids) & 0xFFFFFFFF):
                self.send(piece, now)

    def close(self, now: Now, why: Ending = Ending.CLOSED) -> None:
        self.send(Frame(FrameType.CLOSE), now)
        self.abandon(why, now)

    def abandon(self, why: Ending, now: Now) -> None:
        """Ends the connection without telling the peer."""
        if self.ended:
            return
        self.ended = why
        self._release()
        self._application.connection_ended(self, why, now)

    def receive(self, packet: Packet, index: int, now: Now) -> None:
        session = self._sessions.get(index)
        if session is None or packet.type != PacketType.DATA:
            raise ProtocolError("the packet does not fit the state of its session")
        frames = session.open(packet, now)
        self.last_received = (packet, session.local)
        self._heard(session, now)
        ping = None  # only the last is answered, or one packet could cause hundreds
        for received in frames:
            frame = self._whole(session, received, now)
            if frame is None or frame.type == FrameType.PONG:
                continue
            if frame.type == FrameType.PING:
                ping = frame
            elif frame.type == FrameType.CLOSE:
                self.abandon(Ending.CLOSED_BY_PEER, now)
            elif not self.ended:
                self._application.frame_received(self, frame, now)
        if ping and len(ping.body) >= ID_SIZE:
            self.send(Frame(FrameType.PONG, 0, ping.body[:ID_SIZE]), now)

    @property
    @abstractmethod
    def deadline(self) -> float:
        """When `run_timers` next has something to do."""

    @abstractmethod
    def run_timers(self, now: Now) -> None: ...

    @abstractmethod
    def _heard(self, session: Session, now: Now) -> None:
        """The peer has sent authentic DATA in this session."""

    def reschedule(self) -> None:
        if not self.ended:
            self._board.timers.add(self, self.deadline)

    def _transmit(self, session: Session, payload: bytes, now: Now) -> None:
        self._board.transmit(session.packet(payload, now))

    def _whole(self, session: Session, frame: Frame, now: Now) -> Frame | None:
        if frame.type == FrameType.FRAG:
            return self._board.reassembler.add(session, frame, now.monotonic)
        return frame

    def _keep(self, session: Session, now: Now) -> None:
        """Earlier sessions stay open for packets on their way, as far as there is room."""
        self._drop_ended_sessions(now)
        if len(self._sessions) >= limits.MAX_SESSIONS_PER_CONNECTION:
            self._drop(next(old for old in self._sessions.values() if old is not self.session))
        self._sessions[session.local_index] = session

    def _switch_to(self, session: Session, now: Now) -> None:
        self.session = session
        waiting, self._queue = self._queue, deque()
        for frame in waiting:
            self.send(frame, now)

    def _drop_ended_sessions(self, now: Now) -> None:
        for session in [old for old in self._sessions.values() if old.ends <= now.monotonic]:
            self._drop(session)

    def _drop(self, session: Session) -> None:
        del self._sessions[session.local_index]
        self._board.release_index(session.local, session.local_index)

    def _release(self) -> None:
        for session in list(self._sessions.values()):
            self._drop(session)
        self._queue.clear()
        self._board.connections.remove(self)
        self._board.timers.remove(self)
