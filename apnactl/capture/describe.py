"""What anyone on the path can read in an APNA packet.

`deploy/wireshark/apna.lua` has the same names and wording, and the tests compare the two.
"""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from ipaddress import IPv6Address

from apnactl.capture.packets import CapturedPacket
from apnactl.wire import ipv4, ipv6
from apnactl.wire.icmp import ECHO_OVERHEAD, ERROR_SIZE, IcmpType
from apnactl.wire.packet import HEADER_SIZE, VERSION, PacketType, dotted

# Each field's name, offset, size and form. The protocol's own parsers refuse a damaged packet.
_Layout = list[tuple[str, int, int, Callable[[bytes], object]]]


def _dotted(data: bytes) -> str:
    return dotted(int.from_bytes(data))


def _ipv6_text(data: bytes) -> str:
    return str(IPv6Address(data))


def _type_name(data: bytes) -> str:
    return _TYPES.get(data[0], "unknown")


def _icmp_type_name(data: bytes) -> str:
    return _ICMP_TYPES.get(int.from_bytes(data), "unknown")


_TYPES = {kind.value: kind.name for kind in PacketType}
_ICMP_TYPES = {icmp_type.value: icmp_type.name.lower() for icmp_type in IcmpType}
_ERRORS = {IcmpType.UNREACHABLE, IcmpType.TOO_BIG, IcmpType.TIME_EXCEEDED}
_ECHOES = {IcmpType.ECHO, IcmpType.ECHO_REPLY}

_ADDRESSES: _Layout = [
    ("src_aid", 16, 4, _dotted),
    ("dst_aid", 20, 4, _dotted),
    ("src_ephid", 24, 16, bytes.hex),
    ("dst_ephid", 40, 16, bytes.hex),
]
_HEADER: _Layout = [
    ("version", 0, 1, int.from_bytes),
    ("type", 1, 1, int.from_bytes),
    ("type_name", 1, 1, _type_name),
    ("length", 2, 2, int.from_bytes),
    ("reserved", 4, 2, int.from_bytes),
    ("hops", 6, 1, int.from_bytes),
    ("keysel", 7, 1, int.from_bytes),
    ("time", 8, 4, int.from_bytes),
    ("ctr", 12, 4, int.from_bytes),
    *_ADDRESSES,
    ("mac", 56, 8, bytes.hex),
    ("hop_tag", 64, 8, bytes.hex),
]
_PAYLOADS: dict[int, _Layout] = {
    PacketType.INIT: [("ephemeral", 0, 32, bytes.hex)],
    PacketType.RESP: [("index", 0, 4, int.from_bytes), ("ephemeral", 4, 32, bytes.hex)],
    PacketType.DATA: [("index", 0, 4, int.from_bytes), ("n", 4, 4, int.from_bytes)],
    PacketType.DATA_OT: [("token", 0, 8, bytes.hex)],
    PacketType.ICMP: [
        ("icmp_type", 0, 1, int.from_bytes),
        ("icmp_code", 1, 1, int.from_bytes),
        ("icmp_meaning", 0, 2, _icmp_type_name),
        ("icmp_parameter", 4, 4, int.from_bytes),
    ],
    PacketType.CTRL: [("nonce", 0, 12, bytes.hex)],
}
_ICMP_HEAD = ECHO_OVERHEAD - HEADER_SIZE
_QUOTE: _Layout = [
    (f"quoted_{name}", _ICMP_HEAD + at, size, form) for name, at, size, form in _ADDRESSES
]
_ROUTER: _Layout = [("icmp_router", 4, 4, _dotted)]
_ROUTER6: _Layout = [("icmp_router6", _ICMP_HEAD + 56, 16, _ipv6_text)]

# The fewest bytes of payload.
_MIN_PAYLOAD: dict[int, int] = {
    PacketType.INIT: 292,
    PacketType.RESP: 248,
    PacketType.DATA: 24,
    PacketType.DATA_OT: 24,
    PacketType.ICMP: _ICMP_HEAD,
    PacketType.CTRL: 40,
}


def describe(captured: CapturedPacket) -> dict[str, object]:
    """Returns a packet's fields as JSON values, without those that are absent or not captured."""
    outer, time = captured.outer, captured.frame.time
    fields: dict[str, object] = {
        "frame": captured.frame.number,
        "captured_at": _date(time) if time else None,
        "outer_src": ipv6.address_text(outer.source),
        "outer_dst": ipv6.address_text(outer.destination),
        "encapsulation": "udp" if outer.protocol == ipv4.UDP else "gre",
    }
    if outer.protocol == ipv4.UDP:
        fields["src_port"] = int.from_bytes(outer.payload[:2])
        fields["dst_port"] = int.from_bytes(outer.payload[2:4])
    fields["vlans"] = list(captured.vlans)
    return fields | _fields(captured.data) | {"problems": list(_problems(captured))}


def _date(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat("T", "microseconds").replace("+00:00", "Z")


def _read(layout: _Layout, data: bytes) -> dict[str, object]:
    return {
        name: form(data[at : at + size])
        for name, at, size, form in layout
        if at + size <= len(data)
    }


def _fields(data: bytes) -> dict[str, object]:
    if not data or data[0] != VERSION:  # another version may have another layout
        return _read(_HEADER[:1], data)
    fields = _read(_HEADER, data)
    if payload := data[HEADER_SIZE:]:
        icmp_type = _icmp_type(data)
        fields |= _read(_PAYLOADS.get(data[1], []), payload)
        if icmp_type == IcmpType.TIME_EXCEEDED:
            fields |= _read(_ROUTER if any(payload[4:_ICMP_HEAD]) else _ROUTER6, payload)
        if icmp_type in _ERRORS:
            fields |= _read(_QUOTE, payload)
    return fields


def _icmp_type(data: bytes) -> int | None:
    if len(data) < HEADER_SIZE + 2 or data[1] != PacketType.ICMP:
        return None
    return int.from_bytes(data[HEADER_SIZE : HEADER_SIZE + 2])


def _problems(captured: CapturedPacket) -> Iterator[str]:
    data, outer, missing = captured.data, captured.outer, captured.missing
    size = len(data) + missing
    if missing:
        yield f"cut off: {len(data)} of {size} bytes were captured"
    if outer.more_fragments:
        yield f"cut off: this is the first IPv{6 if ipv6.is_v6(outer.source) else 4} fragment"
    elif outer.protocol == ipv4.UDP:
        claimed, actual = int.from_bytes(outer.payload[4:6]), len(outer.payload) + missing
        if claimed != actual:
            yield f"malformed: UDP has {actual} bytes but its header says {claimed}"
    if data and data[0] != VERSION:
        yield f"malformed: version {data[0]} is unknown"
        return
    if any(data[4:6]) and len(data) >= 6:
        yield "malformed: the reserved bytes are not zero"
    if not outer.more_fragments:  # a fragment does not tell the size of the whole
        yield from (f"malformed: {fault}" for fault in _size_faults(data, size))


def _size_faults(data: bytes, size: int) -> Iterator[str]:
    if size < HEADER_SIZE:
        yield f"{size} bytes are too few for a header"
        return
    if len(data) < 4:
        return
    if (length := int.from_bytes(data[2:4])) != size:
        yield f"the packet has {size} bytes but its header says {length}"
    icmp_type, payload, minimum = _icmp_type(data), size - HEADER_SIZE, _MIN_PAYLOAD.get(data[1], 0)
    if icmp_type in _ERRORS and size != ERROR_SIZE:
        yield "the ICMP error does not quote one header"
    elif icmp_type in _ECHOES and size < ERROR_SIZE:
        yield f"the echo has under {HEADER_SIZE} bytes of data"
    elif payload < minimum:
        yield f"{_TYPES[data[1]]} needs {minimum} bytes of payload and has {payload}"
