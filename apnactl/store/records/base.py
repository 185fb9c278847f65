"""What every stored record has: a kind, a key, and perhaps a time at which it is deleted."""

from typing import ClassVar, Self

import msgspec

KINDS: dict[str, type["Record"]] = {}


class Record(msgspec.Struct, frozen=True):
    KIND: ClassVar[str]
    KEY: ClassVar[tuple[str, ...]] = ()  # the fields that identify it; none if there is only one
    SECRET_KEY: ClassVar[bool] = False  # whether those fields tell something about a subscriber

    def __init_subclass__(cls) -> None:
        KINDS[cls.KIND] = cls

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """Returns the key for these fields, or a prefix of keys if some of `KEY` are left out."""
        return "".join([f"{f.hex() if isinstance(f, bytes) else f}/" for f in fields])

    def encode(self) -> bytes:
        """Returns the record in MessagePack, with an IPv6 address as a string of decimal digits.

        MessagePack has no integers of over 64 bits.
        """
        try:
            return msgspec.msgpack.encode(self)
        except OverflowError:
            fields = msgspec.structs.asdict(self)
            wide = {k: str(v) for k, v in fields.items() if isinstance(v, int) and v >> 64}
            return msgspec.msgpack.encode(fields | wide)

    @classmethod
    def decode(cls, data: bytes | msgspec.Raw) -> Self:
        return msgspec.msgpack.decode(data, type=cls, strict=False)

    @property
    def key_fields(self) -> tuple[object, ...]:
        return tuple(getattr(self, name) for name in self.KEY)

    @property
    def delete_at(self) -> int | None:
        return None
