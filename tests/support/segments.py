"""Builds TCP and UDP segments, with checksums as RFC 1071 computes them."""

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


def option(kind, value=b""):
    return bytes([kind, 2 + len(value)]) + value


def sack(*edges):
    return b"\1\1" + option(5, b"".join((edge % 2**32).to_bytes(4) for edge in edges))


ADD_ADDRESS = option(30, bytes([0x31, 1, 198, 51, 100, 140]))  # MPTCP's
COOKIE = option(34, b"cookie")  # Fast Open's

# Options that could name a machine, and malformed ones.
UNWANTED = {
    "timestamps": timestamps(5, 6),
    "mptcp": ADD_ADDRESS,
    "fast open": COOKIE,
    "md5": b"\1\1" + option(19, b"m" * 16),
    "ao": option(29, b"a" * 14),
    "experimental": option(254, b"\xf9\x89cookie!!"),
    "between others": b"\3\3\7" + option(99, b"x") + b"\4\2",
    "wrong length": option(2, b"name") + b"\4\2",
    "length 0": b"\4\2\x1e\0\4\2id",
    "length 1": b"\4\2\3\1\4\2id",
    "overrun": b"\2\5id",
    "lone kind": b"\3\3\7\x1e",
    "after end": b"\4\2\0" + sack(1, 2),
}


def tcp(ends, source, destination, flags, options=b"", data=b"", numbers=(1000, 2000), window=0):
    options += bytes(-len(options) % 4)
    size = (20 + len(options)) // 4 << 4
    head = struct.pack("!HHIIBBH", source, destination, *numbers, size, flags, window)
    rest = bytes(2) + options + data
    return head + checksum(ends, 6, head + bytes(2) + rest).to_bytes(2) + rest


def udp(ends, source, destination, data):
    head = struct.pack("!HHH", source, destination, 8 + len(data))
    return head + (checksum(ends, 17, head + bytes(2) + data) or 0xFFFF).to_bytes(2) + data
