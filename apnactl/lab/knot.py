"""A real Knot DNS server, with signed zones that take dynamic updates."""

import base64
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import dns.dnssec
import dns.exception
import dns.message
import dns.query
import dns.update

from apnactl.dns.records import read_key
from apnactl.lab.waiting import eventually
from apnactl.runtime import files
from apnactl.runtime.config import quoted
from apnactl.runtime.processes import find_program

ROOT = "test"  # the zone that hosts trust, and from which the others are delegated
SIGNED, UNSIGNED, BOGUS = "apna.test", "unsigned.test", "bogus.test"
DELEGATED = (SIGNED, UNSIGNED, BOGUS)

_SECURE_ENTRY_POINT = 0x0001
_CONFIG = """\
server:
  rundir: {directory}
  listen: {listen}
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: warning
database:
  storage: {directory}
key:
  - id: lab
    algorithm: hmac-sha256
    secret: {secret}
acl:
  - id: update
    key: lab
    action: update
policy:
  - id: hashed
    nsec3: on
template:
  - id: default
    storage: {directory}
    acl: update
    dnssec-signing: on
zone:
  - domain: {root}
  - domain: {signed}
    dnssec-policy: hashed
  - domain: {bogus}
  - domain: {unsigned}
    dnssec-signing: off
"""


def executable() -> str | None:
    return find_program("knotd", "/usr/sbin")


class Knot:
    """A Knot server. Its methods talk to 127.0.0.1, so they are called inside its namespace."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.key_file = directory / "update.key"

    @property
    def command(self) -> list[str]:
        return [executable() or "knotd", "--config", str(self.directory / "knot.conf")]

    def configure(self, address: str) -> None:
        secret = base64.b64encode(secrets.token_bytes(32)).decode()
        zones = {"root": ROOT, "signed": SIGNED, "unsigned": UNSIGNED, "bogus": BOGUS}
        is_v6 = ":" in address
        listen = '[ "0.0.0.0@53", "::@53" ]' if is_v6 else "0.0.0.0@53"
        text = _CONFIG.format(
            directory=quoted(self.directory), secret=secret, listen=listen, **zones
        )
        files.write_atomically(self.directory / "knot.conf", text.encode())
        files.write_atomically(self.key_file, f"hmac-sha256:lab:{secret}\n".encode())
        for zone in zones.values():
            lines = ["$TTL 60", f"@ SOA ns.{ROOT}. lab.{ROOT}. 1 60 60 600 60", f"@ NS ns.{ROOT}."]
            if zone == ROOT:
                lines += [f"ns {'AAAA' if is_v6 else 'A'} {address}"]
                lines += [f"{child}. NS ns" for child in DELEGATED]
            (self.directory / f"{zone}.zone").write_text("\n".join(lines) + "\n")

    def is_ready(self) -> bool:
        return all(map(self._ds_of, (ROOT, SIGNED, BOGUS)))

    def complete_chain(self) -> str:
        """Publishes the DS records, a wrong one for the bogus zone, and returns the anchor."""
        eventually(self.is_ready)
        for zone in (SIGNED, BOGUS):
            self.add(ROOT, f"{zone}.", "DS", str(self._ds_of(SIGNED)))
        return f"{ROOT}. DS {self._ds_of(ROOT)}"

    def add(self, zone: str, name: str, kind: str, value: str) -> None:
        update = dns.update.UpdateMessage(zone, keyring=read_key(self.key_file))
        update.add(name, 60, kind, value)
        if rcode := dns.query.tcp(update, "127.0.0.1", timeout=10).rcode():
            raise OSError(f"Knot refused an update of {name}: {rcode.name}")

    def records(self, name: str, kind: str) -> list[Any]:
        response = dns.query.tcp(dns.message.make_query(name, kind), "127.0.0.1", timeout=5)
        return [record for rrset in response.answer for record in rrset]

    def _ds_of(self, zone: str) -> str | None:
        with suppress(OSError, EOFError, dns.exception.Timeout):
            for key in self.records(zone, "DNSKEY"):
                if key.flags & _SECURE_ENTRY_POINT:
                    return dns.dnssec.make_ds(f"{zone}.", key, "SHA256").to_text()
        return None
