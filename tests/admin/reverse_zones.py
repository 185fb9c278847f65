"""A real Knot server with two reverse zones for 203.0.113.1: its /24, and one as in RFC 2317."""

import subprocess
from contextlib import contextmanager, suppress

import dns.exception
import dns.message
import dns.query

from apnactl.lab.knot import executable
from apnactl.lab.waiting import eventually
from tests.dns.zones import LOCAL, SECRET, SERVER_CONFIG, free_port

WHOLE, CLASSLESS = "113.0.203.in-addr.arpa", "0/26.113.0.203.in-addr.arpa"

_APEX = "$TTL 60\n@ SOA ns.test. lab.test. 1 60 60 600 60\n@ NS ns.test.\n"


class ReverseZones:
    def __init__(self, directory):
        self.directory, self.port, self.key_file = directory, free_port(), directory / "update.key"
        self.key_file.touch(0o600)
        self.key_file.write_text(f"hmac-sha256:update:{SECRET}\n")

    @contextmanager
    def serving(self, pasted=None):
        """`pasted` maps the names of zones to further lines of their files."""
        config = SERVER_CONFIG.format(directory=self.directory, port=self.port, secret=SECRET)
        config += "zone:\n"
        for number, zone in enumerate((WHOLE, CLASSLESS)):
            config += f"  - domain: {zone}\n    file: {number}.zone\n"
            (self.directory / f"{number}.zone").write_text(_APEX + (pasted or {}).get(zone, ""))
        (path := self.directory / "knot.conf").write_text(config)
        with subprocess.Popen([executable() or "knotd", "--config", path]) as server:
            try:
                eventually(self._is_ready)
                yield self
            finally:
                server.kill()

    def texts(self, zone):
        answer = self._answer(f"_apna.1.{zone}", "TXT")
        return sorted(b"".join(it.strings).decode() for rrset in answer for it in rrset)

    def _answer(self, name, kind):
        return dns.query.tcp(dns.message.make_query(name, kind), LOCAL, 5, self.port).answer

    def _is_ready(self):
        with suppress(OSError, EOFError, dns.exception.Timeout):
            return self._answer(WHOLE, "SOA") and self._answer(CLASSLESS, "SOA")
