"""The APNA header."""

from enum import IntEnum
from ipaddress import IPv4Address
from struct import Struct
from typing import NamedTuple, Self

from apnactl.errors import ProtocolError

VERSION = 1
HOPS = 64
NO_TAG = bytes(8)

_HEADER = Struct("!BBHHBBIIII16s16s8s8s")
_ADDRESSING = Struct("!II16s16s")
HEADER_SIZE = _HEADER.size


class PacketType(IntEnum):
    INIT = 1
    RESP = 2
    DATA = 3
    DATA_OT = 4
    ICMP = 5
    CTRL = 6


class Address(NamedTuple):
    """An APNA address: the AS, and an EphID that only this AS can map to a host."""

    aid: int
    ephid: bytes


class Packet(NamedTuple):
    type: int
    source: Address
    destination: Address
    payload: bytes
    time: int
    ctr: int
    mac: bytes = NO_TAG
    hops: int = HOPS
    keysel: int = 0
    hop_tag: bytes = NO_TAG

    def encode(self) -> bytes:
        (src_aid, src_ephid), (dst_aid, dst_ephid) = self.source, self.destination
        header = _HEADER.pack(
            VERSION, self.type, HEADER_SIZE + len(self.payload), 0, self.hops, self.keysel,
            self.time, self.ctr, src_aid, dst_aid, src_ephid, dst_ephid, self.mac, self.hop_tag,
        )  # fmt: skip
        return header + self.payload

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) < HEADER_SIZE:
            raise ProtocolError("the packet is shorter than its header")
        (
            version, kind, length, reserved, hops, keysel,
            time, ctr, src_aid, dst_aid, src_ephid, dst_ephid, mac, hop_tag,
        ) = _HEADER.unpack_from(data)  # fmt: skip
        if version != VERSION:
            raise ProtocolError(f"the header has version {version}")
        if length != len(data):
            raise ProtocolError(f"the packet has {len(data)} bytes but its header says {length}")
        if reserved:
            raise ProtocolError("the header's reserved bytes are not zero")
        source, destination = Address(src_aid, src_ephid), Address(dst_aid, dst_ephid)
        payload = data[HEADER_SIZE:]
        return cls(kind, source, destination, payload, time, ctr, mac, hops, keysel, hop_tag)


def addressing(source: Address, destination: Address) -> bytes:
    """Returns the AIDs and EphIDs as bytes 16 to 55 of the header hold them."""
    return _ADDRESSING.pack(source.aid, destination.aid, source.ephid, destination.ephid)


def associated_data(kind: int, source: Address, destination: Address) -> bytes:
    """Returns the header fields that a payload's encryption authenticates.

    `time` and `ctr` are left out, because an access point may rewrite them.
    """
    return bytes((VERSION, kind)) + addressing(source, destination)


def dotted(address: int) -> str:
    """Returns an AID or another IPv4 address in dotted-quad notation."""
    return str(IPv4Address(address))
