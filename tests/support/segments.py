"""TCP and UDP segments, with checksums as RFC 1071 computes them."""

import struct


def checksum(ends, protocol, segment):
    pseudo_header = b"".join(field.to_bytes(16) for field in (*ends, protocol, len(segment)))
    data = pseudo_header + segment + bytes(len(segment) % 2)
    total = sum(word for (word,) in struct.iter_unpack("!H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def timestamps(value, echo, alignment=2):
    return b"\1" * alignment + struct.pack("!BBII", 8, 10, value, echo)


def tcp(ends, source, destination, flags, options=b"", data=b"", numbers=(1000, 2000)):
    options += bytes(-len(options) % 4)
    size = (20 + len(options)) // 4 << 4
    head = struct.pack("!HHIIBBH", source, destination, *numbers, size, flags, 0)
    rest = bytes(2) + options + data
    return head + checksum(ends, 6, head + bytes(2) + rest).to_bytes(2) + rest


def udp(ends, source, destination, data):
    head = struct.pack("!HHH", source, destination, 8 + len(data))
    return head + (checksum(ends, 17, head + bytes(2) + data) or 0xFFFF).to_bytes(2) + data
