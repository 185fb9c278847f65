"""Finding APNA packets in captured frames."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from apnactl.capture.files import CutShortError, Frame
from apnactl.errors import ProtocolError, UserError
from apnactl.wire import ethernet, ipv4, ipv6
from apnactl.wire.encapsulation import decapsulate
from apnactl.wire.packet import Packet

# Where the EtherType is, and where the header ends: Ethernet, and Linux cooked v1 and v2.
_HEADERS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
_RAW_IP = {12, 101, 228, 229}


class CapturedPacket(NamedTuple):
    """An APNA packet in a capture, with the frame and the outer headers that carried it."""

    frame: Frame
    outer: ipv4.Datagram
    vlans: tuple[int, ...]  # the ids, outermost first
    data: bytes  # as much of the APNA packet as was captured

    @property
    def packet(self) -> Packet | None:
        """Decodes the packet leniently, even if it is truncated or a router would drop it."""
        repaired = self.data[:2] + len(self.data).to_bytes(2) + bytes(2) + self.data[6:]
        try:
            return Packet.decode(repaired)
        except ProtocolError:
            return None

    @property
    def is_whole(self) -> bool:
        try:
            Packet.decode(self.data)
        except ProtocolError:
            return False
        return True

    @property
    def missing(self) -> int:
        """Counts the bytes of the IP datagram that the snap length cut off."""
        frame = self.frame
        if frame.length <= len(frame.data):
            return 0
        start = 0 if frame.link_type in _RAW_IP else _link_header(frame)[1]
        if ipv6.is_v6(self.outer.source):
            end = start + ipv6.HEADER_SIZE + int.from_bytes(frame.data[start + 4 : start + 6])
        else:
            end = start + int.from_bytes(frame.data[start + 2 : start + 4])
        return max(min(end, frame.length) - len(frame.data), 0)


def find_apna(frames: Iterable[Frame]) -> Iterator[CapturedPacket]:
    link_types: set[int] = set()
    try:
        for frame in frames:
            link_types.add(frame.link_type)
            try:
                captured = _unwrap(frame)
            except ProtocolError:
                continue
            yield captured
    except CutShortError:
        _require_known(link_types)  # the rest of the file would not have helped
        raise
    _require_known(link_types)


def _unwrap(frame: Frame) -> CapturedPacket:
    vlans, start = ((), 0) if frame.link_type in _RAW_IP else _link_header(frame)
    # The IP length leaves padding and a frame check sequence behind.
    outer = ipv6.decode_any(frame.data[start:], partial=True)
    if outer.offset:
        raise ProtocolError("only a first fragment has headers")
    # UDP to a host goes to a port of the host's choice, so the GRE header alone decides.
    return CapturedPacket(frame, outer, vlans, decapsulate(outer))


def _link_header(frame: Frame) -> tuple[tuple[int, ...], int]:
    """Returns the frame's VLAN ids and the offset of its IP header."""
    if frame.link_type not in _HEADERS:
        raise ProtocolError("the link type is unknown")
    return ethernet.find_ip(frame.data, *_HEADERS[frame.link_type])


def _require_known(link_types: set[int]) -> None:
    if link_types and link_types.isdisjoint({*_HEADERS, *_RAW_IP}):
        names = " and ".join(map(str, sorted(link_types)))
        raise UserError(
            f"the capture has link type {names}, which apnactl cannot read",
            "Capture on an Ethernet or TUN interface, or on `any`",
        ) from None
