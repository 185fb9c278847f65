"""A test RPKI: a trust anchor, a CA for each holder of resources, and their signed checklists.

It is written straight into the layout of rpki-client's cache, so a change shows at once. It has no
manifests, which rpki-client does not read when it validates one file.
"""

import base64
import os
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat
from cryptography.x509.name import _ASN1Type
from cryptography.x509.oid import AuthorityInformationAccessOID, NameOID

from apnactl.errors import UserError
from apnactl.lab import der
from apnactl.runtime import files

ANCHOR = "_anchor"  # no node can have this name

_SIGNER = "_signer"  # all checklists share a key, since making one is slow
_HOST = "rpki.test"
_YEAR = 365 * 86400
_BACKDATED = 600  # seconds
_POLICY, _ADDRESSES, _NUMBERS, _REPOSITORY, _MANIFEST = (
    x509.ObjectIdentifier(f"1.3.6.1.5.5.7.{it}") for it in ("14.2", "1.7", "1.8", "48.5", "48.10")
)


class _Authority(msgspec.Struct):
    issuer: str
    addresses: Sequence[str]
    numbers: Sequence[str]
    checklists: dict[int, bytes] = {}  # by serial number
    revoked: set[int] = set()
    last_start: float = 0


class Rpki:
    """Resources are ascending texts: "192.0.2.0/24", "192.0.2.1-192.0.2.9", "64496", "1-9".

    Times are Unix times.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.cache = directory / "cache"
        self.tals = directory / "tals"
        self._private = directory / "private"

    def create(self) -> None:
        self._private.mkdir(0o700, parents=True)
        self._make_key(_SIGNER)
        self.add_holder(ANCHOR, ["0.0.0.0/0"], ["1-4294967295"])
        key = self._key(ANCHOR).public_key()
        encoded = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        locator = f"{_uri(ANCHOR, 'cer')}\n\n{base64.b64encode(encoded).decode()}\n"
        self._publish(self.tals / "lab.tal", locator.encode())
        self._publish(self.cache / "ta/lab" / f"{ANCHOR}.cer", self.file(ANCHOR).read_bytes())

    def add_holder(
        self,
        holder: str,
        addresses: Sequence[str],
        numbers: Sequence[str],
        *,
        issuer: str = ANCHOR,
        ends: float | None = None,
    ) -> None:
        """Makes a CA for these resources, whether or not its issuer has them."""
        self._make_key(holder)
        authority = _Authority(issuer, addresses, numbers)
        self._save(holder, authority)
        places = {_REPOSITORY: f"rsync://{_HOST}/repository/", _MANIFEST: _uri(holder, "mft")}
        access = (_access(method, uri) for method, uri in places.items())
        certificate = (
            self._certificate(holder, authority, time.time() - _YEAR, ends)
            .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
            .add_extension(x509.SubjectInformationAccess(access), critical=False)
            .sign(self._key(issuer), hashes.SHA256())
        )
        self._publish(self.file(holder), certificate.public_bytes(Encoding.DER))
        self.publish_crl(holder)

    def sign(
        self,
        holder: str,
        *contents: bytes,
        addresses: Sequence[str] | None = None,
        numbers: Sequence[str] | None = None,
        starts: float | None = None,
        ends: float | None = None,
    ) -> bytes:
        """Returns a checklist of the files, with all of the holder's resources unless told.

        By default it is valid for a year, and starts later than the holder's last one.
        """
        authority = self._load(holder)
        addresses = authority.addresses if addresses is None else addresses
        numbers = authority.numbers if numbers is None else numbers
        if starts is None:
            starts = authority.last_start = max(authority.last_start + 1, time.time() - _BACKDATED)
        builder = self._certificate(_SIGNER, _Authority(holder, addresses, numbers), starts, ends)
        certificate = builder.sign(self._key(holder), hashes.SHA256())
        content = der.checklist(contents, addresses, numbers)
        signed = der.signed_object(der.CHECKLIST, content, certificate, self._key(_SIGNER))
        authority.checklists[certificate.serial_number] = signed
        self._save(holder, authority)
        return signed

    def revoke(self, holder: str, checklist: bytes | None = None) -> None:
        """Revokes one of the holder's checklists, or all that it has signed so far."""
        signed = self._load(holder).checklists
        self._revoke(holder, {serial for serial, it in signed.items() if checklist in (None, it)})

    def revoke_holder(self, holder: str) -> None:
        """Revokes the holder's CA certificate, which stays in the cache."""
        certificate = x509.load_der_x509_certificate(self.file(holder).read_bytes())
        self._revoke(self._load(holder).issuer, {certificate.serial_number})

    def publish_crl(self, holder: str, *, is_stale: bool = False) -> None:
        now, key = time.time(), self._key(holder)
        crl = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(_name(key))
            .last_update(_date(now - _YEAR))
            .next_update(_date(now - _BACKDATED if is_stale else now + _YEAR))
            .add_extension(_key_of_issuer(key), critical=False)
            .add_extension(x509.CRLNumber(time.time_ns()), critical=False)
        )
        for serial in sorted(self._load(holder).revoked):
            entry = x509.RevokedCertificateBuilder().serial_number(serial)
            crl = crl.add_revoked_certificate(entry.revocation_date(_date(now)).build())
        signed = crl.sign(key, hashes.SHA256())
        self._publish(self.file(holder, "crl"), signed.public_bytes(Encoding.DER))

    def file(self, holder: str, ending: str = "cer") -> Path:
        """Returns where the cache has the holder's certificate, or its "crl"."""
        return self.cache / _uri(holder, ending).removeprefix("rsync://")

    def _revoke(self, issuer: str, serials: set[int]) -> None:
        authority = self._load(issuer)
        authority.revoked |= serials
        self._save(issuer, authority)
        self.publish_crl(issuer)

    def _certificate(
        self, subject: str, holdings: _Authority, starts: float, ends: float | None
    ) -> x509.CertificateBuilder:
        """Returns what the certificates of CAs and of checklists have in common (RFC 6487)."""
        key, issuer_key = self._key(subject), self._key(holdings.issuer)
        is_ca = subject != _SIGNER
        critical: list[x509.ExtensionType] = [
            x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False),
            x509.CertificatePolicies([x509.PolicyInformation(_POLICY, None)]),
        ]
        if holdings.addresses:
            critical += [x509.UnrecognizedExtension(_ADDRESSES, der.addresses(holdings.addresses))]
        if holdings.numbers:
            critical += [x509.UnrecognizedExtension(_NUMBERS, der.numbers(holdings.numbers))]
        others: list[x509.ExtensionType] = [
            x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        ]
        if subject != ANCHOR:
            parent = _access(AuthorityInformationAccessOID.CA_ISSUERS, _uri(holdings.issuer, "cer"))
            crl = x509.UniformResourceIdentifier(_uri(holdings.issuer, "crl"))
            others += [
                _key_of_issuer(issuer_key),
                x509.AuthorityInformationAccess([parent]),
                x509.CRLDistributionPoints([x509.DistributionPoint([crl], None, None, None)]),
            ]
        builder = (
            x509.CertificateBuilder()
            .subject_name(_name(key))
            .issuer_name(_name(issuer_key))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(_date(starts))
            .not_valid_after(_date(time.time() + _YEAR if ends is None else ends))
        )
        for extension in (*critical, *others):
            builder = builder.add_extension(extension, critical=extension in critical)
        return builder

    def _make_key(self, name: str) -> None:
        key = rsa.generate_private_key(65537, 2048)
        encoded = key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, serialization.NoEncryption())
        files.write_atomically(self._private / f"{name}.key", encoded)

    def _key(self, name: str) -> rsa.RSAPrivateKey:
        encoded = (self._private / f"{name}.key").read_bytes()
        key = serialization.load_der_private_key(encoded, None, unsafe_skip_rsa_key_validation=True)
        assert isinstance(key, rsa.RSAPrivateKey)
        return key

    def _load(self, holder: str) -> _Authority:
        if not (path := self._private / f"{holder}.json").exists():
            raise UserError(f"the lab's RPKI has no holder {holder!r}", "Name a node of role 'as'")
        return msgspec.json.decode(path.read_bytes(), type=_Authority)

    def _save(self, holder: str, authority: _Authority) -> None:
        files.write_atomically(self._private / f"{holder}.json", msgspec.json.encode(authority))

    def _publish(self, path: Path, content: bytes) -> None:
        """Writes a file that rpki-client's own user can read, whatever the umask."""
        path.parent.mkdir(parents=True, exist_ok=True)
        for parent in path.relative_to(self.directory).parents:
            (self.directory / parent).chmod(0o755)
        with files.replacing(path, sync=False) as file:
            os.fchmod(file.fileno(), 0o644)
            file.write(content)


def _uri(holder: str, ending: str) -> str:
    return f"rsync://{_HOST}/repository/{holder}.{ending}"


def _access(method: x509.ObjectIdentifier, uri: str) -> x509.AccessDescription:
    return x509.AccessDescription(method, x509.UniformResourceIdentifier(uri))


def _name(key: rsa.RSAPrivateKey) -> x509.Name:
    identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest.hex()
    # The profile asks for a PrintableString, and the library has no public way to choose one.
    name = x509.NameAttribute(NameOID.COMMON_NAME, identifier, _ASN1Type.PrintableString)
    return x509.Name([name])


def _key_of_issuer(key: rsa.RSAPrivateKey) -> x509.AuthorityKeyIdentifier:
    return x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())


def _date(unix: float) -> datetime:
    return datetime.fromtimestamp(int(unix), UTC)
