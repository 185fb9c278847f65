"""The header by which a TUN device leaves checksums, and the cutting of TCP, to the other side."""

from struct import Struct

from apnactl.wire.ipv4 import TCP, word_sum

# Flags, kind of cutting, size of the headers, piece size, where the checksum starts and stands.
_HEADER = Struct("=BBHHHH")
_NEEDS_CHECKSUM = 1
_CUT_TCP = {4: 1, 6: 4}  # by IP version
_ADDRESSES = {4: slice(12, 20), 6: slice(8, 40)}
_TCP_CHECKSUM = 16

PLAIN = bytes(_HEADER.size)


def unwrap(read: bytes) -> tuple[bytes, int]:
    """The packet, and its piece size. One that is not to be cut gets its checksum."""
    flags, _, _, gso_size, start, offset = _HEADER.unpack_from(read)
    packet = read[_HEADER.size :]
    if flags & _NEEDS_CHECKSUM and not gso_size:
        check = 0xFFFF - word_sum(packet[start:])  # never 0, which in UDP means none
        packet = packet[: start + offset] + check.to_bytes(2) + packet[start + offset + 2 :]
    return packet, gso_size


def wrap_long(packet: bytes, gso_size: int) -> list[bytes | memoryview]:
    """What to write for a joined TCP segment, whose checksum Linux wants only begun."""
    version = packet[0] >> 4
    start = _ADDRESSES[version].stop
    at, headers = start + _TCP_CHECKSUM, start + (packet[start + 12] >> 4) * 4
    begun = (word_sum(packet[_ADDRESSES[version]]) + TCP + len(packet) - start) % 0xFFFF
    header = _HEADER.pack(
        _NEEDS_CHECKSUM, _CUT_TCP[version], headers, gso_size, start, _TCP_CHECKSUM
    )
    return [header + packet[:at] + begun.to_bytes(2), memoryview(packet)[at + 2 :]]
