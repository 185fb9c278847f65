"""The fast path: the one way out and the one way in for the packets of established flows.

The control plane adds flows and sessions, and the forwarder then moves their packets in batches
between the TUN device and the link. Whatever it cannot finish, it leaves unchanged and returns: a
packet that opens or closes a flow, a handshake, a control frame, or a forgery. It never drops such
a packet itself, so every reason for a drop is decided in one place.

This class is the reference for `_speedups/forwarder.h`, which runs without the interpreter's lock.
One thread must therefore own a forwarder and all that was added to it.
"""

import os
from contextlib import suppress

from apnactl._speedups import has_speedup
from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.dataplane import tcp, virtio
from apnactl.dataplane.flow_entry import FLAGS_AT, FlowEntry, header_size
from apnactl.dataplane.link import Link, data_packet_in
from apnactl.dataplane.tcp import ACK, FIN, PSH, RST, SYN
from apnactl.linux import datagrams
from apnactl.linux.datagrams import Source
from apnactl.transport.session_keys import (
    DATA_OVERHEAD,
    DATA_PREFIX,
    FRAMES_AT,
    SessionKeys,
    associated_data_of,
)
from apnactl.wire.frames import FRAME_HEADER_SIZE, FrameType
from apnactl.wire.ipv4 import MAX_PAYLOAD, TCP, UDP
from apnactl.wire.packet import HEADER_SIZE

_PACKETS_PER_TURN = 128


@has_speedup
class Forwarder:
    def __init__(self, link: Link, /) -> None:
        self._link = link
        self._outgoing: dict[tuple[int, bytes], FlowEntry] = {}
        self._incoming: dict[tuple[int, int, bytes], FlowEntry] = {}
        self._sessions: dict[bytes, SessionKeys] = {}
        self._unwritten = 0

    def add_flow(self, flow: FlowEntry, /) -> None:
        self._outgoing[flow.outgoing_key] = self._incoming[flow.incoming_key] = flow

    def remove_flow(self, flow: FlowEntry, /) -> None:
        self._outgoing.pop(flow.outgoing_key, None)
        self._incoming.pop(flow.incoming_key, None)

    def add_session(self, session: SessionKeys, /) -> None:
        """Lets the forwarder receive in this session. To send in it, it needs a permit."""
        self._sessions[_peers_key(session)] = session

    def remove_session(self, session: SessionKeys, /) -> None:
        self._sessions.pop(_peers_key(session), None)

    def send(self, tun: int, monotonic: float, /) -> bytes:
        """Forwards from the TUN device, and returns the first read that it leaves, if any."""
        now, sent = Now(monotonic, monotonic + self._link.clock_offset), 0
        with suppress(BlockingIOError):
            while sent < _PACKETS_PER_TURN:
                read = os.read(tun, virtio.LARGEST_READ)
                if not (count := self._send_read(read, now)):
                    return read
                sent += count
        return b""

    def receive(
        self, fd: int, is_raw: bool, tun: tuple[int, int], monotonic: float, /
    ) -> tuple[int, list[tuple[bytes, Source]]]:
        """Forwards from a socket to the TUN device, which is given by its descriptor and MTU.

        Returns how many packets it delivered, and the datagrams that it leaves.
        """
        (tun_fd, mtu), received = tun, datagrams.receive(fd, is_raw)
        groups: list[_Coalesced] = []
        left = []
        for datagram, source in received:
            opened = self._open(datagram, mtu, monotonic)
            if opened is None:
                left.append((datagram, source))
            elif not (groups and groups[-1].add(opened)):
                groups.append(opened)
        for group in groups:
            packet, gso_size = group.flow.build_packet(group.header, bytes(group.data), group.piece)
            try:
                os.write(tun_fd, virtio.header_for(packet, gso_size) + packet)
            except OSError:  # as while the device is down
                self._unwritten += 1
        return len(received) - len(left), left

    def take_unwritten(self) -> int:
        """Returns how many writes to the TUN device have failed, and resets that count."""
        count, self._unwritten = self._unwritten, 0
        return count

    def _send_read(self, read: bytes, now: Now) -> int:
        """Returns how many packets it made, or 0 if the control plane must see the read."""
        key, segment = _split_ip_header(read[len(virtio.PLAIN) :])
        flow = self._outgoing.get(key)
        if not (flow and flow.session and _is_routine(flow.protocol, segment)):
            return 0
        if not _permits(session := flow.session, now):
            return 0
        room = max(session.permit_size, limits.MIN_PATH_PACKET) - DATA_OVERHEAD
        if flow.protocol == UDP and FRAME_HEADER_SIZE + len(segment) > room:
            return 0
        if frames := flow.to_frames(segment, virtio.is_offloaded(read), room):
            flow.last_active = now.monotonic
        packets = [session.seal(frame, now.unix) for frame in frames]
        self._link.send(packets, flow.protocol == TCP, now.monotonic)
        return len(packets)

    def _open(self, datagram: bytes, mtu: int, monotonic: float) -> "_Coalesced | None":
        packet = data_packet_in(datagram)
        if not (packet and self._link.has_brought(packet, monotonic)):
            return None
        session = self._sessions.get(packet[16:56] + packet[HEADER_SIZE : HEADER_SIZE + 4])
        _, n = DATA_PREFIX.unpack_from(packet, HEADER_SIZE)
        if not session or n >= limits.REKEY_AFTER_PACKETS:
            return None
        text = session.peek(n, packet[FRAMES_AT:], associated_data_of(packet), monotonic)
        protocol, segment = _lone_ip_frame(text or b"")
        flow = self._incoming.get((session.connection_id, protocol, segment[:4]))
        if not (flow and _can_deliver(flow, segment, mtu)):
            return None
        if not (size := flow.check_incoming(segment)):
            return None
        session.mark_received(n, monotonic)
        flow.last_active = monotonic
        flow.packet_credit -= 1
        flow.byte_credit -= len(segment)
        return _Coalesced(flow, segment[:size], segment[size:])


class _Coalesced:
    """Consecutive segments of one flow, which the kernel gets as one (GRO)."""

    def __init__(self, flow: FlowEntry, header: bytes, data: bytes) -> None:
        self.flow, self.header, self.data, self.piece = flow, header, bytearray(data), len(data)

    def add(self, other: "_Coalesced") -> bool:
        """Appends the next segment, or returns False if it does not continue these."""
        ours, theirs = tcp.add_to_sequence(self.header, len(self.data)), other.header
        continues = (
            other.flow is self.flow
            and self.flow.protocol == TCP
            and 0 < other.piece <= self.piece
            and len(self.data) % self.piece == 0
            and len(self.data) + other.piece <= MAX_PAYLOAD - tcp.MAX_HEADER_SIZE
            and ours[FLAGS_AT] == ACK == theirs[FLAGS_AT] & ~PSH
            and (ours[4:13], ours[14:16], ours[20:]) == (theirs[4:13], theirs[14:16], theirs[20:])
        )
        if continues:
            self.header = self.header[:FLAGS_AT] + theirs[FLAGS_AT:14] + self.header[14:]
            self.data += other.data
        return continues


def _peers_key(session: SessionKeys) -> bytes:
    """Returns the addresses and the index that the peer's packets bear."""
    ours = session.header
    return ours[20:24] + ours[16:20] + ours[40:56] + ours[24:40] + session.local_index.to_bytes(4)


def _split_ip_header(packet: bytes) -> tuple[tuple[int, bytes], bytes]:
    """Returns the key of a packet's flow, and its segment. A fragment has neither."""
    if len(packet) >= 24 and packet[0] == 0x45 and int.from_bytes(packet[2:4]) == len(packet):
        if not int.from_bytes(packet[6:8]) & 0x3FFF:
            return (packet[9], packet[12:24]), packet[20:]
    elif (
        len(packet) >= 44
        and packet[0] >> 4 == 6
        and int.from_bytes(packet[4:6]) + 40 == len(packet)
    ):
        return (packet[6], packet[8:44]), packet[40:]
    return (0, b""), b""


def _lone_ip_frame(text: bytes) -> tuple[int, bytes]:
    """Returns the protocol and the segment, if the text is one IP frame and padding."""
    end = FRAME_HEADER_SIZE + int.from_bytes(text[2:4])
    if end > len(text) or text[0] != FrameType.IP or any(text[end : end + 1]):
        return 0, b""
    return text[1], text[FRAME_HEADER_SIZE:end]


def _is_routine(protocol: int, segment: bytes) -> bool:
    """Says whether the segment is whole, and neither opens nor closes its flow."""
    return bool(header_size(protocol, segment)) and (
        protocol == UDP or segment[FLAGS_AT] & (SYN | FIN | RST | ACK) == ACK
    )


def _permits(session: SessionKeys, now: Now) -> bool:
    if now.monotonic >= session.permit_until or session.full_packets >= session.permit_full_packets:
        return False
    session.skip_nonces(now)
    return session.sent < limits.REKEY_AFTER_PACKETS


def _can_deliver(flow: FlowEntry, segment: bytes, mtu: int) -> bool:
    has_credit = flow.packet_credit >= 1 and flow.byte_credit >= len(segment)
    fits = flow.protocol == TCP or flow.ip_header_size + len(segment) <= mtu
    return _is_routine(flow.protocol, segment) and has_credit and fits
