"""The messages about lasting blocks: two kinds of notice, a request for passes, and a link."""

from collections.abc import Iterable, Sequence
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.reader import Reader
from apnactl.crypto import primitives
from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.errors import ProtocolError
from apnactl.wire.certificate import CERTIFICATE_SIZE, Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptors, verify_certificate
from apnactl.wire.packet import Address

MAX_DESTINATION_EPHIDS = 8
MAX_LINKED = 4
MAX_PASS_COUNT = 12

_EXPIRING = Struct("!16sI")
_LINKED_SIZE = CERTIFICATE_SIZE + primitives.SIGNATURE_SIZE


class Blocked(NamedTuple):
    """The detail of a BLOCKED notice."""

    until: int
    ephids: Sequence[bytes]  # all of the destination's that the AS knows

    def encode(self) -> bytes:
        return self.until.to_bytes(4) + b"".join(self.ephids)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "notice of a block")
        return cls(reader.integer(4), reader.chunks(EPHID_SIZE)[:MAX_DESTINATION_EPHIDS])


def encode_destination(ephids: Iterable[tuple[bytes, int]]) -> bytes:
    """Encodes the detail of a DESTINATION notice, which is each EphID with its expiry."""
    return b"".join(_EXPIRING.pack(*it) for it in ephids)


def decode_destination(data: bytes) -> list[tuple[bytes, int]]:
    chunks = Reader(data, "notice of a destination").chunks(_EXPIRING.size)
    return list(map(_EXPIRING.unpack, chunks[:MAX_DESTINATION_EPHIDS]))


class PassRequest(NamedTuple):
    """The body of PASS, by which a host names the EphIDs of its open flows to a destination."""

    called: Address
    own_ephids: Sequence[bytes]

    def encode(self) -> bytes:
        return self.called.aid.to_bytes(4) + self.called.ephid + b"".join(self.own_ephids)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "PASS request")
        request = cls(
            Address(reader.integer(4), reader.take(EPHID_SIZE)), reader.chunks(EPHID_SIZE)
        )
        if len(request.own_ephids) > MAX_PASS_COUNT:
            raise ProtocolError("the PASS request is too long")
        return request


class LinkRequest(NamedTuple):
    """Tells an AA that published EphIDs are one destination. The holder of each signs for all."""

    certificates: Sequence[Certificate]  # oldest first
    signatures: Sequence[bytes]

    @classmethod
    def sign(cls, credentials: Sequence[tuple[Certificate, PrivateKeys]], to_aid: int) -> Self:
        certificates = [certificate for certificate, _ in credentials]
        signed = _signed(certificates, to_aid)
        return cls(certificates, [keys.signature.sign("link", signed) for _, keys in credentials])

    def encode(self) -> bytes:
        pairs = zip(self.certificates, self.signatures, strict=True)
        return b"".join(certificate.encoded + signature for certificate, signature in pairs)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        chunks = Reader(data, "LINK request").chunks(_LINKED_SIZE)
        if not 2 <= len(chunks) <= MAX_LINKED:
            raise ProtocolError(f"a LINK request has 2 to {MAX_LINKED} certificates")
        certificates = [Certificate.decode(it[:CERTIFICATE_SIZE]) for it in chunks]
        return cls(certificates, [it[CERTIFICATE_SIZE:] for it in chunks])

    def verify(self, own_aid: int, descriptors: Descriptors, unix: float) -> None:
        """Raises ProtocolError unless the holder of each EphID agrees, so none is another's."""
        signed, aid = _signed(self.certificates, own_aid), self.certificates[0].address.aid
        for certificate, signature in zip(self.certificates, self.signatures, strict=True):
            if (certificate.kind, certificate.address.aid) != (Kind.RECEIVE, aid):
                raise ProtocolError("the certificates are not published ones of one AS")
            verify_certificate(certificate, descriptors, unix)
            primitives.verify(certificate.keys.signature, "link", signed, signature)


def _signed(certificates: Iterable[Certificate], to_aid: int) -> bytes:
    return to_aid.to_bytes(4) + b"".join(it.encoded for it in certificates)
