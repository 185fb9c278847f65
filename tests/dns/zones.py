"""A real Knot server with a zone for each way of signing, and a wire that can be meddled with."""

import asyncio
import base64
import socket
import time
from contextlib import suppress

import dns.dnssec
import dns.exception
import dns.message
import dns.query
import dns.update

from apnactl.base.clock import Now
from apnactl.crypto.ephid import Kind
from apnactl.dns import records
from apnactl.dns.dnssec import Validator, parse_anchor
from apnactl.dns.transport import Client
from apnactl.errors import UserError
from tests.support.memory import Certifier

LOCAL = "127.0.0.1"
SECRET = base64.b64encode(b"k" * 32).decode()
_CERTIFIER = Certifier(1)
CERTIFICATES = [_CERTIFIER.credential(Kind.RECEIVE, 1000 - n).certificate for n in range(8)]
GENUINE, OTHER = CERTIFICATES[:2]

_SIGNED = "dnssec-signing: on"
_POLICIES = {
    "hashed": "nsec3: on\n    nsec3-iterations: 5",
    "optout": "nsec3: on\n    nsec3-opt-out: on",
    "costly": "nsec3: on\n    nsec3-iterations: 151",
    "rsa": "algorithm: rsasha256\n    ksk-size: 1024\n    zsk-size: 1024",
    "edwards": "algorithm: ed25519",
}
_ZONES = {
    **{f"{it}.test": _SIGNED for it in ("nsec", "sha1", "downgrade", "future", "bogus", "island")},
    "crowded.test": _SIGNED,
    **{f"{it}.test": f"{_SIGNED}\n    dnssec-policy: {it}" for it in _POLICIES},
    **{f"open.{it}.test": "" for it in ("nsec", "hashed", "optout", "compact")},
    "compact.test": "module: mod-onlinesign",
    "test": _SIGNED,
    "elsewhere": "",
}
SERVER_CONFIG = """\
server:
  rundir: {directory}
  listen: 127.0.0.1@{port}
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: warning
database:
  storage: {directory}
key:
  - id: update
    algorithm: hmac-sha256
    secret: {secret}
acl:
  - id: update
    key: update
    action: update
template:
  - id: default
    storage: {directory}
    acl: update
"""
_LONG = ".".join(["x" * 60] * 3)
_RECORDS = f"""\
$TTL 60
@ SOA ns.test. lab.test. 1 60 60 600 60
@ NS ns.test.
www A 192.0.2.1
_apna.www TXT "{GENUINE.to_text()}"
_apna.other TXT "{OTHER.to_text()}"
_apna.deep.below.empty TXT "{GENUINE.to_text()}"
plain A 192.0.2.2
_apna.typeless A 192.0.2.2
below._apna.hollow A 192.0.2.2
_apna.foreign TXT "v=spf1 -all"
_apna.garbled TXT "v=apna1 AAAA"
*.wild TXT "{GENUINE.to_text()}"
_apna.own.wild TXT "{OTHER.to_text()}"
*.tame A 192.0.2.2
*.aliases CNAME _apna.www
*.astray CNAME gone.edwards.test.
nickname CNAME plain
_apna.alias 7 CNAME _apna.www
_apna.abroad CNAME _apna.www.edwards.test.
_apna.dangling CNAME gone
_apna.leaving CNAME _apna.www.elsewhere.
_apna.loop CNAME _apna.loop
moved DNAME edwards.test.
swollen DNAME {_LONG}.edwards.test.
"""


def free_port():
    """For both TCP and UDP."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind((LOCAL, 0))
            with suppress(OSError):
                udp.bind(tcp.getsockname())
                return tcp.getsockname()[1]


class Zones:
    def __init__(self, directory):
        self.port, self.config = free_port(), directory / "knot.conf"
        text = (
            SERVER_CONFIG.format(directory=directory, port=self.port, secret=SECRET) + "policy:\n"
        )
        text += "".join(f"  - id: {name}\n    {how}\n" for name, how in _POLICIES.items())
        text += "zone:\n" + "".join(f"  - domain: {it}\n    {how}\n" for it, how in _ZONES.items())
        self.config.write_text(text)
        for zone in _ZONES:
            cuts = "".join(f"{it}. NS ns.test.\n" for it in _ZONES if it.partition(".")[2] == zone)
            glue = f"ns A {LOCAL}\n" if zone == "test" else ""
            (directory / f"{zone}.zone").write_text(_RECORDS + cuts + glue)
        (directory / "update.key").touch(0o600)
        (directory / "update.key").write_text(f"hmac-sha256:update:{SECRET}\n")
        self.key = records.read_key(directory / "update.key")

    def ask(self, name, kind):
        query = dns.message.make_query(name, kind, want_dnssec=True)
        return dns.query.tcp(query, LOCAL, timeout=5, port=self.port)

    def is_ready(self):
        with suppress(OSError, EOFError, dns.exception.Timeout):
            return all(
                self.ask(it, "DNSKEY" if how else "SOA").answer for it, how in _ZONES.items()
            )

    def ds(self, zone, digest="SHA256"):
        keys = self.ask(zone, "DNSKEY").answer[0]
        (key,) = [key for key in keys if key.flags & 1]
        policy = dns.dnssec.allow_all_policy
        return dns.dnssec.make_ds(keys.name, key, digest, policy=policy).to_text()

    def delegate(self):
        signers = {it: [self.ds(f"{it}.test")] for it in ("nsec", "compact", *_POLICIES)}
        signers["sha1"] = [self.ds("sha1.test", "SHA1")]
        signers["downgrade"] = [self.ds("downgrade.test", "SHA1"), self.ds("nsec.test")]
        signers["future"] = ["1 200 2 " + "00" * 32]
        # The server sorts them, which leaves the true one last.
        tag, algorithm, *_ = (true := self.ds("crowded.test")).split()
        signers["crowded"] = [*(f"{tag} {algorithm} 2 {n:064}" for n in range(20)), true]
        signers["bogus"] = [self.ds("nsec.test")]
        update = dns.update.UpdateMessage("test", keyring=self.key)
        for child, values in signers.items():
            update.add(child, 60, "DS", *values)
        assert dns.query.tcp(update, LOCAL, timeout=10, port=self.port).rcode() == 0
        self.anchor = f"test. DS {self.ds('test')}"


class Host:
    """It is its own client, so that `meddle` can change or replace each answer on the way."""

    def __init__(self, zones, *anchors):
        self.zones, self.ahead, self.asked = zones, 0, []
        self.meddle = lambda response: None
        self.validator = Validator(list(map(parse_anchor, anchors or [zones.anchor])), self.now)

    def now(self):
        return Now(self.ahead, time.time() + self.ahead)

    async def ask(self, query):
        with Client((LOCAL, self.zones.port)) as client:
            return self._meddled(query, await client.ask(query))

    async def exchange(self, query, by_tcp):
        with Client((LOCAL, self.zones.port)) as client:
            return self._meddled(query, await client.exchange(query, by_tcp))

    def _meddled(self, query, wire):
        response = dns.message.from_wire(wire, keyring=False)
        self.asked.append((dns.message.from_wire(query, keyring=False).payload, len(wire)))
        if response.had_tsig:
            return self.meddle(response) or wire
        return self.meddle(response) or response.to_wire(max_size=0xFFFF, want_shuffle=False)

    def on(self, question, change):
        self.meddle = lambda it: change(it) if question_of(it) == question else None

    def look_up(self, name):
        return asyncio.run(records.QuerySession(self.validator, self).certificates(name))

    def outcome(self, name):
        """The certificates, or why there is no telling."""
        try:
            return self.look_up(name)[0]
        except UserError as error:
            return error.cause.removeprefix("the answer is ")

    def publish(self, name, certificates, zone, key=None):
        owner, texts = records.owner_of(name), [it.to_text() for it in certificates]
        asyncio.run(records.replace(owner, texts, zone, key or self.zones.key, self))


def question_of(message):
    return f"{message.question[0].name} {message.question[0].rdtype.name}"
