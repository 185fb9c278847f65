"""The pcapng format, which Wireshark writes."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from apnactl.capture.pcap import Record
from apnactl.capture.stream import Stream

MAGIC = bytes.fromhex("0a0d0d0a")
ETHERNET = 1
MAX_INTERFACES = 1 << 16  # in one section

_SECTION = int.from_bytes(MAGIC)
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_KNOWN = {_SECTION, _INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET}
_END_OF_OPTIONS, _COMMENT, _TSRESOL, _TSOFFSET = 0, 1, 9, 14
_BYTE_ORDER = 0x1A2B3C4D
_ORDERS = {struct.pack(f"{order}I", _BYTE_ORDER): order for order in "<>"}
_FRAMING = 12  # a block's type, and its length at both ends
_MAX_OPTION = 0xFFFF
_MICROSECONDS = 10**6
# A day inside the years 1 to 9999, so that every time has a date in every zone.
_EARLIEST, _LATEST = -62135510400, 253402214400


class _Interface(NamedTuple):
    link_type: int
    snap_length: int
    rate: int  # ticks in a second
    offset: int


def records(stream: Stream) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    try:
        for order, kind, body in _blocks(stream):
            if kind == _SECTION:
                major, minor = struct.unpack_from(f"{order}4xHH8x", body)
                if major != 1:
                    raise stream.damaged(f"it claims to be pcapng {major}.{minor}")
                interfaces.clear()
            elif kind == _INTERFACE:
                if len(interfaces) == MAX_INTERFACES:
                    raise stream.damaged(f"a section has more than {MAX_INTERFACES} interfaces")
                interfaces.append(_interface(order, body))
            else:
                yield _packet(stream, order, kind, body, interfaces)
    except struct.error:
        raise stream.damaged("a block's fields do not fit their lengths") from None


def _blocks(stream: Stream) -> Iterator[tuple[str, int, bytes]]:
    """The byte order, type and body of each block that we know."""
    order = ""
    while stream.peek(1):
        head = stream.peek(_FRAMING)
        if len(head) < _FRAMING:
            raise stream.cut_short()
        if head.startswith(MAGIC):
            if head[8:] not in _ORDERS:
                raise stream.damaged("a section has no byte order")
            order = _ORDERS[head[8:]]
        kind, size = struct.unpack(f"{order}II", stream.take(8))
        if size < _FRAMING or size % 4:
            raise stream.damaged(f"a block claims {size} bytes")
        body = stream.take(size - _FRAMING) if kind in _KNOWN else b""
        stream.skip(size - _FRAMING - len(body))
        if stream.take(4) != head[4:8]:
            raise stream.damaged("a block's two lengths differ")
        if kind in _KNOWN:
            yield order, kind, body


def _interface(order: str, body: bytes) -> _Interface:
    link_type, snap_length = struct.unpack_from(f"{order}H2xI", body)
    rate, offset, position = _MICROSECONDS, 0, 8
    while position < len(body):
        code, size = struct.unpack_from(f"{order}HH", body, position)
        if code == _END_OF_OPTIONS:
            break
        (value,) = struct.unpack_from(f"{size}s", body, position + 4)
        if code == _TSRESOL:
            (exponent,) = struct.unpack("B", value)
            rate = (2 if exponent & 0x80 else 10) ** (exponent & 0x7F)
        elif code == _TSOFFSET:
            (offset,) = struct.unpack(f"{order}q", value)
        position += 4 + size + -size % 4
    return _Interface(link_type, snap_length, rate, offset)


def _packet(
    stream: Stream, order: str, kind: int, body: bytes, interfaces: list[_Interface]
) -> Record:
    def interface_at(index: int) -> _Interface:
        if index >= len(interfaces):
            raise stream.damaged(f"a packet is from interface {index}, which is not described")
        return interfaces[index]

    if kind == _SIMPLE_PACKET:
        interface, start, time = interface_at(0), 4, 0.0
        (length,) = struct.unpack_from(f"{order}I", body)
        captured = min(length, interface.snap_length or length)
    else:
        layout = "IIIII" if kind == _ENHANCED_PACKET else "H2xIIII"
        index, high, low, captured, length = struct.unpack_from(order + layout, body)
        interface, start = interface_at(index), 20
        time = ((high << 32 | low) + interface.offset * interface.rate) / interface.rate
    if start + captured > len(body):
        raise stream.damaged("a packet is longer than its block")
    if not _EARLIEST <= time <= _LATEST:
        raise stream.damaged("a packet's time is not in the years 1 to 9999")
    return time, interface.link_type, body[start : start + captured], length


class Writer:
    """Ethernet frames with a comment each. All is flushed at once, for a reader on a pipe."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER, 1, 0, -1))
        self._block(_INTERFACE, struct.pack("<H2xI", ETHERNET, 0))

    def write(self, time: float, data: bytes, length: int, comment: str) -> None:
        high, low = divmod(max(round(time * _MICROSECONDS), 0), 1 << 32)
        body = struct.pack("<5I", 0, high, low, len(data), max(length, len(data))) + _padded(data)
        # A comment that is too long is cut between two characters.
        if text := comment.encode(errors="replace")[:_MAX_OPTION].decode(errors="ignore").encode():
            body += struct.pack("<HH", _COMMENT, len(text)) + _padded(text)
            body += struct.pack("<HH", _END_OF_OPTIONS, 0)
        self._block(_ENHANCED_PACKET, body)

    def _block(self, kind: int, body: bytes) -> None:
        size = struct.pack("<I", _FRAMING + len(body))
        self._file.write(struct.pack("<I", kind) + size + body + size)
        self._file.flush()


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
