"""APNA's own ICMP: echoes between hosts, and errors from routers."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.reader import Reader
from apnactl.errors import ProtocolError
from apnactl.wire import ipv6
from apnactl.wire.packet import HEADER_SIZE, Address

_HEAD = Struct("!BB2xI")
_QUOTED_ADDRESSES = Struct("!16xII16s16s16x")
_TAGS_AT = HEADER_SIZE - ipv6.ADDRESS_SIZE
ECHO_OVERHEAD = HEADER_SIZE + _HEAD.size
ERROR_SIZE = ECHO_OVERHEAD + HEADER_SIZE  # smaller packets get no error, so none amplifies


class IcmpType(IntEnum):
    """An ICMP type in the high byte, and its code in the low byte."""

    ECHO_REPLY = 0x0000
    UNREACHABLE = 0x0301
    TOO_BIG = 0x0304
    ECHO = 0x0800
    TIME_EXCEEDED = 0x0B00


class Icmp(NamedTuple):
    type: IcmpType
    parameter: int  # an echo's id, the largest packet, or the IPv4 address of a transit router
    data: bytes

    @classmethod
    def error(cls, icmp_type: IcmpType, parameter: int, header: bytes) -> Self:
        """Builds an error that quotes a packet's header, with the fields that routers change
        zeroed.
        """
        return cls(icmp_type, parameter, header[:6] + bytes(2) + header[8:64] + bytes(8))

    @classmethod
    def time_exceeded(cls, router: int, header: bytes) -> Self:
        """Builds the error that names a transit router.

        An IPv6 address takes the place of the quote's two tags, so that all errors have one size.
        """
        if not ipv6.is_v6(router):
            return cls.error(IcmpType.TIME_EXCEEDED, router, header)
        error = cls.error(IcmpType.TIME_EXCEEDED, 0, header)
        return error._replace(data=error.data[:_TAGS_AT] + router.to_bytes(ipv6.ADDRESS_SIZE))

    @property
    def router(self) -> int:
        """Returns the address of the transit router that a "time exceeded" names."""
        return self.parameter or int.from_bytes(self.data[_TAGS_AT:])

    @property
    def is_error(self) -> bool:
        return self.type not in (IcmpType.ECHO, IcmpType.ECHO_REPLY)

    @property
    def quoted(self) -> tuple[Address, Address]:
        """Returns the source and the destination of the packet that an error is about."""
        src_aid, dst_aid, src_ephid, dst_ephid = _QUOTED_ADDRESSES.unpack(self.data)
        return Address(src_aid, src_ephid), Address(dst_aid, dst_ephid)

    def encode(self) -> bytes:
        return _HEAD.pack(*divmod(self.type, 256), self.parameter) + self.data

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        reader = Reader(payload, "ICMP message")
        kind, code, parameter = reader.unpack(_HEAD)
        try:
            message = cls(IcmpType(kind << 8 | code), parameter, reader.rest())
        except ValueError:
            raise ProtocolError(f"ICMP type {kind} with code {code} is unknown") from None
        if message.is_error and len(message.data) != HEADER_SIZE:
            raise ProtocolError("the ICMP error does not quote one header")
        return message
