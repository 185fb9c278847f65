"""Reads the certificate inside a signed checklist, without verifying anything.

rpki-client 8 does not print when the certificate starts. It also opens whatever path follows
"rsync://" in a certificate's URIs, even an absolute one, so they are looked at before it runs.
"""

import re
import warnings
from typing import NamedTuple

from cryptography import x509
from cryptography.x509.oid import AuthorityInformationAccessOID

from apnactl.errors import ProtocolError

_CONSTRUCTED_0 = 0xA0  # the tag of ContentInfo's content, and of SignedData's certificates
_LONG_FORM = 0x80
# A host, then visible characters other than " and \, which rpki-client 8 puts in JSON unescaped.
_CACHED_URI = re.compile(r"rsync://[A-Za-z0-9](?!.*/\.)[!#-\[\]-~]*")


class Signer(NamedTuple):
    not_before: int
    not_after: int


class _Element(NamedTuple):
    tag: int
    content: bytes
    encoded: bytes


def signer_of(checklist: bytes) -> Signer:
    try:
        with warnings.catch_warnings(action="ignore"):  # a stranger must not fill the log
            certificate = x509.load_der_x509_certificate(_only_certificate(checklist))
            places = _places(certificate)
            dates = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    except ProtocolError:
        raise
    except Exception:  # noqa: BLE001 - the library has many kinds, with no common base
        raise ProtocolError("its certificate is malformed") from None
    if not all(isinstance(it, str) and _CACHED_URI.fullmatch(it) for it in places):
        raise ProtocolError("its certificate names an issuer or a CRL outside the repositories")
    return Signer(*(int(it.timestamp()) for it in dates))


def _places(certificate: x509.Certificate) -> list[object]:
    """Returns the URIs of the issuer's certificate and CRL that rpki-client may open."""
    access = certificate.extensions.get_extension_for_class(x509.AuthorityInformationAccess)
    points = certificate.extensions.get_extension_for_class(x509.CRLDistributionPoints)
    issuers = AuthorityInformationAccessOID.CA_ISSUERS
    crls = [name.value for point in points.value for name in point.full_name or ()]
    return [
        *(it.access_location.value for it in access.value if it.access_method == issuers),
        *(it for it in crls if str(it).lower().startswith("rsync:")),
    ]


def _only_certificate(data: bytes) -> bytes:
    """Refuses further certificates, since nothing signs the set and anyone could add to it."""
    signed_data = _only(_tagged(_only(_elements(data)).content))
    certificates = _only(_tagged(_only(_elements(signed_data.content)).content))
    return _only(_elements(certificates.content)).encoded


def _tagged(data: bytes) -> list[_Element]:
    return [it for it in _elements(data) if it.tag == _CONSTRUCTED_0]


def _only(elements: list[_Element]) -> _Element:
    if len(elements) != 1:
        raise ProtocolError("it is not a signed object with one certificate")
    return elements[0]


def _elements(data: bytes) -> list[_Element]:
    """Cuts DER into its elements, one level deep."""
    found, at = [], 0
    while at < len(data):
        start, length = at + 2, int.from_bytes(data[at + 1 : at + 2])
        if length > _LONG_FORM:
            start += length - _LONG_FORM
            length = int.from_bytes(data[at + 2 : start])
        elif length == _LONG_FORM:
            raise ProtocolError("it is not in DER")
        if (end := start + length) > len(data):
            raise ProtocolError("it is not in DER, or is cut short")
        found.append(_Element(data[at], data[start:end], data[at:end]))
        at = end
    return found
