"""IPv4 datagrams and the Internet checksum."""

from struct import Struct
from typing import NamedTuple, Self

from apnactl._speedups import has_speedup
from apnactl.errors import ProtocolError

ICMP, TCP, UDP, GRE = 1, 6, 17, 47

_HEADER = Struct("!BBHHHBBHII")
HEADER_SIZE = _HEADER.size
MAX_PAYLOAD = 0xFFFF - HEADER_SIZE

_DONT_FRAGMENT = 0x4000
_MORE_FRAGMENTS = 0x2000
_OFFSET_MASK = 0x1FFF


@has_speedup
def word_sum(data: bytes | bytearray) -> int:
    """The one's-complement sum of 16-bit words, which is their value modulo 2^16 - 1."""
    return (int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF


def encode(
    source: int, destination: int, protocol: int, payload: bytes, ttl: int, ident: int, place: int
) -> bytes:
    length = HEADER_SIZE + len(payload)
    check = (
        -(0x4500 + length + ident + place + (ttl << 8) + protocol + source + destination) % 0xFFFF
    )
    return (
        _HEADER.pack(0x45, 0, length, ident, place, ttl, protocol, check, source, destination)
        + payload
    )


class Datagram(NamedTuple):
    source: int
    destination: int
    protocol: int
    payload: bytes
    ttl: int = 64
    id: int = 0
    flags_and_offset: int = _DONT_FRAGMENT
    gso_size: int = 0  # as in a frame

    @property
    def offset(self) -> int:
        return (self.flags_and_offset & _OFFSET_MASK) * 8

    @property
    def more_fragments(self) -> bool:
        return bool(self.flags_and_offset & _MORE_FRAGMENTS)

    @property
    def is_fragment(self) -> bool:
        return bool(self.flags_and_offset & (_MORE_FRAGMENTS | _OFFSET_MASK))

    def encode(self) -> bytes:
        return encode(*self[:7])

    @classmethod
    def decode(cls, data: bytes, *, partial: bool = False) -> Self:
        """Options are skipped, and so is link-layer padding. A quote in an error is `partial`."""
        if len(data) < HEADER_SIZE or data[0] >> 4 != 4:
            raise ProtocolError("the packet is not IPv4")
        first, _, length, ident, flags, ttl, protocol, _, src, dst = _HEADER.unpack_from(data)
        start = (first & 0x0F) * 4
        if not HEADER_SIZE <= start <= length <= (length if partial else len(data)):
            raise ProtocolError("the IPv4 lengths are inconsistent")
        return cls(src, dst, protocol, data[start:length], ttl, ident, flags)
