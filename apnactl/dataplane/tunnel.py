"""The control plane of flows, which opens, tracks and ends them. It does no I/O itself.

It sees only the packets that the forwarder leaves. It passes those through the same flow entries
and sessions, and hands a flow to the forwarder as soon as the flow has a connection.
"""

import secrets
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple, Protocol

from apnactl.base.clock import Now
from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.dataplane import drops, ip
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.callers import CallerAddresses
from apnactl.dataplane.flow_limits import FlowLimits, caller_of
from apnactl.dataplane.flow_table import FiveTuple, Flow, FlowTable, State
from apnactl.dataplane.forwarder import Forwarder
from apnactl.dataplane.inner_icmp import InnerError, is_error
from apnactl.dataplane.reassembly import IpReassembler
from apnactl.dataplane.reject import refusal
from apnactl.dataplane.segments import Header, read_header
from apnactl.dataplane.tcp import ACK, RST, SYN
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.responder import Responder
from apnactl.transport.timers import TimerHeap, Wake
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import ICMP, MAX_PAYLOAD, TCP, UDP, Datagram
from apnactl.wire.ipv6 import is_v6

MTU = 1380  # 1492 bytes on the wire at most, which fits PPPoE

_WIRE_PORTS = range(1024, 65536)
_KEPT_FOR_IPV6 = 2048  # bytes of a flow's first segments
_MAX_OVERSIZED = 256  # flows that may each keep one segment beyond that limit
_REFUSALS_PER_CALLER = (100, 200)  # the rate per second, and the burst


class Meter(Protocol):
    def count_flow(self, flow: Flow, now: Now) -> None:
        """Sees each new incoming flow."""

    def count(self, flow: Flow, size: int, now: Now) -> None:
        """Sees a received segment, and gives the flow's entry credit for those that follow."""


class Write(Protocol):
    def __call__(self, packet: bytes, gso_size: int = 0, /) -> None: ...


class Target(NamedTuple):
    """Where an incoming flow goes."""

    address: int | None  # None for this machine, by whichever IP version its program takes
    port: int


class FlowHandler(Protocol):
    """What the tunnel asks of the agent around it."""

    def dial(self, flow: Flow, now: Now) -> None:
        """Finds a new outgoing flow a connection, and then calls `connected` or `end`."""

    def target(self, connection: Responder, protocol: int, port: int) -> Target | None: ...

    def report(self, flow: Flow, why: str) -> None:
        """Records why a flow was ended while its program was still using it."""


class Tunnel:
    def __init__(
        self,
        addresses: AddressPlan,
        write: Write,
        handler: FlowHandler,
        wake: Wake,
        max_flows: int = 16384,
        forwarder: Forwarder | None = None,  # without one, every packet comes here
    ) -> None:
        self.flows = FlowTable()
        self._forwarder = forwarder
        self.meter: Meter | None = None
        self._addresses = addresses
        self._write = write
        self._handler = handler
        self._limits = FlowLimits(max_flows)
        self._oversized: deque[Flow] = deque()
        self._expiry: TimerHeap[Flow] = TimerHeap(wake)
        self._reassembler = IpReassembler()
        self.callers = CallerAddresses(addresses.for_callers)
        self._refusals = RateLimiter(*_REFUSALS_PER_CALLER)
        self.guards: Guards = {
            "partial_datagrams": self._reassembler.partial,
            "caller_addresses": self.callers,
            **self._limits.guards,
        }

    def is_own(self, address: int) -> bool:
        return self._addresses.v4(address) == self._addresses.own

    def caller_at(self, address: int) -> Hashable:
        """Identifies the caller at an address: as a host of our own AS, or else by its EphID."""
        return next(map(caller_of, self.callers.connections_at(address)), None)

    def from_program(self, packet: bytes, now: Now, gso_size: int = 0) -> None:
        datagram: Datagram | None = ip.decode(packet)
        if datagram and gso_size:
            datagram = datagram._replace(gso_size=gso_size)
        if datagram and datagram.is_fragment:
            datagram = self._reassembler.add(datagram, now.monotonic)
        if datagram is None:
            return
        source, destination, protocol, segment, *_ = datagram
        if is_error(protocol, segment):
            self._send_error(segment, now)
            return
        header = read_header(protocol, segment)
        ends = FiveTuple(protocol, source, header.source_port, destination, header.destination_port)
        flow = self._unless_reopened(self.flows.local(ends), header, now)
        if flow is None:
            self._open_outgoing(ends, datagram, header, now)
        elif protocol != TCP and flow.state is State.SHUT_OFF:
            self._observe(flow, header, now, from_program=True)
            self._drop(datagram, Drop.REVOKED, "the flow was shut off")
        elif not (header.flags & RST and self._try_ipv6(flow, now)):
            self._send(flow, datagram, header, now)

    def connected(self, flow: Flow, connection: Connection, now: Now) -> None:
        """Attaches an outgoing flow to its connection, and sends what has been waiting."""
        taken = self.flows.on(connection)
        if flow not in self.flows:
            if not taken:
                connection.close(now)
            return
        protocol, *_, peer_port = flow.ends
        port = secrets.choice(_WIRE_PORTS)
        while (protocol, port, peer_port) in taken:
            port = secrets.choice(_WIRE_PORTS)
        self.flows.attach(flow, connection, port)
        waiting, flow.waiting = flow.waiting, []
        for datagram in waiting:
            self._send(flow, datagram, read_header(datagram.protocol, datagram.payload), now)

    def end(self, flow: Flow, why: str, now: Now, *, shut_off: bool = False) -> None:
        """Ends a flow, and sends its program a reset or an error so that it does not hang."""
        if flow not in self.flows:
            return
        if flow.state is not State.CLOSED or shut_off:
            self._handler.report(flow, why)
        self._reset_socket(flow)
        if shut_off and flow.outgoing and flow.ends.protocol != TCP:
            # Kept while the program goes on sending, or it would get a new EphID unasked.
            flow.shut_off()
            self._take_from_forwarder(flow)
        else:
            self._remove(flow, now)

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type != FrameType.IP:
            drops.INGRESS.note(Drop.UNSUPPORTED, "the frame is of a type that no host takes")
            return
        protocol, segment = frame.arg, frame.body
        if is_error(protocol, segment):
            self._deliver_error(connection, InnerError.from_wire(segment), now)
            return
        header = read_header(protocol, segment)
        if len(segment) > MAX_PAYLOAD:
            raise ProtocolError("the segment does not fit in an IP packet")
        flow = self.flows.on(connection).get(
            (protocol, header.destination_port, header.source_port)
        )
        if isinstance(connection, Responder):
            flow = self._unless_reopened(flow, header, now)
            try:
                flow = flow or self._open_incoming(connection, protocol, header, now)
            except ProtocolError:
                if not header.flags & RST:
                    self._refuse_incoming(connection, InnerError.refusing(protocol, segment), now)
                raise
        if flow is None:
            raise ProtocolError("the segment belongs to no flow", Drop.NO_FLOW)
        self._deliver(flow, frame, header, now)
        if self.meter:
            self.meter.count(flow, len(segment), now)
        self._hand_to_forwarder(flow)

    def connection_ended(self, connection: Connection, why: CloseReason, now: Now) -> None:
        for flow in list(self.flows.on(connection).values()):
            self.end(flow, why, now, shut_off=why is CloseReason.SHUT_OFF)
        self.callers.release(connection)

    def run_timers(self, now: Now) -> float:
        for flow in self._expiry.pop_due(now.monotonic):
            if flow.expires > now.monotonic:
                self._expiry.add(flow, flow.expires)
            elif flow.ends.protocol == TCP:
                self.end(flow, "it was idle for too long", now)
            else:
                self._remove(flow, now)
        return self._expiry.next_deadline

    def _open_outgoing(self, ends: FiveTuple, datagram: Datagram, header: Header, now: Now) -> None:
        peer = self._addresses.v4(ends.peer_address)
        is_lookup = peer in self._addresses.resolvers and self.is_own(ends.address)
        if not (
            (is_lookup or peer in self._addresses.for_names) and _starts_flow(ends.protocol, header)
        ):
            self._drop(datagram, Drop.NO_FLOW, "the segment belongs to no flow, and can open none")
            return
        flow = Flow(ends, outgoing=True, monotonic=now.monotonic)
        if why := self._limits.why_no_outgoing(is_lookup=is_lookup):
            self._handler.report(flow, why)
            self._drop(datagram, Drop.TABLE_FULL, why)
            return
        self._add(flow, now, is_lookup=is_lookup)
        self._send(flow, datagram, header, now)
        self._handler.dial(flow, now)

    def _open_incoming(
        self, connection: Responder, protocol: int, header: Header, now: Now
    ) -> Flow:
        wire_port = header.destination_port
        target = self._handler.target(connection, protocol, wire_port)
        if target is None:
            raise ProtocolError("the port is not published", Drop.NOT_PUBLISHED)
        if not _starts_flow(protocol, header):
            raise ProtocolError("the segment belongs to no flow, and can open none", Drop.NO_FLOW)
        if not self._limits.admits_incoming(connection):
            raise ProtocolError("there is no room for another flow", Drop.TABLE_FULL)
        caller = self.callers.address_of(connection, now)
        address = target.address or self._addresses.own
        caller = self._addresses.v6(caller) if is_v6(address) else caller
        ends = FiveTuple(protocol, address, target.port, caller, header.source_port)
        flow = self._add_incoming(ends, connection, wire_port, now)
        if flow is None:
            raise ProtocolError("another caller has this address and port", Drop.TABLE_FULL)
        if target.address is None and self._addresses.has_v6:
            flow.unanswered = []
        if self.meter:
            self.meter.count_flow(flow, now)
        return flow

    def _refuse_incoming(self, connection: Connection, error: InnerError, now: Now) -> None:
        if connection.session and self._refusals.take(
            connection.session.peer_address, now.monotonic
        ):
            connection.send(Frame(FrameType.IP, ICMP, error.encode()), now)

    def _add_incoming(
        self, ends: FiveTuple, connection: Responder, wire_port: int, now: Now, serial: int = 0
    ) -> Flow | None:
        if namesake := self.flows.local(ends):  # as when two callers share an address
            if namesake.state is not State.CLOSED:
                self.callers.refused += 1
                return None
            self._remove(namesake, now)
        flow = Flow(ends, outgoing=False, monotonic=now.monotonic)
        flow.serial = serial
        self.flows.attach(flow, connection, wire_port)
        self._add(flow, now)
        return flow

    def _add(self, flow: Flow, now: Now, *, is_lookup: bool = False) -> None:
        self.flows.add(flow)
        self._expiry.add(flow, flow.expires)
        if displaced := self._limits.add(flow, is_lookup=is_lookup):
            self._reset_socket(displaced)
            self._remove(displaced, now)

    def _try_ipv6(self, refused: Flow, now: Now) -> bool:
        """Delivers a flow that IPv4 refused again by IPv6, since frames have no IP version."""
        connection, (protocol, address, port, caller, peer_port) = refused.connection, refused.ends
        if not (refused.unanswered and isinstance(connection, Responder)):
            return False
        self._remove(refused, now)
        ends = FiveTuple(
            protocol, self._addresses.v6(address), port, self._addresses.v6(caller), peer_port
        )
        flow = self._add_incoming(ends, connection, refused.wire_port, now, refused.serial)
        if flow:
            for frame in refused.unanswered:
                self._deliver(flow, frame, read_header(protocol, frame.body), now)
        return True

    def _deliver(self, flow: Flow, frame: Frame, header: Header, now: Now) -> None:
        self._observe(flow, header, now, from_program=False)
        if flow.unanswered is not None:
            self._keep_for_ipv6(flow, flow.unanswered, frame)
        self._write(*flow.to_packet(frame.body))

    def _keep_for_ipv6(self, flow: Flow, kept: list[Frame], frame: Frame) -> None:
        room = _room_for_ipv6(flow)
        if room >= 0:
            kept.append(frame)
        if 0 <= room < len(frame.body):
            self._oversized.append(flow)
        if len(self._oversized) > _MAX_OVERSIZED:  # Linux would have refused it by now
            self._oversized.popleft().unanswered = None

    def _send_error(self, icmp: bytes, now: Now) -> None:
        error, quoted = InnerError.from_program(icmp)
        peer_port, port = error.ports
        flow = self.flows.local(
            FiveTuple(error.protocol, quoted.destination, port, quoted.source, peer_port)
        )
        if flow and flow.connection and not self._try_ipv6(flow, now):
            flow.connection.send(Frame(FrameType.IP, ICMP, error.for_wire(flow).encode()), now)
            if not flow.last_sent:  # a program of either IP version may listen later
                self._remove(flow, now)

    def _deliver_error(self, connection: Connection, error: InnerError, now: Now) -> None:
        wire_port, peer_port = error.ports
        flow = self.flows.on(connection).get((error.protocol, wire_port, peer_port))
        if flow is None:
            raise ProtocolError("the error is about no flow", Drop.NO_FLOW)
        if error.kind == ip.PROHIBITED and flow.outgoing:
            self.end(flow, "the server does not publish this port, or has no room", now)
        else:
            self._write(ip.encode(error.for_program(flow)))

    def _unless_reopened(self, flow: Flow | None, header: Header, now: Now) -> Flow | None:
        """Returns the flow, unless it is closed and this SYN starts a new one on its ports."""
        if flow and _starts_flow(TCP, header) and flow.state is State.CLOSED:
            self._remove(flow, now)
            return None
        return flow

    def _send(self, flow: Flow, datagram: Datagram, header: Header, now: Now) -> None:
        self._observe(flow, header, now, from_program=True)
        flow.note_sent(datagram.payload)
        if connection := flow.connection:
            for frame in flow.to_frames(datagram, connection.room):
                connection.send(frame, now)
            self._hand_to_forwarder(flow)
        else:
            flow.hold(datagram)

    def _observe(self, flow: Flow, header: Header, now: Now, *, from_program: bool) -> None:
        if flow.observe(header.flags, now.monotonic, from_program=from_program):
            self._expiry.add(flow, flow.expires)
            self._limits.close(flow)

    def _hand_to_forwarder(self, flow: Flow) -> None:
        """Hands over a flow, unless its first frames must still be kept for IPv6."""
        entry, session = flow.entry, flow.connection and flow.connection.session
        if not (self._forwarder and entry and session):
            return
        entry.use_session(session)
        if flow.is_forwarded or _room_for_ipv6(flow) >= 0:
            return
        if flow in self.flows and flow.state is not State.SHUT_OFF:
            self._forwarder.add_flow(entry)
            flow.is_forwarded = True

    def _take_from_forwarder(self, flow: Flow) -> None:
        if self._forwarder and flow.entry:
            self._forwarder.remove_flow(flow.entry)

    def _drop(self, datagram: Datagram, reason: Drop, why: str) -> None:
        drops.EGRESS.note(reason, why)
        self._refuse(datagram)

    def _reset_socket(self, flow: Flow) -> None:
        if flow.may_have_socket and flow.last_sent:
            protocol, address, _, peer_address, _ = flow.ends
            self._refuse(Datagram(address, peer_address, protocol, flow.last_sent))

    def _refuse(self, datagram: Datagram) -> None:
        if answer := refusal(datagram):
            self._write(ip.encode(answer))

    def _remove(self, flow: Flow, now: Now) -> None:
        self.flows.remove(flow)
        self._take_from_forwarder(flow)
        self._limits.remove(flow)
        self._expiry.remove(flow)
        if flow.outgoing and flow.connection and not self.flows.on(flow.connection):
            flow.connection.close(now)


def _room_for_ipv6(flow: Flow) -> int:
    """Returns how many more bytes a flow may keep, which is negative once it keeps no more."""
    if flow.unanswered is None:
        return -1
    return _KEPT_FOR_IPV6 - sum(len(it.body) for it in flow.unanswered)


def _starts_flow(protocol: int, header: Header) -> bool:
    return protocol == UDP or header.flags & (SYN | ACK | RST) == SYN
