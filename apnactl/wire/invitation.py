"""An invitation: one string that holds all that a host needs to join an AS."""

import base64
import zlib
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.reader import unpack_exactly
from apnactl.errors import ProtocolError
from apnactl.wire import ipv6

TOKEN_SIZE = 18  # with which the whole is a multiple of five bytes, and base32 needs no padding

_PREFIX = "apna1-"
_BODY = Struct(f"!IH32s{TOKEN_SIZE}s")
_IPV6 = Struct("!16s4x")
_WHOLE = Struct(f"!{_BODY.size}sI")
_WHOLE_WITH_IPV6 = Struct(f"!{_BODY.size + _IPV6.size}sI")


class Invitation(NamedTuple):
    registry_address: int
    registry_port: int
    registry_key: bytes
    token: bytes
    registry_address6: int = 0

    @property
    def addresses(self) -> list[str]:
        """Returns the registry's addresses, in the order in which a host tries them."""
        given = [it for it in (self.registry_address6, self.registry_address) if it]
        return list(map(ipv6.address_text, given or [0]))

    def to_text(self) -> str:
        body = _BODY.pack(*self[:-1])
        if self.registry_address6:
            body += _IPV6.pack(self.registry_address6.to_bytes(ipv6.ADDRESS_SIZE))
        return _PREFIX + base64.b32encode(body + zlib.crc32(body).to_bytes(4)).decode().lower()

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Parses an invitation, and ignores letter case and the white space that mail adds."""
        text = "".join(text.split()).lower()
        if not text.startswith(_PREFIX):
            raise ProtocolError(f"an invitation begins with {_PREFIX}")
        try:
            data = base64.b32decode(text.removeprefix(_PREFIX), casefold=True)
            layout = _WHOLE_WITH_IPV6 if len(data) > _WHOLE.size else _WHOLE
            body, check = unpack_exactly(layout, data, "invitation")
        except ValueError:
            raise ProtocolError("the invitation is cut short or has a stray character") from None
        if check != zlib.crc32(body):
            raise ProtocolError("the invitation has a typing error")
        invitation = cls(*_BODY.unpack_from(body))
        if layout is _WHOLE:
            return invitation
        (packed,) = _IPV6.unpack_from(body, _BODY.size)
        return invitation._replace(registry_address6=ipv6.read_address(packed, "invitation"))
