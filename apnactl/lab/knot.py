"""A real Knot DNS server, with signed zones that take dynamic updates."""

import base64
import secrets
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import dns.dnssec
import dns.exception
import dns.message
import dns.query
import dns.reversename
import dns.update

from apnactl.dns.records import read_key, txt
from apnactl.lab.waiting import eventually
from apnactl.runtime import files
from apnactl.runtime.config import quoted
from apnactl.runtime.processes import find_program

ROOT = "test"  # the zone that hosts trust, and from which the others are delegated
SIGNED, UNSIGNED, BOGUS = "apna.test", "unsigned.test", "bogus.test"
DELEGATED = (SIGNED, UNSIGNED, BOGUS)
REVERSE = "in-addr.arpa"  # the zone that ASes trust, from which each AID has one delegated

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


def reverse_zone(aid: str) -> str:
    return dns.reversename.from_address(aid).to_text(omit_final_dot=True)


class Knot:
    """A Knot server. Its methods talk to 127.0.0.1, so they are called inside its namespace."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.key_file = directory / "update.key"

    @property
    def command(self) -> list[str]:
        return [executable() or "knotd", "--config", str(self.directory / "knot.conf")]

    def configure(self, address: str, reverse_zones: Collection[str] = ()) -> None:
        secret = base64.b64encode(secrets.token_bytes(32)).decode()
        zones = {"root": ROOT, "signed": SIGNED, "unsigned": UNSIGNED, "bogus": BOGUS}
        is_v6 = ":" in address
        listen = '[ "0.0.0.0@53", "::@53" ]' if is_v6 else "0.0.0.0@53"
        text = _CONFIG.format(
            directory=quoted(self.directory), secret=secret, listen=listen, **zones
        )
        reverse = [REVERSE, *reverse_zones] if reverse_zones else []
        text += "".join(f"  - domain: {zone}\n" for zone in reverse)
        files.write_atomically(self.directory / "knot.conf", text.encode())
        files.write_atomically(self.key_file, f"hmac-sha256:lab:{secret}\n".encode())
        for zone in (*zones.values(), *reverse):
            lines = ["$TTL 60", f"@ SOA ns.{ROOT}. lab.{ROOT}. 1 60 60 600 60", f"@ NS ns.{ROOT}."]
            if zone == ROOT:
                lines += [f"ns {'AAAA' if is_v6 else 'A'} {address}"]
                lines += [f"{child}. NS ns" for child in DELEGATED]
            if zone == REVERSE:
                lines += [f"{child}. NS ns.{ROOT}." for child in reverse_zones]
            (self.directory / f"{zone}.zone").write_text("\n".join(lines) + "\n")

    def is_ready(self) -> bool:
        return all(map(self.ds_of, (ROOT, SIGNED, BOGUS)))

    def complete_chain(self) -> str:
        """Publishes the DS records, a wrong one for the bogus zone, and returns the anchor."""
        eventually(self.is_ready)
        for zone in (SIGNED, BOGUS):
            self.add(ROOT, f"{zone}.", "DS", str(self.ds_of(SIGNED)))
        return f"{ROOT}. DS {self.ds_of(ROOT)}"

    def complete_reverse_chain(self, zones: Collection[str]) -> str:
        """Publishes the DS records of the reverse zones, and returns their anchor."""
        eventually(lambda: all(map(self.ds_of, (REVERSE, *zones))))
        for zone in zones:
            self.add(REVERSE, f"{zone}.", "DS", str(self.ds_of(zone)))
        return f"{REVERSE}. DS {self.ds_of(REVERSE)}"

    def add(self, zone: str, name: str, kind: str, value: str) -> None:
        update = dns.update.UpdateMessage(zone, keyring=read_key(self.key_file))
        update.add(name, 60, kind, value)
        _send(update, name)

    def replace(self, zone: str, name: str, kind: str, *values: str) -> None:
        """Replaces the name's records of one type. Without values, it removes them."""
        update = dns.update.UpdateMessage(zone, keyring=read_key(self.key_file))
        update.delete(name, kind)
        for value in values:
            update.add(name, 60, kind, value)
        _send(update, name)

    def set_as_records(self, aid: str, *texts: str) -> None:
        """Replaces what an AS has published, until its daemon next writes its own."""
        self.replace(reverse_zone(aid), "_apna", "TXT", *(str(txt(it)) for it in texts))

    def records(self, name: str, kind: str) -> list[Any]:
        response = dns.query.tcp(dns.message.make_query(name, kind), "127.0.0.1", timeout=5)
        return [record for rrset in response.answer for record in rrset]

    def ds_of(self, zone: str) -> str | None:
        with suppress(OSError, EOFError, dns.exception.Timeout):
            for key in self.records(zone, "DNSKEY"):
                if key.flags & _SECURE_ENTRY_POINT:
                    return dns.dnssec.make_ds(f"{zone}.", key, "SHA256").to_text()
        return None


def _send(update: dns.update.UpdateMessage, name: str) -> None:
    if rcode := dns.query.tcp(update, "127.0.0.1", timeout=10).rcode():
        raise OSError(f"Knot refused an update of {name}: {rcode.name}")
