"""What NSEC and NSEC3 records, once validated, prove to be absent (RFC 4035, RFC 5155).

Without such a proof, whoever could remove a name's record would move its traffic to plain IP.
"""

import base64
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import dns.dnssec
from dns.name import Name
from dns.rdatatype import RdataType
from dns.rrset import RRset

MAX_ITERATIONS = 150  # each costs us a hash

_SHA1 = 1
_OPT_OUT = 0x01
_WILDCARD = Name([b"*"])


class Absence(Enum):
    NO_NAME = auto()
    NO_TYPE = auto()
    UNSIGNED_BELOW = auto()  # the name may be a delegation to a zone that is not signed


class _Link(NamedTuple):
    """One NSEC or NSEC3 record."""

    owner: Name
    record: Any

    @property
    def is_hashed(self) -> bool:
        return bool(self.record.rdtype == RdataType.NSEC3)

    @property
    def chain(self) -> tuple[bytes, int]:
        return self.record.salt, self.record.iterations

    def has(self, kind: int) -> bool:
        window, bit = divmod(kind, 256)
        bitmap = dict(self.record.windows).get(window, b"")
        return bit // 8 < len(bitmap) and bool(bitmap[bit // 8] & 0x80 >> bit % 8)

    @property
    def hands_over(self) -> bool:
        """The names below this one are not its zone's to deny."""
        return self.has(RdataType.DNAME) or (self.has(RdataType.NS) and not self.has(RdataType.SOA))


def proofs_among(section: list[RRset], zone: Name) -> list[RRset]:
    """One for each owner, still to be validated.

    At a cut the parent and the child each have an NSEC, and only the child's lists an SOA.
    """
    chosen: dict[tuple[Name, RdataType], RRset] = {}
    for rrset in section:
        if rrset.rdtype in (RdataType.NSEC, RdataType.NSEC3) and rrset:
            place, link = (rrset.name, rrset.rdtype), _Link(rrset.name, rrset[0])
            if place not in chosen or link.has(RdataType.SOA) == (rrset.name == zone):
                chosen[place] = rrset
    return list(chosen.values())


class Denials:
    def __init__(self, zone: Name, validated: list[RRset]) -> None:
        self._zone = zone
        self.ttl = min((rrset.ttl for rrset in validated), default=0)
        self._hashes: dict[Name, str] = {}
        links = [_Link(rrset.name, rrset[0]) for rrset in validated]
        hashed = [
            it
            for it in links
            if it.is_hashed and it.record.algorithm == _SHA1 and not it.record.flags & ~_OPT_OUT
        ]
        self.too_costly = any(it.record.iterations > MAX_ITERATIONS for it in hashed)
        self._links = [it for it in links if not it.is_hashed]
        if not self.too_costly:
            # Of one chain only, or a hostile zone could have us hash each name for every record.
            self._links += [it for it in hashed if it.chain == hashed[0].chain]

    def absence(self, name: Name, kind: RdataType) -> Absence | None:
        """None if the records prove nothing."""
        if link := self._matching(name):
            if link.has(kind) or link.has(RdataType.CNAME):
                return None
            if link.has(RdataType.NS) and not link.has(RdataType.SOA):
                return Absence.UNSIGNED_BELOW if kind == RdataType.DS else None
            return Absence.NO_TYPE
        if self._exists(name):
            return Absence.NO_TYPE if self._covering(name) else None

        encloser = next((above for above in self._ancestors(name) if self._exists(above)), None)
        if encloser is None or ((link := self._matching(encloser)) and link.hands_over):
            return None
        return self._absence_below(encloser, name, kind)

    def excluding(self, name: Name) -> Absence | None:
        """The proof that the zone has neither this name nor any below it, as a wildcard needs."""
        cover = self._covering(name)
        if cover is None or self._exists(name):
            return None
        opts_out = cover.is_hashed and cover.record.flags & _OPT_OUT
        return Absence.UNSIGNED_BELOW if opts_out else Absence.NO_NAME

    def _absence_below(self, encloser: Name, name: Name, kind: RdataType) -> Absence | None:
        closer = self.excluding(name.split(len(encloser) + 1)[1])
        if closer is not Absence.NO_NAME:
            return closer
        wildcard = _WILDCARD + encloser
        if link := self._matching(wildcard):
            return None if link.has(kind) or link.has(RdataType.CNAME) else Absence.NO_TYPE
        return Absence.NO_NAME if self._covering(wildcard) else None

    def _ancestors(self, name: Name) -> Iterator[Name]:
        while name != self._zone:
            name = name.parent()
            yield name

    def _exists(self, name: Name) -> bool:
        """A name with no records of its own has no NSEC, but shows in those of the names below."""
        ends = (end for it in self._links if not it.is_hashed for end in (it.owner, it.record.next))
        return self._matching(name) is not None or any(end.is_subdomain(name) for end in ends)

    def _matching(self, name: Name) -> _Link | None:
        for link in self._links:
            start, _, position = self._positions(link, name)
            if start == position:
                return link
        return None

    def _covering(self, name: Name) -> _Link | None:
        for link in self._links:
            start, end, position = self._positions(link, name)
            inside = start < position < end if start < end else position > start or position < end
            if inside and (
                link.is_hashed or not (link.hands_over and name.is_subdomain(link.owner))
            ):
                return link
        return None

    def _positions(self, link: _Link, name: Name) -> tuple[Any, Any, Any]:
        """The link's two ends and the name, in the order that the chain is sorted by."""
        if not link.is_hashed:
            return link.owner, link.record.next, name
        if name not in self._hashes:
            self._hashes[name] = dns.dnssec.nsec3_hash(name, *link.chain, _SHA1)
        start = link.owner.labels[0].upper().decode(errors="replace")
        return start, base64.b32hexencode(link.record.next).decode(), self._hashes[name]
