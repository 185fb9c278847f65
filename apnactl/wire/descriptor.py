"""AS descriptors: an AS's public keys, signed by its root key."""

from collections.abc import Callable
from contextlib import suppress
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.clock import has_passed, seconds_until
from apnactl.base.limits import MIN_PATH_PACKET
from apnactl.base.reader import Reader
from apnactl.crypto import primitives
from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.errors import Drop, ProtocolError
from apnactl.wire import armour, ipv6
from apnactl.wire.certificate import Certificate
from apnactl.wire.packet import VERSION, Address, dotted

MAX_SIZE = 1024
MAX_KEY_SETS = 4
TEXT_PREFIX = "v=apna1-as "

_FORMAT = 1
_PREFERS_UDP = 0x01
_HEAD = Struct("!BBBBIIIIHH32s")
_KEY_SET = Struct("!B3xII32s32s")
_EXTENSION = Struct("!HH")  # its type, and the length of its value
_IPV6_ADDRESS = 0x0006


class UnknownIssuerError(ProtocolError):
    """The certificate's key is unknown.

    It may verify once its AS's newest descriptor is fetched.
    """

    def __init__(self, aid: int) -> None:
        message = f"no current key of AS {dotted(aid)} is known to have signed this"
        super().__init__(message, Drop.UNKNOWN_PEER)
        self.aid = aid


class KeySet(NamedTuple):
    """One generation of an AS's public keys, for certificates and for hop tags."""

    id: int
    use_from: int
    not_after: int
    signing_key: bytes
    pair_key: bytes


class Descriptor(NamedTuple):
    aid: int
    asn: int
    serial: int
    not_after: int
    prefers_udp: bool
    max_packet: int
    key_sets: tuple[KeySet, ...]
    aa_certificate: Certificate
    address6: int = 0  # at which it takes packets from ASes that have such an address too
    root_key: bytes = b""  # this and `encoded` come with the signature
    encoded: bytes = b""

    def signed_by(self, root: primitives.SignatureKey) -> Self:
        flags = _PREFERS_UDP if self.prefers_udp else 0
        extensions = b""
        if self.address6:
            value = self.address6.to_bytes(ipv6.ADDRESS_SIZE)
            extensions = _EXTENSION.pack(_IPV6_ADDRESS, len(value)) + value
        body = _HEAD.pack(
            _FORMAT, VERSION, flags, len(self.key_sets), self.aid, self.asn,
            self.serial, self.not_after, self.max_packet, len(extensions), root.public,
        )  # fmt: skip
        body += b"".join(_KEY_SET.pack(*key_set) for key_set in self.key_sets)
        body += self.aa_certificate.encoded + extensions
        return self.decode(body + root.sign("as", body))

    @classmethod
    def decode(cls, data: bytes, *, verify: bool = True) -> Self:
        """Parses a descriptor and verifies its signature, unless that was done before storing it.

        The caller decides whether to trust the root key.
        """
        if len(data) > MAX_SIZE:
            raise ProtocolError(f"the descriptor is longer than {MAX_SIZE} bytes")
        reader = Reader(data, "descriptor")
        (
            form, _, flags, count, aid, asn, serial, not_after, max_packet, extensions, root_key,
        ) = reader.unpack(_HEAD)  # fmt: skip
        if form != _FORMAT:
            raise ProtocolError(f"the descriptor has format {form}, and only {_FORMAT} is known")
        key_sets = tuple(KeySet(*reader.unpack(_KEY_SET)) for _ in range(count))
        aa = Certificate.read(reader)
        address6 = _address6_in(reader.take(extensions))
        signature = reader.take(primitives.SIGNATURE_SIZE)
        reader.end()
        if verify:
            primitives.verify(root_key, "as", data[: -len(signature)], signature)

        if not 1 <= count <= MAX_KEY_SETS or len({key.id % 16 for key in key_sets}) != count:
            raise ProtocolError("the descriptor needs 1 to 4 key sets with ids distinct mod 16")
        if aa.address != Address(aid, WELL_KNOWN_AA) or aa.kind is not Kind.RECEIVE:
            raise ProtocolError("the descriptor's certificate is not that of its AA")
        if max_packet < MIN_PATH_PACKET:
            raise ProtocolError(f"the descriptor's largest packet is under {MIN_PATH_PACKET} bytes")
        prefers_udp = bool(flags & _PREFERS_UDP)
        return cls(
            aid, asn, serial, not_after, prefers_udp, max_packet, key_sets, aa, address6,
            root_key, data,
        )  # fmt: skip

    def to_text(self) -> str:
        return armour.encode(TEXT_PREFIX, self.encoded)

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls.decode(armour.decode(TEXT_PREFIX, text, "descriptor"))

    def accepted_key_sets(self, unix: float) -> list[KeySet]:
        """Returns the key sets that have not expired, including those that are not in use yet."""
        if has_passed(self.not_after, unix):
            return []
        return [key for key in self.key_sets if not has_passed(key.not_after, unix)]

    def current_key_set(self, unix: float) -> KeySet | None:
        """Returns the key set that senders use, which is the latest to have come into use."""
        begun = [key for key in self.accepted_key_sets(unix) if has_passed(key.use_from, unix)]
        return max(begun, key=lambda key: seconds_until(key.use_from, unix), default=None)


def _address6_in(extensions: bytes) -> int:
    """Returns the first IPv6 address, or 0. What is unknown or unusable is ignored."""
    reader = Reader(extensions, "extension")
    with suppress(ProtocolError):
        while reader.remaining:
            kind, length = reader.unpack(_EXTENSION)
            value = reader.take(length)
            if kind == _IPV6_ADDRESS:
                return ipv6.read_address(value, "descriptor")
    return 0


Descriptors = Callable[[int], Descriptor | None]  # looks one up by its AID


def verify_certificate(certificate: Certificate, descriptors: Descriptors, unix: float) -> None:
    """Raises ProtocolError unless the certificate is unexpired and signed by its AS."""
    certificate.check_signature(issuer_of(certificate, descriptors, unix))


def issuer_of(certificate: Certificate, descriptors: Descriptors, unix: float) -> bytes:
    """Returns the key that must have signed the certificate.

    Raises ProtocolError if the certificate has expired, or if no unexpired key has its id.
    """
    if has_passed(certificate.expires, unix):
        raise ProtocolError("the certificate has expired", Drop.EXPIRED)
    descriptor = descriptors(certificate.address.aid)
    key_sets = descriptor.accepted_key_sets(unix) if descriptor else []
    for key_set in key_sets:
        if key_set.id == certificate.key_id:
            return key_set.signing_key
    raise UnknownIssuerError(certificate.address.aid)
