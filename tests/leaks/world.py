"""What the client's programs look for: a name that is both APNA and ordinary, and ordinary ones."""

import datetime
import socket
import socketserver
import ssl
import threading
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import IPv4Address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from apnactl.lab.probes import Capture, ask
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.ipv4 import GRE, UDP
from tests.support.labs import add_record

LABEL, PAYLOAD, PORT = "hidden-name", "secret-request", 8080
HIDDEN, BOGUS = f"{LABEL}.apna.test", f"{LABEL}.bogus.test"
ORDINARY, LOCAL = "ordinary.unsigned.test", "printer.office.unsigned.test"
DANGLING = f"old.{HIDDEN}"
WILDCARD = "wild.unsigned.test"
PLAIN, SITE = "198.51.100.140", "203.0.113.10"  # of the hidden name; of all others, and of DNS

RECORDS = [
    (HIDDEN, "A", PLAIN),
    (HIDDEN, "MX", f"10 {HIDDEN}."),
    (HIDDEN, "TXT", '"hello"'),
    (HIDDEN, "SSHFP", f"4 2 {'ab' * 32}"),
    (HIDDEN, "CAA", '0 issue "example.org"'),
    (HIDDEN, "HTTPS", f"1 . alpn=h2 ipv4hint={PLAIN}"),
    (f"_http._tcp.{HIDDEN}", "SRV", f"0 0 {PORT} {HIDDEN}."),
    (f"_443._tcp.{HIDDEN}", "TLSA", f"3 1 1 {'cd' * 32}"),
    (f"_8443._https.{HIDDEN}", "HTTPS", f"1 {HIDDEN}. ipv4hint={PLAIN}"),
    (f"below.{HIDDEN}", "TXT", '"below"'),
    (DANGLING, "CNAME", "gone.apna.test."),
    (BOGUS, "A", PLAIN),
    *((name, "A", SITE) for name in (ORDINARY, LOCAL, f"*.{WILDCARD}")),
]


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True


@contextmanager
def serving(node, port, converse):
    with node.entered():  # where its threads stay, too
        server = _Server(("", port), lambda link, *_: converse(link))
        (thread := threading.Thread(target=server.serve_forever, args=[0.05])).start()
    with server:
        yield
        server.shutdown()
    thread.join()


class World(ExitStack):
    def __init__(self, lab, directory):
        super().__init__()
        self.asked_by_tls, self.certificate = [], directory / "tls.pem"
        for name in (HIDDEN, BOGUS):
            ask(lab["server"], "publish", name=name, ports=None, to=None)
        for record in RECORDS:
            add_record(lab, *record)
        self._tls = _tls_context(self.certificate)
        for node in ("server", "dns"):
            self.enter_context(serving(lab[node], PORT, _answer))
        self.enter_context(serving(lab["dns"], 853, self._relay_tls))
        self._captures = [
            self.enter_context(Capture(lab[node], interface))
            for node, interface in (("client", "eth0"), ("transit", "to-a"))
        ]

    def take_traffic(self):
        """All that was readable on the client's link and at transit since the last call."""
        datagrams = [it for capture in self._captures for it in capture.take_datagrams()]
        asked, self.asked_by_tls[:] = b"".join(self.asked_by_tls), []
        return Traffic(datagrams, asked)

    def _relay_tls(self, link):
        with (
            suppress(OSError),
            self._tls.wrap_socket(link, server_side=True) as client,
            client.makefile("rb") as queries,
            socket.socket(type=socket.SOCK_DGRAM) as knot,
        ):
            knot.connect(("127.0.0.1", 53))
            while query := queries.read(int.from_bytes(queries.read(2))):
                self.asked_by_tls.append(query)
                knot.send(query)
                answer = knot.recv(4096)
                client.sendall(len(answer).to_bytes(2) + answer)


def is_apna(datagram):
    in_udp = datagram.protocol == UDP and datagram.payload[8:].startswith(GRE_HEADER)
    return in_udp or datagram.protocol == GRE


class Traffic:
    def __init__(self, datagrams, asked_by_tls):
        self.asked_by_tls = asked_by_tls
        for datagram in datagrams:  # which pytest shows if the test fails
            if LABEL.encode() in datagram.payload.lower():
                print(IPv4Address(datagram.source), datagram.payload)
        self.bytes = b"".join(it.payload for it in datagrams).lower()
        # Four bytes would turn up in enough ciphertext, so APNA's own payloads are left out here.
        self._plain = b"".join(
            it.source.to_bytes(4) + it.destination.to_bytes(4) + it.payload * (not is_apna(it))
            for it in datagrams
        )

    @property
    def leaks(self):
        found = {
            "the name": LABEL.encode() in self.bytes + self.asked_by_tls,
            "the payload": f"{PAYLOAD} {LABEL}".encode() in self.bytes,
            "the ordinary address": socket.inet_aton(PLAIN) in self._plain,
        }
        return [what for what, is_there in found.items() if is_there]


def _answer(link):
    with suppress(OSError):
        link.recv(256)
        link.send(b"!")


def _tls_context(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=resolver"), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(IPv4Address(SITE))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + secret)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(path)
    return context
