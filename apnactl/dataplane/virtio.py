"""The virtio-net header, by which a TUN device offloads checksums and segmentation (GSO)."""

from struct import Struct

from apnactl.wire.ipv4 import TCP, word_sum

# flags, gso_type, hdr_len, gso_size, csum_start and csum_offset
_HEADER = Struct("=BBHHHH")
_NEEDS_CHECKSUM = 1
_GSO_TYPES = {4: 1, 6: 4}  # by IP version
_ADDRESSES = {4: slice(12, 20), 6: slice(8, 40)}
_TCP_CHECKSUM = 16

PLAIN = bytes(_HEADER.size)


def unwrap(read: bytes) -> tuple[bytes, int]:
    """Returns the packet and its `gso_size`. A packet without GSO gets its checksum here."""
    flags, _, _, gso_size, start, offset = _HEADER.unpack_from(read)
    packet = read[_HEADER.size :]
    if flags & _NEEDS_CHECKSUM and not gso_size:
        check = 0xFFFF - word_sum(packet[start:])  # never 0, which in UDP means none
        packet = packet[: start + offset] + check.to_bytes(2) + packet[start + offset + 2 :]
    return packet, gso_size


def wrap_gso(packet: bytes, gso_size: int) -> list[bytes | memoryview]:
    """Returns the buffers to write for a GRO segment, with the partial checksum for Linux."""
    version = packet[0] >> 4
    start = _ADDRESSES[version].stop
    at, headers = start + _TCP_CHECKSUM, start + (packet[start + 12] >> 4) * 4
    partial_sum = (word_sum(packet[_ADDRESSES[version]]) + TCP + len(packet) - start) % 0xFFFF
    header = _HEADER.pack(
        _NEEDS_CHECKSUM, _GSO_TYPES[version], headers, gso_size, start, _TCP_CHECKSUM
    )
    return [header + packet[:at] + partial_sum.to_bytes(2), memoryview(packet)[at + 2 :]]
