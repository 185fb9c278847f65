"""An invitation: one string that holds all that a host needs to join an AS."""

import base64
import zlib
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.reader import unpack_exactly
from apnactl.errors import ProtocolError

TOKEN_SIZE = 18  # with which the whole is a multiple of five bytes, and base32 needs no padding

_PREFIX = "apna1-"
_BODY = Struct(f"!IH32s{TOKEN_SIZE}s")
_WHOLE = Struct(f"!{_BODY.size}sI")


class Invitation(NamedTuple):
    registry_address: int
    registry_port: int
    registry_key: bytes
    token: bytes

    def to_text(self) -> str:
        body = _BODY.pack(*self)
        return _PREFIX + base64.b32encode(_WHOLE.pack(body, zlib.crc32(body))).decode().lower()

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Parses an invitation, and ignores letter case and the white space that mail adds."""
        text = "".join(text.split()).lower()
        if not text.startswith(_PREFIX):
            raise ProtocolError(f"an invitation begins with {_PREFIX}")
        try:
            data = base64.b32decode(text.removeprefix(_PREFIX), casefold=True)
            body, check = unpack_exactly(_WHOLE, data, "invitation")
        except ValueError:
            raise ProtocolError("the invitation is cut short or has a stray character") from None
        if check != zlib.crc32(body):
            raise ProtocolError("the invitation has a typing error")
        return cls(*_BODY.unpack(body))
