"""What no honest server would sign, and anchors that are miswritten."""

import asyncio

import dns.dnssec
import dns.message
import dns.name
import dns.rrset
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from dns.rdatatype import RdataType

from apnactl.base.clock import Now
from apnactl.dns.denial import Absence, Denials
from apnactl.dns.dnssec import MAX_KEYS, BogusError, Validator, parse_anchor
from apnactl.errors import UserError

APEX = dns.name.from_text("test")
PRIVATE = Ed25519PrivateKey.generate()
DIGEST = "ab" * 32
WRONG = "the signature of the TXT record of test. is wrong"


def key(flags=256, **changes):
    return dns.dnssec.make_dnskey(PRIVATE.public_key(), "ED25519", flags).replace(**changes)


def resolve(entry, signer, others=(), expiration=2000, signature_ttl=60):
    """The apex's TXT record, in a zone whose anchor is `entry`."""

    async def query(name, kind):
        keys = dns.rrset.from_rdata(APEX, 60, entry, signer, *others)
        text = dns.rrset.from_text(APEX, 60, "IN", "TXT", "text")
        rrset, by = (keys, entry) if kind == RdataType.DNSKEY else (text, signer)
        signature = dns.dnssec.sign(rrset, PRIVATE, APEX, by.replace(algorithm=15), 1, expiration)
        signature = signature.replace(algorithm=by.algorithm, key_tag=dns.dnssec.key_id(by))
        response = dns.message.make_response(dns.message.make_query(name, kind))
        response.answer = [rrset, dns.rrset.from_rdata(APEX, signature_ttl, signature)]
        return dns.message.from_wire(response.to_wire())

    anchor = parse_anchor(f"test. DS {dns.dnssec.make_ds(APEX, entry, 'SHA256')}")
    validator = Validator([anchor], lambda: Now(0, 1000))
    return asyncio.run(validator.resolve(APEX, RdataType.TXT, query))


@pytest.mark.parametrize(
    ("signature", "ttl"), [({}, 60), ({"expiration": 1005}, 5), ({"signature_ttl": 7}, 7)]
)
def test_a_record_is_not_cached_beyond_its_signature(signature, ttl):
    rrset, is_signed, _ = resolve(key(257), key(), **signature)
    assert (rrset.ttl, is_signed) == (ttl, True)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ((key(257 | 128), key()), "no key of the zone test. matches its DS record"),
        ((key(1), key()), "the signature of the DNSKEY record of test. is wrong"),
        ((key(257), key(256 | 128)), WRONG),
        ((key(257), key(0)), WRONG),
        ((key(257), key(protocol=2)), WRONG),
        *(((key(257), key(algorithm=it, key=b"")), WRONG) for it in (1, 3, 8, 13, 15, 200)),
        *(((key(257), key(algorithm=8, key=it)), WRONG) for it in (b"\0", b"\1\3", b"\1\3\5")),
        (
            (key(257), key(), [key(key=bytes([n]) * 32) for n in range(MAX_KEYS - 1)]),
            "the zone test. has no keys, or too many",
        ),
    ],
)
def test_a_key_that_is_revoked_malformed_or_not_for_zones_signs_nothing(keys, why):
    with pytest.raises(BogusError) as raised:
        resolve(*keys)
    assert str(raised.value) == why


def lone_link(algorithm=1, flags=0, iterations=0, salt="-"):
    """The whole NSEC3 chain of a zone that has only its apex."""
    hashed = dns.dnssec.nsec3_hash(APEX, salt.strip("-"), iterations, 1)
    text = f"{algorithm} {flags} {iterations} {salt} {hashed} NS SOA"
    return dns.rrset.from_text(f"{hashed}.test.", 60, "IN", "NSEC3", text)


@pytest.mark.parametrize(
    ("fields", "absence"),
    [
        ({}, Absence.NO_NAME),
        ({"iterations": 150}, Absence.NO_NAME),
        ({"flags": 1}, Absence.UNSIGNED_BELOW),
        ({"iterations": 151}, None),
        ({"flags": 3}, None),
        ({"algorithm": 2}, None),
    ],
)
def test_an_nsec3_record_counts_only_if_it_is_understood(fields, absence):
    name = dns.name.from_text("gone.test")
    assert Denials(APEX, [lone_link(**fields)]).absence(name, RdataType.DS) is absence


def test_many_salts_cost_no_more_hashes_than_one(monkeypatch):
    links, hashed, real = [lone_link(salt=f"{n:02}") for n in range(8)], [], dns.dnssec.nsec3_hash
    monkeypatch.setattr(dns.dnssec, "nsec3_hash", lambda *it: hashed.append(it[0]) or real(*it))
    Denials(APEX, links).absence(dns.name.from_text("a.b.test"), RdataType.TXT)
    assert list(map(str, hashed)) == ["a.b.test.", "b.test.", "test.", "*.test."]


@pytest.mark.parametrize("start", ["test. DS", "test. 3600 IN DS", "TEST"])
def test_an_anchor_is_written_as_in_a_zone_file(start):
    assert parse_anchor(f"{start} 1 13 2 {DIGEST}") == dns.rrset.from_text(
        APEX, 0, "IN", "DS", f"1 13 2 {DIGEST}"
    )


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("", "is not a DS record"),
        ("test. DS 1 13 2 abcd", "is not a DS record"),
        (f"a..b DS 1 13 2 {DIGEST}", "is not a DS record"),
        (f"test. DS 1 31 2 {DIGEST}", "has an algorithm or digest that is not supported"),
        (f"test. DS 1 13 22 {DIGEST}", "has an algorithm or digest that is not supported"),
    ],
)
def test_a_miswritten_anchor_does_not_turn_validation_off(text, why):
    with pytest.raises(UserError) as raised:
        parse_anchor(text)
    assert raised.value.cause == f"{text!r} {why}"
