"""Nothing that the validator remembers outlives its TTL (RFC 4035, section 5.3.3)."""

import asyncio

import dns.dnssec
import dns.message
import dns.name
import dns.rrset
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from dns.rdatatype import RdataType

from apnactl.base.clock import Now
from apnactl.dns.dnssec import Validator, parse_anchor

APEX, NAME = dns.name.from_text("test"), dns.name.from_text("www.test")


class Key:
    def __init__(self):
        self.private = Ed25519PrivateKey.generate()
        self.public = dns.dnssec.make_dnskey(self.private.public_key(), "ED25519")

    def signed(self, rrset):
        signature = dns.dnssec.sign(rrset, self.private, APEX, self.public, 1, 10**6)
        return [rrset, dns.rrset.from_rdata(rrset.name, rrset.ttl, signature)]


class Zone:
    """Its one name has the `types`, and no DS record."""

    def __init__(self, key_ttl, denial_ttl, types):
        self.key_ttl, self.denial_ttl, self.types = key_ttl, denial_ttl, types
        self.entry, self.signer, self.seconds = Key(), Key(), 0
        anchor = parse_anchor(f"test. DS {dns.dnssec.make_ds(APEX, self.entry.public, 'SHA256')}")
        self.validator = Validator([anchor], lambda: Now(self.seconds, 1000 + self.seconds))

    async def query(self, name, kind):
        response = dns.message.make_response(dns.message.make_query(name, kind))
        if kind == RdataType.DNSKEY:
            keys = dns.rrset.from_rdata(APEX, self.key_ttl, self.entry.public, self.signer.public)
            response.answer = self.entry.signed(keys)
        elif kind == RdataType.DS:
            denial = dns.rrset.from_text(NAME, self.denial_ttl, "IN", "NSEC", f"test. {self.types}")
            response.authority = self.signer.signed(denial)
        else:
            response.answer = self.signer.signed(dns.rrset.from_text(NAME, 1, "IN", "TXT", "text"))
        return dns.message.from_wire(response.to_wire())

    def is_signed_at(self, seconds):
        self.seconds = seconds
        return asyncio.run(self.validator.resolve(NAME, RdataType.TXT, self.query)).is_signed


def test_a_name_counts_as_unsigned_no_longer_than_the_proof_holds():
    zone = Zone(key_ttl=3600, denial_ttl=5, types="NS")
    assert not zone.is_signed_at(0)
    zone.types = "TXT"
    assert [zone.is_signed_at(seconds) for seconds in (4, 5)] == [False, True]


def test_a_new_key_is_used_once_the_old_one_has_left_the_cache():
    zone = Zone(key_ttl=5, denial_ttl=3600, types="TXT")
    assert zone.is_signed_at(0)
    zone.signer = Key()
    assert zone.is_signed_at(5)
