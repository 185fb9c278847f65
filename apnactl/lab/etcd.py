"""A real etcd for the lab: its certificates, its members' command lines, and a probe."""

import http.client
import ssl
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from msgspec.structs import asdict

from apnactl.runtime.config import quoted
from apnactl.store.etcd.settings import EtcdSettings

_CA, _CLIENT = "ca", "client"
_VALIDITY = timedelta(days=365)  # to either side, as the lab moves clocks


@dataclass(frozen=True)
class EtcdCluster:
    directory: Path
    members: Mapping[str, str]  # IPv4 addresses by name
    client_port: int = 2379
    peer_port: int = 2380

    def make_certificates(self) -> None:
        self.directory.mkdir(0o700, parents=True, exist_ok=True)
        ca_key = ec.generate_private_key(ec.SECP256R1())
        self._issue(_CA, ca_key, ca_key, x509.BasicConstraints(ca=True, path_length=0))
        client, server = ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH
        key = ec.generate_private_key(ec.SECP256R1())
        self._issue(_CLIENT, key, ca_key, x509.ExtendedKeyUsage([client]))
        # A member checks its peers' source addresses, and on loopback they all have the first.
        for name, text in self.members.items():
            address = ip_address(text)
            addresses = {address, ip_address("127.0.0.1")} if address.is_loopback else {address}
            self._issue(
                f"member-{name}",
                ec.generate_private_key(ec.SECP256R1()),
                ca_key,
                x509.ExtendedKeyUsage([client, server]),
                x509.SubjectAlternativeName(map(x509.IPAddress, addresses)),
            )

    def settings(self, prefix: str = "/apna/") -> EtcdSettings:
        return EtcdSettings(
            endpoints=[f"https://{it}:{self.client_port}" for it in self.members.values()],
            ca_file=self.directory / f"{_CA}.crt",
            cert_file=self.directory / f"{_CLIENT}.crt",
            key_file=self.directory / f"{_CLIENT}.key",
            prefix=prefix,
        )

    def configuration(self, prefix: str = "/apna/") -> str:
        """Returns the lines of configuration that put an AS's store in this cluster."""
        keys = asdict(self.settings(prefix))
        endpoints = ", ".join(map(quoted, keys.pop("endpoints")))
        lines = [f"etcd.{key} = {quoted(value)}\n" for key, value in keys.items()]
        return "".join([f"etcd.endpoints = [{endpoints}]\n", *lines])

    def command(self, name: str, program: str = "etcd") -> list[str]:
        """Returns the command line that starts a member, for the first time or again."""
        peers = {it: f"https://{address}:{self.peer_port}" for it, address in self.members.items()}
        clients = f"https://{self.members[name]}:{self.client_port}"
        tls = {
            "cert-file": self.directory / f"member-{name}.crt",
            "key-file": self.directory / f"member-{name}.key",
            "trusted-ca-file": self.directory / f"{_CA}.crt",
            "client-cert-auth": "true",
        }
        options = {
            "name": name,
            "data-dir": self.directory / f"data-{name}",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers[name],
            "initial-advertise-peer-urls": peers[name],
            "initial-cluster": ",".join(f"{it}={url}" for it, url in peers.items()),
            "heartbeat-interval": 50,
            "election-timeout": 500,
            "pre-vote": "true",  # a member that comes back does not unseat the leader
            "logger": "zap",
            "log-level": "warn",
            **tls,
            **{f"peer-{option}": value for option, value in tls.items()},
        }
        return [program, *(f"--{option}={value}" for option, value in options.items())]

    def is_ready(self, name: str) -> bool:
        """Says whether a member has a quorum and no alarm, asking from the caller's namespace."""
        return '"health":"true"' in self.ask(name, "GET", "/health")

    def ask(self, name: str, method: str, path: str) -> str:
        """Returns a member's JSON answer, which is empty if the request fails."""
        settings = self.settings()
        context = ssl.create_default_context(cafile=settings.ca_file)
        context.load_cert_chain(settings.cert_file, settings.key_file)
        connection = http.client.HTTPSConnection(
            self.members[name], self.client_port, timeout=1, context=context
        )
        try:
            with closing(connection):
                connection.request(method, path, "{}" if method == "POST" else None)
                response = connection.getresponse()
                return response.read().decode() if response.status == http.client.OK else ""
        except (OSError, http.client.HTTPException):
            return ""

    def _issue(
        self,
        name: str,
        key: ec.EllipticCurvePrivateKey,
        ca_key: ec.EllipticCurvePrivateKey,
        *extensions: x509.ExtensionType,
    ) -> None:
        subject, issuer = (
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, it)]) for it in (name, _CA)
        )
        now, serial = datetime.now(UTC), x509.random_serial_number()
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), serial, now - _VALIDITY, now + _VALIDITY
        )
        if name == _CA:  # Python 3.13 insists on this, and on the identifiers
            usage = x509.KeyUsage(*[False] * 5, True, True, False, False)  # type: ignore[call-arg]
            builder = builder.add_extension(usage, critical=True)
        for extension in (
            *extensions,
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()),
        ):
            critical = isinstance(extension, x509.BasicConstraints)
            builder = builder.add_extension(extension, critical)
        pem = serialization.Encoding.PEM
        certificate = builder.sign(ca_key, hashes.SHA256())
        (self.directory / f"{name}.crt").write_bytes(certificate.public_bytes(pem))
        if name != _CA:
            path = self.directory / f"{name}.key"
            path.touch(0o600)
            path.write_bytes(
                key.private_bytes(
                    pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
                )
            )
