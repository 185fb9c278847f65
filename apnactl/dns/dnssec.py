"""A DNSSEC validator that follows the chain of trust from an anchor, and trusts no resolver."""

import struct
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import dns.dnssec
import dns.exception
import dns.name
import dns.rrset
from cachetools import FIFOCache
from cryptography.exceptions import UnsupportedAlgorithm
from dns.dnssectypes import Algorithm, DSDigest
from dns.message import Message
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import RdataType
from dns.rdtypes.dnskeybase import Flag
from dns.rrset import RRset

from apnactl.base.clock import Now
from apnactl.dns.denial import Absence, Denials, proofs_among
from apnactl.errors import UserError

MAX_CACHED_NAMES = 4096
MAX_CACHE_TIME = 3600
MAX_NEGATIVE_CACHE_TIME = 60
# A hostile zone could otherwise have us try thousands of keys and signatures.
MAX_KEYS = MAX_SIGNATURES = MAX_DENIALS = 8

_ALGORITHMS = {
    Algorithm.RSASHA1, Algorithm.RSASHA1NSEC3SHA1, Algorithm.RSASHA256, Algorithm.RSASHA512,
    Algorithm.ECDSAP256SHA256, Algorithm.ECDSAP384SHA384, Algorithm.ED25519, Algorithm.ED448,
}  # fmt: skip
_DIGESTS = {DSDigest.SHA1, DSDigest.SHA256, DSDigest.SHA384}
# The last three come from keys that are malformed, or that this system's OpenSSL refuses.
_INVALID = (dns.exception.DNSException, ValueError, struct.error, UnsupportedAlgorithm)

# The authority section must be parsed with `one_rr_per_rrset`, or an NSEC at a cut may be lost.
Query = Callable[[Name, RdataType], Awaitable[Message]]


class BogusError(Exception):
    """An answer from a signed zone that does not validate."""


class Answer(NamedTuple):
    rrset: RRset | None  # of the type that was asked for, or a CNAME
    is_signed: bool
    expires: int = 0  # the signature that validated `rrset`


class _Zone(NamedTuple):
    name: Name
    keys: RRset | None  # None if it is not signed


def parse_anchor(text: str) -> RRset:
    """Parses a trust anchor, which is a DS record in the format of a zone file."""
    owner, *words = text.split() or [""]
    fields = words[words.index("DS") + 1 :] if "DS" in words else words
    remedy = 'Write it in `dns.trust_anchors` as "example.org. DS 12345 13 2 0123...CDEF"'
    try:
        ds = dns.rrset.from_text(dns.name.from_text(owner), 0, IN, RdataType.DS, " ".join(fields))
    except dns.exception.DNSException:
        raise UserError(f"{text!r} is not a DS record", remedy) from None
    if not _supported_ds(list(ds)):  # it would quietly turn validation off for its zone
        raise UserError(f"{text!r} has an algorithm or digest that is not supported", remedy)
    return ds


class Validator:
    """Validates answers, and caches which zone each name lies in, with that zone's keys."""

    def __init__(self, anchors: Sequence[RRset], now: Callable[[], Now]) -> None:
        self._anchors: dict[Name, list[Any]] = {}
        for anchor in anchors:
            self._anchors.setdefault(anchor.name, []).extend(anchor)
        self._now = now
        # The zone that each name lies in, and until when that is known.
        self._zones: FIFOCache[Name, tuple[_Zone, float]] = FIFOCache(MAX_CACHED_NAMES)

    def anchor_of(self, name: Name) -> Name | None:
        return max(filter(name.is_subdomain, self._anchors), key=len, default=None)

    async def is_in_signed_zone(self, name: Name, query: Query) -> bool:
        zone = await self._zone_of(name, query)
        return zone is not None and zone.keys is not None

    async def resolve(self, name: Name, kind: RdataType, query: Query) -> Answer:
        """Queries a name and validates the answer. Raises BogusError if that fails."""
        # A DS record belongs to the zone above a cut.
        is_above = kind == RdataType.DS and name != dns.name.root
        zone = await self._zone_of(name.parent() if is_above else name, query)
        response = await query(name, kind)
        if zone is None or zone.keys is None:
            return Answer(_answer_or_alias(response, name, kind), is_signed=False)
        if answer := self._positive_answer(response, name, kind, zone):
            return answer
        self._prove_absence(response, name, kind, zone)
        return Answer(None, is_signed=True)

    async def signed_ancestors(self, name: Name, query: Query) -> list[Name]:
        """Returns the names above this one that exist in a signed zone, from the top down."""
        return [
            step
            for anchor in sorted(filter(name.is_subdomain, self._anchors), key=len)
            for step, zone in await self._walk(anchor, name, query)
            if zone.keys is not None and step != name
        ]

    async def _zone_of(self, name: Name, query: Query) -> _Zone | None:
        anchor = self.anchor_of(name)
        return None if anchor is None else (await self._walk(anchor, name, query))[-1][1]

    async def _walk(self, anchor: Name, name: Name, query: Query) -> list[tuple[Name, _Zone]]:
        """Goes down one label at a time, asking at each whether a zone begins there.

        Returns each name on the way with its zone, up to an unsigned zone or a closer anchor.
        """
        zone = self._recall(anchor) or await self._load_keys(anchor, self._anchors[anchor], query)
        steps = [(anchor, zone)]
        for depth in range(len(anchor) + 1, len(name) + 1):
            child = name.split(depth)[1]
            if zone.keys is None or child in self._anchors:
                break
            below = self._recall(child) or await self._descend(zone, child, query)
            if below is None:
                break
            if below.name == child:  # or it may be remembered with keys that have since expired
                zone = below
            steps.append((child, zone))
        return steps

    async def _descend(self, zone: _Zone, child: Name, query: Query) -> _Zone | None:
        """Returns the zone that `child` lies in, or None if that name does not exist."""
        response = await query(child, RdataType.DS)
        if answer := self._positive_answer(response, child, RdataType.DS, zone):
            if not answer.is_signed:
                return _Zone(child, None)
            if answer.rrset and answer.rrset.rdtype == RdataType.DS:
                return await self._load_keys(child, list(answer.rrset), query, answer.rrset.ttl)
            return zone  # no zone begins at an alias
        absence, ttl = self._prove_absence(response, child, RdataType.DS, zone)
        if absence is Absence.NO_NAME:
            return None
        below = _Zone(child, None) if absence is Absence.UNSIGNED_BELOW else zone
        return self._remember(child, below, min(ttl, MAX_NEGATIVE_CACHE_TIME))

    async def _load_keys(
        self, name: Name, ds_records: list[Any], query: Query, ttl: int = MAX_CACHE_TIME
    ) -> _Zone:
        """Fetches a zone's DNSKEY records, and validates them against its DS records."""
        usable = _supported_ds(ds_records)
        if not usable:
            return self._remember(name, _Zone(name, None), ttl)
        response = await query(name, RdataType.DNSKEY)
        keys = _answer(response, name, RdataType.DNSKEY)
        if keys is None or len(keys) > MAX_KEYS:
            raise BogusError(f"the zone {name} has no keys, or too many")
        live = [it for it in keys if it.algorithm in _ALGORITHMS and not it.flags & Flag.REVOKE]
        trusted = [key for key in live if _matches_ds(name, key, usable)]
        if not trusted:
            raise BogusError(f"no key of the zone {name} matches its DS record")
        self._verify(response.answer, keys, _zone_with(name, trusted))
        return self._remember(name, _zone_with(name, live), min(ttl, keys.ttl))

    def _positive_answer(
        self, response: Message, name: Name, kind: RdataType, zone: _Zone
    ) -> Answer | None:
        """Validates the record or alias that the response has, or returns None if it has none."""
        rrset = _dname_above(response, name, zone) or _answer_or_alias(response, name, kind)
        if rrset is None:
            return None
        signature, is_signed = self._verify(response.answer, rrset, zone), True
        if _is_expanded(rrset, labels := signature.labels):
            cover = self._denials(response, zone).subtree_absence(rrset.name.split(labels + 2)[1])
            if cover is None:
                raise BogusError(f"a wildcard answers for {name} with no proof that it may")
            is_signed = cover is Absence.NO_NAME
        found = rrset if rrset.name == name else _cname_from(name, rrset)
        return Answer(found, is_signed, signature.expiration)

    def _verify(self, section: list[RRset], rrset: RRset, zone: _Zone) -> Any:
        """Verifies the RRset, caps its TTL at the signed one, and returns the valid signature."""
        what = f"the {rrset.rdtype.name} record of {rrset.name}"
        problem, unix = f"{what} has no signature of the zone {zone.name}", self._now().unix
        keys: Any = {zone.name: zone.keys}
        for signature, ttl in _signatures(section, rrset, zone)[:MAX_SIGNATURES]:
            with suppress(*_INVALID):
                dns.dnssec.validate_rrsig(rrset, signature, keys, now=unix)
                # The TTLs that came with them are not signed.
                left = int(signature.expiration - unix)
                rrset.ttl = min(rrset.ttl, ttl, signature.original_ttl, left)
                return signature
            if signature.expiration < unix:
                flaw = "has expired"
            elif unix < signature.inception:
                flaw = "is not valid yet"
            else:
                flaw = "is wrong"
            problem = f"the signature of {what} {flaw}"
        raise BogusError(problem)

    def _denials(self, response: Message, zone: _Zone) -> Denials:
        section = response.authority
        proofs = proofs_among(section, zone.name)
        # An alias brings along the proofs of the zone that it leads to.
        own = [it for it in proofs if _signatures(section, it, zone)][:MAX_DENIALS]
        # One that was itself made from a wildcard could be given any owner.
        validated = [
            it for it in own if not _is_expanded(it, self._verify(section, it, zone).labels)
        ]
        return Denials(zone.name, validated)

    def _prove_absence(
        self, response: Message, name: Name, kind: RdataType, zone: _Zone
    ) -> tuple[Absence, int]:
        """Returns what the response proves to be absent, and the TTL of that proof."""
        denials = self._denials(response, zone)
        absence = denials.absence(name, kind)
        if absence is None:
            why = ", as its zone has too many NSEC3 iterations" if denials.too_costly else ""
            raise BogusError(f"nothing proves that {name} has no {kind.name} record{why}")
        return absence, denials.ttl

    def _recall(self, name: Name) -> _Zone | None:
        zone, until = self._zones.get(name, (None, 0))
        return zone if self._now().monotonic < until else None

    def _remember(self, name: Name, zone: _Zone, ttl: int) -> _Zone:
        self._zones[name] = (zone, self._now().monotonic + min(ttl, MAX_CACHE_TIME))
        return zone


def _answer(response: Message, name: Name, kind: RdataType) -> RRset | None:
    return response.get_rrset(response.answer, name, IN, kind)


def _answer_or_alias(response: Message, name: Name, kind: RdataType) -> RRset | None:
    return _answer(response, name, kind) or _answer(response, name, RdataType.CNAME)


def _dname_above(response: Message, name: Name, zone: _Zone) -> RRset | None:
    """Returns the zone's DNAME record above the name, if the response has one."""
    above = (name.split(depth)[1] for depth in range(len(zone.name), len(name)))
    return next(filter(None, (_answer(response, it, RdataType.DNAME) for it in above)), None)


def _cname_from(name: Name, dname: RRset) -> RRset | None:
    """Synthesises the CNAME that a DNAME implies, since the server's own is not signed."""
    try:
        target = name.relativize(dname.name) + dname[0].target
    except dns.name.NameTooLong:
        return None
    return dns.rrset.from_text(name, dname.ttl, IN, RdataType.CNAME, target.to_text())


def _signatures(section: list[RRset], rrset: RRset, zone: _Zone) -> list[tuple[Any, int]]:
    """Returns the zone's signatures over the RRset, each with its own TTL."""
    return [
        (signature, found.ttl)
        for found in section
        if found.full_match(rrset.name, IN, RdataType.RRSIG, rrset.rdtype)
        for signature in found
        if signature.signer == zone.name and rrset.name.is_subdomain(zone.name)
    ]


def _is_expanded(rrset: RRset, labels: int) -> bool:
    """Returns whether the RRset was expanded from a wildcard."""
    not_counted = 2 if rrset.name.is_wild() else 1  # the root, and a leading asterisk
    return labels < len(rrset.name) - not_counted


def _zone_with(name: Name, keys: list[Any]) -> _Zone:
    return _Zone(name, dns.rrset.from_rdata_list(name, 0, keys))


def _supported_ds(ds_records: list[Any]) -> list[Any]:
    """Returns the DS records that we can check.

    SHA-1 counts only if there is nothing better (RFC 4509).
    """
    known = [ds for ds in ds_records if ds.algorithm in _ALGORITHMS and ds.digest_type in _DIGESTS]
    return [ds for ds in known if ds.digest_type != DSDigest.SHA1] or known


def _matches_ds(name: Name, key: Any, ds_records: list[Any]) -> bool:
    """Returns whether a DS record matches the key.

    The key is hashed once for each digest type, so the number of DS records needs no limit.
    """
    tag = dns.dnssec.key_id(key)
    own = [ds for ds in ds_records if (ds.key_tag, ds.algorithm) == (tag, key.algorithm)]
    digests = {ds.digest_type for ds in own}
    return any(dns.dnssec.make_ds(name, key, it, validating=True) in own for it in digests)
