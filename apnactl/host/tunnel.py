"""Between IP packets of local programs and IP frames of connections. It does no I/O itself."""

import secrets
from collections.abc import Callable
from typing import Protocol

from apnactl.errors import ProtocolError
from apnactl.host.addresses import AddressPlan
from apnactl.host.flows import MAX_FLOWS, MAX_FLOWS_PER_CONNECTION, Ends, Flow, FlowTable, State
from apnactl.host.reassembly import IpReassembler
from apnactl.host.refusals import refusal
from apnactl.host.segments import ACK, RST, SYN, Header, read_header
from apnactl.protocol.clock import Now
from apnactl.protocol.connection import Connection, Ending
from apnactl.protocol.frames import Frame, FrameType
from apnactl.protocol.ipv4 import MAX_PAYLOAD, TCP, UDP, Datagram
from apnactl.protocol.limits import MAX_QUEUED_FRAMES
from apnactl.protocol.responder import Responder
from apnactl.protocol.schedule import Schedule, Wake

_WIRE_PORTS = range(1024, 65536)


class Switch(Protocol):
    """What the tunnel asks of the agent around it."""

    def dial(self, flow: Flow) -> None:
        """Must lead to `connected` or to `end`."""

    def admits(self, connection: Responder, protocol: int, port: int) -> bool: ...

    def report(self, flow: Flow, why: str) -> None:
        """The flow was ended under its program."""


class Tunnel:
    def __init__(
        self, addresses: AddressPlan, write: Callable[[bytes], None], switch: Switch, wake: Wake
    ) -> None:
        self.flows = FlowTable()
        self._addresses = addresses
        self._write = write
        self._switch = switch
        self._expiry: Schedule[Flow] = Schedule(wake)
        self._reassembler = IpReassembler()
        self._caller_address: dict[Connection, int] = {}
        self._addresses_in_use: set[int] = set()

    def from_program(self, packet: bytes, now: Now) -> None:
        datagram: Datagram | None = Datagram.decode(packet)
        if datagram and datagram.is_fragment:
            datagram = self._reassembler.add(datagram, now.monotonic)
        if datagram is None:
            return
        source, destination, protocol, segment, *_ = datagram
        header = read_header(protocol, segment)
        ends = Ends(protocol, source, header.source_port, destination, header.destination_port)
        flow = self._unless_reopened(self.flows.local(ends), header, now)
        if flow is None:
            self._open_outgoing(ends, datagram, header, now)
        elif flow.state is State.SHUT_OFF:
            flow.last_active = now.monotonic
            self._refuse(datagram)
        else:
            self._send(flow, datagram, header, now)

    def connected(self, flow: Flow, connection: Connection, now: Now) -> None:
        if flow not in self.flows:
            connection.close(now)
            return
        self.flows.attach(flow, connection)
        waiting, flow.waiting = flow.waiting, []
        for datagram in waiting:
            self._send(flow, datagram, read_header(datagram.protocol, datagram.payload), now)

    def end(self, flow: Flow, why: str, now: Now, *, shut_off: bool = False) -> None:
        """The program is told, so that it fails instead of hanging."""
        if flow not in self.flows:
            return
        if flow.state is not State.CLOSED:
            self._switch.report(flow, why)
            if flow.last_sent:
                self._refuse(flow.last_sent)
        if shut_off and flow.outgoing and flow.ends.protocol == UDP:
            # Kept while the program goes on sending, or it would get a new EphID unasked.
            flow.state = State.SHUT_OFF
        else:
            self._remove(flow, now)

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type != FrameType.IP:
            return
        protocol, segment = frame.arg, frame.body
        header = read_header(protocol, segment)
        if len(segment) > MAX_PAYLOAD:
            raise ProtocolError("the segment does not fit in an IP packet")
        flow = self.flows.on(connection).get(
            (protocol, header.destination_port, header.source_port)
        )
        if isinstance(connection, Responder):
            flow = self._unless_reopened(flow, header, now)
            flow = flow or self._open_incoming(connection, protocol, header, now)
        if flow is None:
            raise ProtocolError("the segment belongs to no flow")
        self._observe(flow, header, now, from_program=False)
        segment = flow.disguise.take_off(segment, header, connection.max_frame_body)
        self._write(Datagram(flow.ends.peer_address, flow.ends.address, protocol, segment).encode())

    def connection_ended(self, connection: Connection, why: Ending, now: Now) -> None:
        for flow in list(self.flows.on(connection).values()):
            self.end(flow, why, now, shut_off=why is Ending.SHUT_OFF)
        if connection in self._caller_address:
            self._addresses_in_use.remove(self._caller_address.pop(connection))

    def run_timers(self, now: Now) -> float:
        for flow in self._expiry.pop_due(now.monotonic):
            if flow.expires > now.monotonic:
                self._expiry.add(flow, flow.expires)
            elif flow.ends.protocol == TCP:
                self.end(flow, "it was idle for too long", now)
            else:
                self._remove(flow, now)
        return self._expiry.next_deadline

    def _open_outgoing(self, ends: Ends, datagram: Datagram, header: Header, now: Now) -> None:
        is_named = ends.peer_address in self._addresses.for_names
        if not (is_named and _opens(ends.protocol, header) and len(self.flows) < MAX_FLOWS):
            self._refuse(datagram)
            return
        flow = Flow(ends, secrets.choice(_WIRE_PORTS), outgoing=True, monotonic=now.monotonic)
        self.flows.add(flow)
        self._send(flow, datagram, header, now)
        self._switch.dial(flow)

    def _open_incoming(
        self, connection: Responder, protocol: int, header: Header, now: Now
    ) -> Flow:
        port = header.destination_port
        if not (_opens(protocol, header) and self._switch.admits(connection, protocol, port)):
            raise ProtocolError("the segment opens no flow to a published port")
        address = self._caller_address.get(connection) or self._addresses.for_caller(
            self._addresses_in_use
        )
        if (
            address is None
            or len(self.flows) >= MAX_FLOWS
            or len(self.flows.on(connection)) >= MAX_FLOWS_PER_CONNECTION
        ):
            raise ProtocolError("there is no room for another flow")
        self._caller_address[connection] = address
        self._addresses_in_use.add(address)
        ends = Ends(protocol, self._addresses.own, port, address, header.source_port)
        flow = Flow(ends, port, outgoing=False, monotonic=now.monotonic)
        self.flows.add(flow)
        self.flows.attach(flow, connection)
        return flow

    def _unless_reopened(self, flow: Flow | None, header: Header, now: Now) -> Flow | None:
        """A SYN on the ports of a closed flow begins a new one."""
        if flow and flow.state is State.CLOSED and _opens(TCP, header):
            self._remove(flow, now)
            return None
        return flow

    def _send(self, flow: Flow, datagram: Datagram, header: Header, now: Now) -> None:
        self._observe(flow, header, now, from_program=True)
        flow.last_sent = datagram
        if connection := flow.connection:
            segment = flow.disguise.put_on(datagram.payload, header, connection.max_frame_body)
            connection.send(Frame(FrameType.IP, datagram.protocol, segment), now)
        elif len(flow.waiting) < MAX_QUEUED_FRAMES:
            flow.waiting.append(datagram)

    def _observe(self, flow: Flow, header: Header, now: Now, *, from_program: bool) -> None:
        flow.observe(header.flags, now.monotonic, from_program=from_program)
        self._expiry.add(flow, flow.expires)

    def _refuse(self, datagram: Datagram) -> None:
        if answer := refusal(datagram):
            self._write(answer.encode())

    def _remove(self, flow: Flow, now: Now) -> None:
        self.flows.remove(flow)
        self._expiry.remove(flow)
        if flow.outgoing and flow.connection and not self.flows.on(flow.connection):
            flow.connection.close(now)


def _opens(protocol: int, header: Header) -> bool:
    return protocol == UDP or header.flags & (SYN | ACK | RST) == SYN
