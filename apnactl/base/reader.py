"""A cursor over untrusted bytes."""

from struct import Struct
from typing import Any

from apnactl.errors import ProtocolError


class Reader:
    """Reads fields in order, and raises a ProtocolError naming `what` if the data ends early."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self._offset = 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._offset

    def take(self, size: int) -> bytes:
        if size > self.remaining:
            raise ProtocolError(f"the {self._what} is cut short")
        self._offset += size
        return self._data[self._offset - size : self._offset]

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def unpack(self, layout: Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def rest(self) -> bytes:
        return self.take(self.remaining)

    def chunks(self, size: int) -> list[bytes]:
        """Splits the remaining bytes into items of this size, and allows no partial item."""
        return [self.take(size) for _ in range(0, self.remaining, size)]

    def end(self) -> None:
        """Raises ProtocolError if any bytes are left unread."""
        if self.remaining:
            raise ProtocolError(f"the {self._what} has {self.remaining} bytes too many")


def unpack_exactly(layout: Struct, data: bytes, what: str) -> tuple[Any, ...]:
    if len(data) != layout.size:
        raise ProtocolError(f"the {what} has {len(data)} bytes instead of {layout.size}")
    return layout.unpack(data)
