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
    """Returns the one's-complement sum of the 16-bit words, which is the data modulo 2^16 - 1."""
    return (int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF


def encode(
    source: int,
    destination: int,
    protocol: int,
    payload: bytes,
    ttl: int,
    ident: int,
    fragment: int,
) -> bytes:
    length = HEADER_SIZE + len(payload)
    total = 0x4500 + length + ident + fragment + (ttl << 8) + protocol + source + destination
    checksum = -total % 0xFFFF
    header = _HEADER.pack(
        0x45, 0, length, ident, fragment, ttl, protocol, checksum, source, destination
    )
    return header + payload


class Datagram(NamedTuple):
    source: int
    destination: int
    protocol: int
    payload: bytes
    ttl: int = 64
    id: int = 0
    flags_and_offset: int = _DONT_FRAGMENT
    gso_size: int = 0  # if not 0, this is a long TCP segment whose checksum was not computed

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
        """Parses a datagram, and skips its options and any link-layer padding.

        With `partial`, the payload may be truncated, as in the quote of an ICMP error.
        """
        if len(data) < HEADER_SIZE or data[0] >> 4 != 4:
            raise ProtocolError("the packet is not IPv4")
        first, _, length, ident, flags, ttl, protocol, _, src, dst = _HEADER.unpack_from(data)
        start = (first & 0x0F) * 4
        if not HEADER_SIZE <= start <= length or (length > len(data) and not partial):
            raise ProtocolError("the IPv4 lengths are inconsistent")
        return cls(src, dst, protocol, data[start:length], ttl, ident, flags)
