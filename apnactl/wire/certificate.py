"""Certificates, by which an AS binds an EphID to its holder's two public keys."""

from collections.abc import Iterable, Iterator
from operator import add
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.reader import Reader
from apnactl.crypto import primitives
from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind, parse_kind
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.errors import ProtocolError
from apnactl.wire import armour
from apnactl.wire.packet import Address

_VERSION = 1
_BODY = Struct("!BBBBI16sI32s32s16s")
_TEXT_PREFIX = "v=apna1 "
CERTIFICATE_SIZE = _BODY.size + primitives.SIGNATURE_SIZE


class PublicKeys(NamedTuple):
    exchange: bytes
    signature: bytes


class PrivateKeys(NamedTuple):
    exchange: ExchangeKey
    signature: SignatureKey

    @classmethod
    def generate(cls) -> Self:
        return cls(ExchangeKey.generate(), SignatureKey.generate())

    @property
    def public(self) -> PublicKeys:
        return PublicKeys(self.exchange.public, self.signature.public)

    def encode(self) -> bytes:
        return self.exchange.secret + self.signature.secret

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(
            ExchangeKey(data[: primitives.KEY_SIZE]), SignatureKey(data[primitives.KEY_SIZE :])
        )


def issue_each(
    issuer: SignatureKey,
    key_id: int,
    kind: Kind,
    aid: int,
    expires: int,
    subjects: Iterable[tuple[bytes, tuple[bytes, bytes]]],
) -> Iterator[bytes]:
    """Returns an encoded certificate for each subject, which is an EphID and its two keys."""
    bodies = [
        _BODY.pack(_VERSION, kind, key_id, 0, aid, ephid, expires, exchange, signing, WELL_KNOWN_AA)
        for ephid, (exchange, signing) in subjects
    ]
    return map(add, bodies, issuer.sign_each("cert", bodies))


class Certificate(NamedTuple):
    kind: Kind
    key_id: int
    address: Address
    expires: int
    keys: PublicKeys
    encoded: bytes  # as signed, reserved bytes included

    @classmethod
    def issue(
        cls,
        issuer: SignatureKey,
        key_id: int,
        kind: Kind,
        address: Address,
        expires: int,
        keys: PublicKeys,
    ) -> Self:
        (encoded,) = issue_each(issuer, key_id, kind, address.aid, expires, [(address.ephid, keys)])
        return cls(kind, key_id, address, expires, keys, encoded)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "certificate")
        version, kind, key_id, _, aid, ephid, expires, *keys, _ = reader.unpack(_BODY)
        reader.take(primitives.SIGNATURE_SIZE)
        reader.end()
        if version != _VERSION:
            raise ProtocolError(f"the certificate has version {version}")
        return cls(parse_kind(kind), key_id, Address(aid, ephid), expires, PublicKeys(*keys), data)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls.decode(reader.take(CERTIFICATE_SIZE))

    def check_signature(self, issuer: bytes) -> None:
        primitives.verify(issuer, "cert", self.encoded[: _BODY.size], self.encoded[_BODY.size :])

    def to_text(self) -> str:
        """Returns the text that a DNS record holds."""
        return armour.encode(_TEXT_PREFIX, self.encoded)

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls.decode(armour.decode(_TEXT_PREFIX, text, "certificate"))
