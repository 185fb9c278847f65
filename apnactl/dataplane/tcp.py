"""Rewrites TCP headers so that every host's look the same on the wire.

Left alone, a header would tell which machine sent it. Its first sequence number comes from a keyed
hash and a clock, its timestamps from a clock, and its options and window from the kernel's
settings. So each flow adds a random offset to its sequence numbers, every SYN offers the same
options, and no option but SACK passes afterwards. Timestamps are never negotiated. The replay
window of a session keeps old duplicates out, which is their main use.
"""

from struct import Struct
from typing import NamedTuple

FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
HEADER_SIZE, MAX_HEADER_SIZE = 20, 60

WIRE_MSS = 1340  # what fills the largest packet
KERNEL_MSS = 1128  # what fills the smallest path's packet, so that all kernels cut data alike
MIN_MSS = 536
WIRE_SCALE = 9
# The window that we show is at first this one, which is below that of any usual kernel.
FIRST_WINDOW = 32768
# Later it is this plus what we have received, which is all that the peer's slow start can use.
FIRST_FLIGHT = 10 * WIRE_MSS

_HEADER = Struct("!4sIIBBH4s")  # ports, both numbers, size, flags, window, and the rest
_END, _NOP, _MSS, _WINDOW_SCALE, _SACK_PERMITTED, _SACK = range(6)
_CARRIED_FLAGS = 0x3F  # without those of ECN, which needs the IP header
_MAX_SCALE, _MAX_WINDOW = 14, 1 << 30
_MASK = 0xFFFFFFFF


class Offer(NamedTuple):
    """The options of a SYN."""

    mss: int
    scale: int | None = None
    permits_sack: bool = False

    def encode(self) -> bytes:
        options = bytes((_MSS, 4)) + self.mss.to_bytes(2)
        if self.permits_sack:
            options += bytes((_NOP, _NOP, _SACK_PERMITTED, 2))
        if self.scale is not None:
            options += bytes((_NOP, _WINDOW_SCALE, 3, self.scale))
        return options


class TcpNormaliser:
    """Translates one flow's headers. The caller sets the ports and the checksum."""

    def __init__(self, sequence_offset: int) -> None:
        self.local = self.peer = Offer(WIRE_MSS)
        self._has_peers_offer = False
        self._offset = sequence_offset
        self._acknowledged: int | None = None
        self._window_cap = FIRST_FLIGHT

    def outgoing(self, header: bytes) -> bytes:
        """Returns the header for the wire."""
        _, sequence, acknowledged, _, flags, window, _ = _HEADER.unpack_from(header)
        offer, blocks = _read_options(header)
        # A kernel without a socket answers with this reset, whose number would show the offset.
        is_unnumbered = flags & (RST | ACK) == RST | ACK and sequence == 0
        numbers = 0 if is_unnumbered else (sequence + self._offset) & _MASK, acknowledged
        peer_scales = self.peer.scale is not None
        if flags & ACK:
            self._grow_window_cap(acknowledged)
        if flags & SYN:
            self.local, is_first = offer, not flags & ACK
            scale = WIRE_SCALE if is_first or peer_scales else None
            shown = Offer(WIRE_MSS, scale, is_first or self.peer.permits_sack)
            return _rebuilt(header, numbers, min(window, FIRST_WINDOW), shown.encode())
        unit = 1
        if peer_scales:
            unit, window = 1 << WIRE_SCALE, window << (self.local.scale or 0)
        window = min(window, max(self._window_cap, FIRST_WINDOW))
        window = -(-window // unit)  # upwards, or a small one would close
        return _rebuilt(header, numbers, window, _sack_option(blocks, 0))

    def incoming(self, header: bytes) -> bytes:
        """Returns the header for the program."""
        _, sequence, acknowledged, _, flags, window, _ = _HEADER.unpack_from(header)
        offer, blocks = _read_options(header)
        if flags & ACK:
            acknowledged = (acknowledged - self._offset) & _MASK
        if flags & SYN:
            # Only the first counts, or a peer could make the kernel scale while we do not.
            if not self._has_peers_offer:
                self.peer, self._has_peers_offer = offer, True
            options = self.peer._replace(mss=min(self.peer.mss, KERNEL_MSS)).encode()
        else:
            options = _sack_option(blocks, -self._offset)
            if self.local.scale is None:  # we offered scaling in its place
                window <<= self.peer.scale or 0
        return _rebuilt(header, (sequence, acknowledged), window, options)

    def _grow_window_cap(self, acknowledged: int) -> None:
        advance = 0 if self._acknowledged is None else (acknowledged - self._acknowledged) & _MASK
        if advance < 1 << 31:
            self._window_cap = min(self._window_cap + advance, _MAX_WINDOW)
            self._acknowledged = acknowledged


def add_to_sequence(segment: bytes, amount: int) -> bytes:
    """Moves the sequence number of a segment, or of the eight bytes that an ICMP error quotes."""
    sequence = (int.from_bytes(segment[4:8]) + amount) & _MASK
    return segment[:4] + sequence.to_bytes(4) + segment[8:]


def _read_options(header: bytes) -> tuple[Offer, bytes]:
    """Returns what the options offer, and the SACK blocks. It stops at a malformed option."""
    offer, blocks, rest = Offer(MIN_MSS), b"", header[HEADER_SIZE:]
    while rest and rest[0] != _END:
        kind = rest[0]
        size = 1 if kind == _NOP or len(rest) < 2 else rest[1]
        if kind != _NOP and not 2 <= size <= len(rest):
            break
        value, rest = rest[2:size], rest[size:]
        if kind == _MSS and len(value) == 2:
            offer = offer._replace(mss=max(int.from_bytes(value), MIN_MSS))
        elif kind == _WINDOW_SCALE and len(value) == 1:
            offer = offer._replace(scale=min(value[0], _MAX_SCALE))
        elif kind == _SACK_PERMITTED and not value:
            offer = offer._replace(permits_sack=True)
        elif kind == _SACK and len(value) % 8 == 0:
            blocks = value
    return offer, blocks


def _sack_option(blocks: bytes, shift: int) -> bytes:
    if not blocks:
        return b""
    edges = (int.from_bytes(blocks[at : at + 4]) for at in range(0, len(blocks), 4))
    shifted = b"".join(((edge + shift) & _MASK).to_bytes(4) for edge in edges)
    return bytes((_NOP, _NOP, _SACK, 2 + len(blocks))) + shifted


def _rebuilt(header: bytes, numbers: tuple[int, int], window: int, options: bytes) -> bytes:
    ports, _, _, _, flags, _, rest = _HEADER.unpack_from(header)
    size = (HEADER_SIZE + len(options)) // 4 << 4
    fields = ports, *numbers, size, flags & _CARRIED_FLAGS, min(window, 0xFFFF), rest
    return _HEADER.pack(*fields) + options
