"""Finding the IP packet in a frame, behind any VLAN tags."""

from apnactl.errors import ProtocolError

_IP_VERSIONS = {b"\x08\x00": 4, b"\x86\xdd": 6}
_VLAN_TAGS = {b"\x81\x00", b"\x88\xa8", b"\x91\x00", b"\x92\x00"}  # the last two predate 802.1ad


def find_ip(frame: bytes, type_at: int = 12, end: int = 14) -> tuple[tuple[int, ...], int]:
    """Returns a frame's VLAN ids, outermost first, and the offset of its IP header.

    For a link header other than Ethernet's, `type_at` and `end` say where its EtherType and its end
    are.
    """
    vlans = []
    while (ether_type := frame[type_at : type_at + 2]) in _VLAN_TAGS:
        vlans.append(int.from_bytes(frame[end : end + 2]) & 0x0FFF)
        type_at, end = end + 2, end + 4
    if len(frame) <= end or _IP_VERSIONS.get(ether_type) != frame[end] >> 4:
        raise ProtocolError("the frame does not hold IP")
    return tuple(vlans), end
