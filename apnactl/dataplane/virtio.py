"""The virtio-net header, by which a TUN device offloads checksums and segmentation (GSO)."""

from struct import Struct

from apnactl.wire.ipv4 import word_sum

# flags, gso_type, hdr_len, gso_size, csum_start and csum_offset
_HEADER = Struct("=BBHHHH")
_NEEDS_CHECKSUM = 1
_GSO_TYPES = {4: 1, 6: 4}  # by IP version
_IP_HEADER_SIZES = {4: 20, 6: 40}
_TCP_CHECKSUM = 16

PLAIN = bytes(_HEADER.size)
LARGEST_READ = _HEADER.size + _IP_HEADER_SIZES[6] + 0xFFFF


def unwrap(read: bytes) -> tuple[bytes, int]:
    """Returns the packet and its `gso_size`. A packet without GSO gets its checksum here."""
    flags, _, _, gso_size, start, offset = _HEADER.unpack_from(read)
    packet = read[_HEADER.size :]
    if flags & _NEEDS_CHECKSUM and not gso_size:
        check = 0xFFFF - word_sum(packet[start:])  # never 0, which in UDP means none
        packet = packet[: start + offset] + check.to_bytes(2) + packet[start + offset + 2 :]
    return packet, gso_size


def is_offloaded(read: bytes) -> bool:
    """Says whether the kernel has left the packet's checksum to us."""
    return bool(read[0] & _NEEDS_CHECKSUM)


def header_for(packet: bytes, gso_size: int) -> bytes:
    """Returns the header to write before a packet. With GSO, its checksum must be partial."""
    if not gso_size:
        return PLAIN
    version = packet[0] >> 4
    start = _IP_HEADER_SIZES[version]
    headers = start + (packet[start + 12] >> 4) * 4
    return _HEADER.pack(
        _NEEDS_CHECKSUM, _GSO_TYPES[version], headers, gso_size, start, _TCP_CHECKSUM
    )
