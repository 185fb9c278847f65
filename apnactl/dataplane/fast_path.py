"""The fast path, for small packets of established flows, where each packet's latency counts.

A packet that takes the slow path, through `Tunnel` and `Connection`, adds an entry for the packets
that follow it. They come out as the same bytes, but update neither timers nor shutoff evidence, so
all entries expire within 0.25 s. A packet that the fast path declines is left untouched, and takes
the slow path.
"""

from struct import Struct
from typing import NamedTuple

from apnactl._speedups import has_speedup
from apnactl.base.clock import NEVER, Now
from apnactl.base.limits import MIN_PATH_PACKET, REKEY_AFTER_PACKETS
from apnactl.crypto.mac import have_valid_hop_tags
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.flow_table import Flow, State
from apnactl.dataplane.nat import NatMapping
from apnactl.errors import ProtocolError
from apnactl.transport.batches import find_batches
from apnactl.transport.session import DATA_OVERHEAD, Cipher, Session
from apnactl.transport.timers import Wake
from apnactl.wire import ipv4
from apnactl.wire.frames import FRAME_HEADER_SIZE, Frame, FrameType
from apnactl.wire.gso import ACK, PSH, TCP_HEADER_SIZE
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.packet import HEADER_SIZE, Packet

OPEN_FOR = 0.25  # seconds, by which timers and evidence can be behind
LARGEST_SEGMENT = MIN_PATH_PACKET - DATA_OVERHEAD - FRAME_HEADER_SIZE  # fits any path

_PORTS = Struct("!HH")


class FastPathEntry(NamedTuple):
    """One direction of one flow. The C code unpacks these fields in this order."""

    flow: Flow
    session: Session
    # The other fields save the C code from looking them up in those two objects.
    nat: NatMapping
    cipher: Cipher
    associated: bytes
    # Outgoing: the APNA header and the index. Incoming: the IP header and the ports on the wire.
    head: bytes


class FastPath:
    def __init__(self, wake: Wake) -> None:
        self.outgoing: dict[bytes, FastPathEntry] = {}  # by protocol, addresses and ports
        self.incoming: dict[bytes, FastPathEntry] = {}  # by type, addresses and session index
        self.close_at = NEVER
        self._wake = wake
        self._keys: dict[tuple[Flow, bool], bytes] = {}

    def open(self, flow: Flow, now: Now, *, outgoing: bool) -> None:
        if (flow, outgoing) in self._keys or not _is_established(flow):
            return
        session = flow.connection and flow.connection.steady_session
        if not session or session.ends < now.monotonic + OPEN_FOR:
            return
        if self.close_at == NEVER:
            self.close_at = now.monotonic + OPEN_FOR
            self._wake(self.close_at)
        key, entry = _outgoing_entry(flow, session) if outgoing else _incoming_entry(flow, session)
        table = self.outgoing if outgoing else self.incoming
        table.setdefault(key, entry)
        self._keys[flow, outgoing] = key

    def close(self, flow: Flow) -> None:
        self.outgoing.pop(self._keys.pop((flow, True), b""), None)
        self.incoming.pop(self._keys.pop((flow, False), b""), None)

    def run_timers(self, now: Now) -> float:
        if now.monotonic >= self.close_at:
            for table in (self.outgoing, self.incoming, self._keys):
                table.clear()
            self.close_at = NEVER
        return self.close_at


@has_speedup
def fast_path_send(fast_path: dict[bytes, FastPathEntry], read: bytes, unix: float) -> bytes | None:
    """Turns one read of the TUN device into an APNA packet, or returns None to decline it."""
    packet, gso_size = virtio.unwrap(read)
    if packet[:1] == b"\x45" and not int.from_bytes(packet[6:8]) & 0x3FFF:  # unfragmented IPv4
        entry, segment = fast_path.get(packet[9:10] + packet[12:24]), packet[20:]
    elif packet[:1] and packet[0] >> 4 == 6:
        entry, segment = fast_path.get(packet[6:7] + packet[8:44]), packet[40:]
    else:
        return None
    if gso_size or not entry or not _is_routine(entry.nat.protocol, segment):
        return None
    if entry.session.sent >= REKEY_AFTER_PACKETS:
        return None
    entry.flow.last_sent = segment
    frame = Frame(FrameType.IP, entry.nat.protocol, entry.nat.snat(segment, 0xFFFF))
    return entry.session.seal_batch([frame.encode()], Now(0, unix))[0]


@has_speedup
def fast_path_receive(
    fast_path: dict[bytes, FastPathEntry], datagram: bytes, down_key: bytes
) -> bytes | None:
    """Turns a datagram from the router into an IP packet, or returns None to decline it."""
    batch = next(iter(find_batches([datagram])), [b""])
    entry = fast_path.get(batch[0][:2] + batch[0][16:56] + batch[0][HEADER_SIZE : HEADER_SIZE + 4])
    if not entry or not DATA_OVERHEAD <= len(batch[0]) <= MIN_PATH_PACKET:
        return None
    n = int.from_bytes(batch[0][HEADER_SIZE + 4 : HEADER_SIZE + 8])
    if not (entry.session.window.highest < n < REKEY_AFTER_PACKETS):
        return None
    if not have_valid_hop_tags(down_key, batch):
        return None
    try:
        frame = entry.session.peek(Packet.decode(batch[0]))
    except ProtocolError:
        return None
    (protocol, address, _, peer, _), segment = entry.flow.ends, frame[FRAME_HEADER_SIZE:]
    if frame != Frame(FrameType.IP, protocol, segment).encode() or segment[:4] != entry.head[-4:]:
        return None
    if not _is_routine(protocol, segment):
        return None
    entry.session.window.record(n)
    segment = entry.nat.dnat(segment, 0xFFFF)
    if ip.is_v6(address):
        return ip.packet(peer, address, protocol, segment)
    return ipv4.encode(peer, address, protocol, segment, 64, n & 0xFFFF, 0)


def _is_established(flow: Flow) -> bool:
    return flow.state is State.OPEN and flow.ends.protocol in (TCP, UDP) and bool(flow.last_sent)


def _is_routine(protocol: int, segment: bytes) -> bool:
    """Says whether the segment has a checksum and leaves its flow's state as it is."""
    if protocol == UDP:
        return 8 <= len(segment) <= LARGEST_SEGMENT and any(segment[6:8])
    return (
        TCP_HEADER_SIZE <= len(segment) <= LARGEST_SEGMENT
        and TCP_HEADER_SIZE <= (segment[12] >> 4) * 4 <= len(segment)
        and segment[13] & ~PSH == ACK
    )


def _outgoing_entry(flow: Flow, session: Session) -> tuple[bytes, FastPathEntry]:
    protocol, address, port, peer, peer_port = flow.ends
    size = 16 if ip.is_v6(address) else 4
    key = bytes([protocol]) + address.to_bytes(size) + peer.to_bytes(size)
    return key + _PORTS.pack(port, peer_port), FastPathEntry(
        flow, session, flow.nat, *session.send_context
    )


def _incoming_entry(flow: Flow, session: Session) -> tuple[bytes, FastPathEntry]:
    protocol, address, _, peer, peer_port = flow.ends
    cipher, associated = session.receive_context
    header = ip.packet(peer, address, protocol, b"")
    head = header + _PORTS.pack(peer_port, flow.nat.wire_port)
    key = associated + session.local_index.to_bytes(4)
    return key, FastPathEntry(flow, session, flow.nat, cipher, associated, head)
