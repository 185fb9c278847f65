"""The flow table, which maps each local socket to its connection and its ports on the wire."""

import secrets
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple, Protocol

from apnactl.base.clock import NEVER
from apnactl.base.limits import MAX_QUEUED_FRAMES
from apnactl.dataplane import drops, ip
from apnactl.dataplane.flow_entry import FlowEntry
from apnactl.dataplane.segments import ports_of, with_ports
from apnactl.dataplane.tcp import ACK, FIN, MAX_HEADER_SIZE, RST, SYN
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.connection import Connection
from apnactl.transport.responder import Responder
from apnactl.wire.frames import FRAME_HEADER_SIZE, Frame, FrameType
from apnactl.wire.ipv4 import ICMP, TCP, UDP, Datagram
from apnactl.wire.ipv6 import is_v6

PROTOCOL_NAMES = {ICMP: "icmp", TCP: "tcp", UDP: "udp"}


class State(StrEnum):
    OPENING = "opening"
    OPEN = "open"
    CLOSED = "closed"
    SHUT_OFF = "shut_off"


# Seconds without a packet. A closed flow lingers for retransmissions, and to be shut off.
_TCP_TIMEOUTS = {State.OPENING: 60, State.OPEN: 86400, State.CLOSED: 30, State.SHUT_OFF: 30}
_DATAGRAM_TIMEOUT = 120
_QUERY_TIMEOUT = 10  # DNS and echoes


class FiveTuple(NamedTuple):
    """A flow as the local program sees it."""

    protocol: int
    address: int
    port: int
    peer_address: int
    peer_port: int


class Flow:
    def __init__(self, ends: FiveTuple, *, outgoing: bool, monotonic: float) -> None:
        self.id = secrets.token_hex(6)
        self.serial = 0  # of an incoming flow in the caller log
        self.ends = ends
        self.outgoing = outgoing
        self._state = State.OPENING if ends.protocol == TCP else State.OPEN
        self.connection: Connection | None = None  # None while an outgoing one is being made
        self.waiting: list[Datagram] = []  # for that connection
        self._last_sent = b""
        self._last_active = monotonic
        self.program: str | None = None
        # The frames that an incoming flow has delivered by IPv4, in case it must retry by IPv6.
        self.unanswered: list[Frame] | None = None
        self.wire_port = 0
        self.entry: FlowEntry | None = None  # for TCP and UDP, once there is a connection
        self.is_forwarded = False  # whether the forwarder has that entry
        self.may_have_socket = True  # a kernel ignores a peer's reset that is out of its window
        self._fins = 0  # a bit for each direction that has had one

    @property
    def state(self) -> State:
        """An opening flow is open once the forwarder has moved a packet, which must be an ACK."""
        if self._state is State.OPENING and self.entry and self.entry.last_active > -NEVER:
            self._state = State.OPEN
        return self._state

    @property
    def last_active(self) -> float:
        return max(self._last_active, self.entry.last_active) if self.entry else self._last_active

    @property
    def last_sent(self) -> bytes:
        """Returns the start of the program's latest segment, which a reset would answer."""
        return (self.entry and self.entry.last_sent) or self._last_sent

    @property
    def expires(self) -> float:
        if self.ends.protocol == TCP:
            return self.last_active + _TCP_TIMEOUTS[self.state]
        is_query = self.ends.protocol == ICMP or (self.outgoing and self.ends.peer_port == 53)
        return self.last_active + (_QUERY_TIMEOUT if is_query else _DATAGRAM_TIMEOUT)

    @property
    def wire_key(self) -> tuple[int, int, int]:
        return self.ends.protocol, self.wire_port, self.ends.peer_port

    def attach(self, connection: Connection, wire_port: int) -> None:
        self.connection, self.wire_port = connection, wire_port
        protocol, address, port, peer_address, peer_port = self.ends
        if protocol != ICMP:
            size = 16 if is_v6(address) else 4
            addresses = address.to_bytes(size) + peer_address.to_bytes(size)
            ports = port, wire_port, peer_port
            self.entry = FlowEntry(protocol, addresses, ports, connection.id, secrets.randbits(32))

    def hold(self, datagram: Datagram) -> None:
        """Keeps a datagram until the flow has its connection, if there is room."""
        if len(self.waiting) < MAX_QUEUED_FRAMES:
            self.waiting.append(datagram)
        else:
            drops.EGRESS.note(Drop.QUEUE_FULL, "too many packets wait for their connection")

    def note_sent(self, segment: bytes) -> None:
        self._last_sent = b"" if self.entry else segment[:MAX_HEADER_SIZE]
        self.unanswered = None

    def to_frames(self, datagram: Datagram, room: int) -> list[Frame]:
        """Translates a program's datagram for the wire."""
        segment = datagram.payload
        if self.entry is None:
            echo = with_ports(ICMP, segment, self.wire_port, ports_of(ICMP, segment)[1])
            return [Frame(FrameType.IP, ICMP, echo)]
        frames = self.entry.to_frames(segment, bool(datagram.gso_size), room)
        if not frames:
            drops.EGRESS.note(Drop.BAD_CHECKSUM, "the segment has a wrong checksum")
        return [Frame(FrameType.IP, datagram.protocol, it[FRAME_HEADER_SIZE:]) for it in frames]

    def to_packet(self, segment: bytes) -> tuple[bytes, int]:
        """Translates a segment from the wire into an IP packet, and also returns its GSO size."""
        _, address, port, peer_address, _ = self.ends
        if self.entry is None:
            echo = with_ports(ICMP, segment, ports_of(ICMP, segment)[0], port)
            return ip.packet(peer_address, address, ICMP, echo), 0
        if (translated := self.entry.to_packet(segment)) is None:
            raise ProtocolError(
                "the segment has a wrong checksum, or does not fit in an IP packet",
                Drop.BAD_CHECKSUM,
            )
        return translated

    def shut_off(self) -> None:
        self._state = State.SHUT_OFF

    def observe(self, flags: int, monotonic: float, *, from_program: bool) -> bool:
        """Tracks the TCP state by a segment's flags, and returns whether they leave it closed."""
        self._last_active = monotonic
        if flags & FIN:
            self._fins |= 1 << from_program
        if flags & RST or self._fins == 0b11:
            self._state = State.CLOSED
            self.may_have_socket &= bool(flags & RST) and not from_program
            return True
        if flags & (SYN | ACK) == ACK and self._state is State.OPENING:
            self._state = State.OPEN
        return False


class IncomingObserver(Protocol):
    """Follows the incoming flows and their connections."""

    def flow_added(self, flow: Flow) -> None: ...

    def flow_removed(self, flow: Flow) -> None: ...

    def session_changed(self, connection: Connection) -> None: ...


class FlowTable:
    def __init__(self) -> None:
        self.observer: IncomingObserver | None = None
        self._by_ends: dict[FiveTuple, Flow] = {}
        self._by_connection: dict[Connection, dict[tuple[int, int, int], Flow]] = {}
        self._on_new_session = self._use_new_session  # one bound method serves all connections

    def __len__(self) -> int:
        return len(self._by_ends)

    def __iter__(self) -> Iterator[Flow]:
        return iter(list(self._by_ends.values()))

    def __contains__(self, flow: Flow) -> bool:
        return self._by_ends.get(flow.ends) is flow

    def local(self, ends: FiveTuple) -> Flow | None:
        return self._by_ends.get(ends)

    def on(self, connection: Connection) -> dict[tuple[int, int, int], Flow]:
        """Returns a connection's flows, by protocol, our port on the wire and the peer's port."""
        return self._by_connection.get(connection, {})

    def add(self, flow: Flow) -> None:
        self._by_ends[flow.ends] = flow
        if self.observer and not flow.outgoing:
            self.observer.flow_added(flow)

    def attach(self, flow: Flow, connection: Connection, wire_port: int) -> None:
        flow.attach(connection, wire_port)
        self._by_connection.setdefault(connection, {})[flow.wire_key] = flow
        connection.on_new_session = self._on_new_session

    def remove(self, flow: Flow) -> None:
        del self._by_ends[flow.ends]
        if self.observer and not flow.outgoing:
            self.observer.flow_removed(flow)
        drops.EGRESS.note(Drop.NO_CONNECTION, "the flow got no connection", len(flow.waiting))
        if flow.connection:
            siblings = self._by_connection[flow.connection]
            del siblings[flow.wire_key]
            if not siblings:
                del self._by_connection[flow.connection]

    def _use_new_session(self, connection: Connection) -> None:
        """Moves a connection's flows on, or an idle one would keep an old session in memory."""
        for flow in self.on(connection).values():
            if flow.entry and connection.session:
                flow.entry.use_session(connection.session)
        if self.observer and isinstance(connection, Responder):
            self.observer.session_changed(connection)
