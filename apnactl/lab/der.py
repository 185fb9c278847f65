"""The DER of the RPKI's structures that `cryptography` does not write."""

from collections.abc import Iterable, Sequence
from hashlib import sha256
from ipaddress import IPv4Address, IPv4Network, summarize_address_range

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding

CHECKLIST = "1.2.840.113549.1.9.16.1.48"

_SIGNED_DATA, _RSA = "1.2.840.113549.1.7.2", "1.2.840.113549.1.1.1"
_CONTENT_TYPE, _DIGEST, _SIGNING_TIME = (f"1.2.840.113549.1.9.{it}" for it in (3, 4, 5))
_SHA256 = "2.16.840.1.101.3.4.2.1"
_INTEGER, _BITS, _OCTETS, _NULL, _OID, _UTC_TIME = 2, 3, 4, 5, 6, 0x17
_SEQUENCE, _SET, _PRIMITIVE_0, _TAG_0, _TAG_1 = 0x30, 0x31, 0x80, 0xA0, 0xA1
_IPV4 = b"\0\1"


def addresses(blocks: Sequence[str]) -> bytes:
    """Encodes IPAddrBlocks (RFC 3779) from ascending prefixes and ranges, such as "A-B"."""
    return _sequence(_sequence(_element(_OCTETS, _IPV4), _sequence(*map(_block, blocks))))


def numbers(blocks: Sequence[str]) -> bytes:
    """Encodes ASIdentifiers (RFC 3779) from ascending AS numbers and ranges."""
    ends = ([_integer(int(end)) for end in block.split("-")] for block in blocks)
    return _sequence(_element(_TAG_0, _sequence(*(_sequence(*e) if e[1:] else e[0] for e in ends))))


def checklist(files: Iterable[bytes], ips: Sequence[str], asns: Sequence[str]) -> bytes:
    """Encodes RpkiSignedChecklist (RFC 9323)."""
    resources = _sequence(
        _element(_TAG_0, numbers(asns)) if asns else b"",
        _element(_TAG_1, addresses(ips)) if ips else b"",
    )
    entries = (_sequence(_element(_OCTETS, sha256(it).digest())) for it in files)
    return _sequence(resources, _sequence(_oid(_SHA256)), _sequence(*entries))


def signed_object(
    kind: str, content: bytes, certificate: x509.Certificate, key: rsa.RSAPrivateKey
) -> bytes:
    """Encodes CMS SignedData in the profile of RFC 6488."""
    time = certificate.not_valid_before_utc.strftime("%y%m%d%H%M%SZ").encode()
    values = {
        _CONTENT_TYPE: _oid(kind),
        _SIGNING_TIME: _element(_UTC_TIME, time),
        _DIGEST: _element(_OCTETS, sha256(content).digest()),
    }
    attributes = sorted(_sequence(_oid(name), _element(_SET, it)) for name, it in values.items())
    signature = key.sign(_element(_SET, *attributes), padding.PKCS1v15(), hashes.SHA256())
    signer = _sequence(
        _integer(3),
        _element(_PRIMITIVE_0, x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest),
        _sequence(_oid(_SHA256)),
        _element(_TAG_0, *attributes),
        _sequence(_oid(_RSA), _element(_NULL)),
        _element(_OCTETS, signature),
    )
    signed_data = _sequence(
        _integer(3),
        _element(_SET, _sequence(_oid(_SHA256))),
        _sequence(_oid(kind), _element(_TAG_0, _element(_OCTETS, content))),
        _element(_TAG_0, certificate.public_bytes(Encoding.DER)),
        _element(_SET, signer),
    )
    return _sequence(_oid(_SIGNED_DATA), _element(_TAG_0, signed_data))


def _block(text: str) -> bytes:
    if "-" not in text:
        return _prefix(IPv4Network(text))
    first, last = map(IPv4Address, text.split("-"))
    only, *more = summarize_address_range(first, last)
    if not more:
        return _prefix(only)
    # The lower end loses its trailing zeros, and the upper end its trailing ones.
    return _sequence(_bits(f"{first:b}".rstrip("0")), _bits(f"{last:b}".rstrip("1")))


def _prefix(network: IPv4Network) -> bytes:
    return _bits(f"{network.network_address:b}"[: network.prefixlen])


def _bits(digits: str) -> bytes:
    unused = -len(digits) % 8
    value = int(f"0{digits}", 2) << unused
    return _element(_BITS, bytes([unused]), value.to_bytes((len(digits) + unused) // 8))


def _integer(value: int) -> bytes:
    return _element(_INTEGER, value.to_bytes(value.bit_length() // 8 + 1))


def _oid(text: str) -> bytes:
    first, second, *rest = map(int, text.split("."))
    return _element(_OID, *map(_base_128, (40 * first + second, *rest)))


def _base_128(value: int, more: int = 0) -> bytes:
    return (_base_128(value >> 7, 0x80) if value >> 7 else b"") + bytes([value & 0x7F | more])


def _sequence(*parts: bytes) -> bytes:
    return _element(_SEQUENCE, *parts)


def _element(tag: int, *parts: bytes) -> bytes:
    content = b"".join(parts)
    length = len(content).to_bytes(max(1, (len(content).bit_length() + 7) // 8))
    long_form = bytes([0x80 | len(length)]) if len(content) >= 0x80 else b""
    return bytes([tag]) + long_form + length + content
