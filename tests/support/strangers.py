"""An AS's discovery over a real store, Knot and rpki-client, and the strangers that it finds."""

import asyncio
import subprocess
import time
from contextlib import contextmanager
from ipaddress import IPv4Address

import dns.dnssec
import dns.message
import dns.query
import dns.update

from apnactl.control import audit
from apnactl.control.peers import trust
from apnactl.control.peers.budgets import Trigger
from apnactl.control.peers.discovery import PAUSE, Discovery
from apnactl.control.peers.examiner import Examiner
from apnactl.control.peers.index import PeerIndex
from apnactl.control.peers.refresh import Refresher
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.crypto.primitives import SignatureKey
from apnactl.dns import as_records, records
from apnactl.lab.knot import executable
from apnactl.lab.waiting import eventually
from apnactl.store.records import Peer
from apnactl.wire.claim import Claim
from tests.dns.zones import LOCAL, SECRET, SERVER_CONFIG, free_port
from tests.support.memory import EPOCH, Certifier

TOP = "in-addr.arpa"
SIGNED, UNSIGNED, BOGUS = f"2.0.192.{TOP}", f"100.51.198.{TOP}", f"0.18.198.{TOP}"
CLASSLESS = f"128/25.{SIGNED}"  # 192.0.2.128/25, delegated as RFC 2317 describes
HOLDER, ASN = "holder", 64500
BOTH = 'peer_proofs = ["rpki", "dnssec"]'

_PARENTS = {SIGNED: TOP, UNSIGNED: TOP, BOGUS: TOP, CLASSLESS: SIGNED}


class ReverseZones:
    def __init__(self, directory):
        self.server, self.config = (LOCAL, free_port()), directory / "knot.conf"
        text = SERVER_CONFIG.format(directory=directory, port=self.server[1], secret=SECRET)
        text += "zone:\n"
        for number, zone in enumerate((TOP, *_PARENTS)):
            signing = "off" if zone == UNSIGNED else "on"
            text += f'  - domain: "{zone}"\n    file: {number}\n    dnssec-signing: {signing}\n'
            lines = ["$TTL 60", "@ SOA ns.test. lab.test. 1 60 60 600 60", "@ NS ns.test."]
            lines += [f"{it}. NS ns.test." for it, parent in _PARENTS.items() if parent == zone]
            lines += ["129 CNAME 129.128/25"] * (zone == SIGNED)
            (directory / str(number)).write_text("\n".join(lines) + "\n")
        self.config.write_text(text)
        self._key = dns.tsig.Key("update", SECRET)

    @contextmanager
    def running(self):
        with subprocess.Popen([executable() or "knotd", "--config", self.config]) as server:
            try:
                eventually(lambda: all(map(self._ds, (TOP, SIGNED, BOGUS, CLASSLESS))))
                for child, like in ((SIGNED, SIGNED), (CLASSLESS, CLASSLESS), (BOGUS, SIGNED)):
                    self.replace(_PARENTS[child], f"{child}.", "DS", self._ds(like))
                self.anchor = f"{TOP}. DS {self._ds(TOP)}"
                yield self
            finally:
                server.kill()

    def replace(self, zone, name, kind, *values):
        update = dns.update.UpdateMessage(zone, keyring=self._key)
        update.delete(name, kind)
        for value in values:
            update.add(name, 60, kind, value)
        assert dns.query.tcp(update, LOCAL, timeout=10, port=self.server[1]).rcode() == 0

    def _ds(self, zone):
        query = dns.message.make_query(zone, "DNSKEY")
        try:
            answer = dns.query.tcp(query, LOCAL, timeout=5, port=self.server[1]).answer
        except (OSError, EOFError):
            return None
        keys = (key for rrset in answer for key in rrset if key.flags & 1)
        return next((dns.dnssec.make_ds(f"{zone}.", it, "SHA256").to_text() for it in keys), None)


class Stranger:
    """Another AS, which starts with nothing in DNS."""

    def __init__(self, zones, rpki, address, zone):
        self.aid, self._zones, self._rpki, self._zone = int(IPv4Address(address)), zones, rpki, zone
        self.root, self.serial = SignatureKey.generate(), int(time.time()) - 1000
        self._unsigned = Certifier(self.aid, time.time()).descriptor._replace(asn=ASN)
        self.withdraw()

    @property
    def descriptor(self):
        return self._unsigned._replace(serial=self.serial).signed_by(self.root)

    def replace_root(self):
        self.root, self.serial = SignatureKey.generate(), self.serial + 1

    def checklist(self, **options):
        return self._rpki.sign(HOLDER, f"{Claim.of(self.descriptor).text}\n".encode(), **options)

    def publish(self, checklist=b"", descriptor=None):
        self.publish_texts(*as_records.texts_of(descriptor or self.descriptor, checklist))
        return checklist

    def publish_texts(self, *texts):
        owner = as_records.owner_in(self._zone, self.aid)
        self._zones.replace(self._zone, owner, "TXT", *(str(records.txt(it)) for it in texts))

    def withdraw(self):
        self.publish_texts()


class Finder:
    """The discovery of `isp`, whose clock starts at the real time and moves only by `wait`."""

    def __init__(self, isp, zones, rpki, capacity=1000):
        isp.time = time.time() - EPOCH
        isp.apply(BOTH)
        self.isp, self.store = isp, isp.store
        self.resolvers, self.sent_at, self.asked_aas = [zones.server], {}, []
        settings = DiscoverySettings(None, (zones.anchor,), rpki.cache, rpki.tals)
        self.examiner = Examiner(settings, lambda: self.resolvers)
        self.index = PeerIndex(isp.store)
        self.discovery = Discovery(
            isp.provider, self.index, self.examiner, capacity, lambda it: self.sent_at.get(it, 0)
        )
        self.refresher = Refresher(isp.provider, self.index, self.discovery, self._silent_aa)

    async def _silent_aa(self, aid):
        self.asked_aas.append(aid)
        await asyncio.sleep(0)
        return b""

    def find(self, stranger, trigger=Trigger.HOST):
        """Looks the stranger up, and returns what proves its key then, or None."""
        self.isp.time += PAUSE
        self.isp.run(self.discovery.look_up, stranger.aid, trigger)
        return self.proof_of(stranger)

    def wait(self, seconds):
        """Lets the time pass at once, and makes the checks that are due by then."""
        self.isp.run(self.refresher.catch_up)
        self.isp.time += seconds
        self.isp.run(self.refresher.every_second)

    def refresh(self, stranger):
        """Uses the peer until its next periodic check, and returns its proof after that."""
        self.sent_at[stranger.aid] = int(self.isp.now.unix)
        self.wait(self.store.policy.keys.refresh_peers)
        return self.proof_of(stranger)

    def proof_of(self, stranger):
        peer = self.store.get(Peer, stranger.aid)
        return peer.proof if peer and self.descriptor_of(stranger) else None

    def descriptor_of(self, stranger):
        return trust.descriptor_of(self.store, stranger.aid)

    @property
    def decisions(self):
        entries = audit.verified(self.store)
        return [f"{it.action}: {it.reason}" for it in entries if it.user == "apnactl"]
