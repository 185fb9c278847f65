"""Authenticated denial of existence: what NSEC and NSEC3 records prove (RFC 4035, RFC 5155).

Without such a proof, an attacker who removed a name's record would move its traffic to plain IP.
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


class _Nsec(NamedTuple):
    """One NSEC or NSEC3 record."""

    owner: Name
    record: Any

    @property
    def is_hashed(self) -> bool:
        return bool(self.record.rdtype == RdataType.NSEC3)

    @property
    def hash_parameters(self) -> tuple[bytes, int]:
        return self.record.salt, self.record.iterations

    def has(self, kind: int) -> bool:
        window, bit = divmod(kind, 256)
        bitmap = dict(self.record.windows).get(window, b"")
        return bit // 8 < len(bitmap) and bool(bitmap[bit // 8] & (0x80 >> (bit % 8)))

    @property
    def is_delegation(self) -> bool:
        """Returns whether the names below this one belong to another zone, or to a DNAME."""
        return self.has(RdataType.DNAME) or (self.has(RdataType.NS) and not self.has(RdataType.SOA))


def proofs_among(section: list[RRset], zone: Name) -> list[RRset]:
    """Returns one NSEC or NSEC3 record for each owner name, not yet validated.

    At a zone cut the parent and the child each have an NSEC, and only the child's lists an SOA.
    """
    chosen: dict[tuple[Name, RdataType], RRset] = {}
    for rrset in section:
        if rrset.rdtype in (RdataType.NSEC, RdataType.NSEC3) and rrset:
            place, nsec = (rrset.name, rrset.rdtype), _Nsec(rrset.name, rrset[0])
            if place not in chosen or nsec.has(RdataType.SOA) == (rrset.name == zone):
                chosen[place] = rrset
    return list(chosen.values())


class Denials:
    """The validated NSEC and NSEC3 records of one response."""

    def __init__(self, zone: Name, validated: list[RRset]) -> None:
        self._zone = zone
        self.ttl = min((rrset.ttl for rrset in validated), default=0)
        self._hashes: dict[Name, str] = {}
        nsecs = [_Nsec(rrset.name, rrset[0]) for rrset in validated]
        hashed = [
            it
            for it in nsecs
            if it.is_hashed and it.record.algorithm == _SHA1 and not it.record.flags & ~_OPT_OUT
        ]
        self.too_costly = any(it.record.iterations > MAX_ITERATIONS for it in hashed)
        self._nsecs = [it for it in nsecs if not it.is_hashed]
        if not self.too_costly:
            # Of one chain only, or a hostile zone could have us hash each name for every record.
            self._nsecs += [it for it in hashed if it.hash_parameters == hashed[0].hash_parameters]

    def absence(self, name: Name, kind: RdataType) -> Absence | None:
        """Returns what the records prove about this name and type, or None if nothing."""
        if nsec := self._matching(name):
            if nsec.has(kind) or nsec.has(RdataType.CNAME):
                return None
            if nsec.has(RdataType.NS) and not nsec.has(RdataType.SOA):
                return Absence.UNSIGNED_BELOW if kind == RdataType.DS else None
            return Absence.NO_TYPE
        if self._exists(name):
            return Absence.NO_TYPE if self._covering(name) else None

        encloser = next((above for above in self._ancestors(name) if self._exists(above)), None)
        if encloser is None:
            return None
        nsec = self._matching(encloser)
        if nsec and nsec.is_delegation:
            return None
        return self._absence_below(encloser, name, kind)

    def subtree_absence(self, name: Name) -> Absence | None:
        """Returns the proof, if any, that neither this name nor any below it is in the zone.

        An answer from a wildcard is valid only with that proof.
        """
        cover = self._covering(name)
        if cover is None or self._exists(name):
            return None
        opts_out = cover.is_hashed and cover.record.flags & _OPT_OUT
        return Absence.UNSIGNED_BELOW if opts_out else Absence.NO_NAME

    def _absence_below(self, encloser: Name, name: Name, kind: RdataType) -> Absence | None:
        closer = self.subtree_absence(name.split(len(encloser) + 1)[1])
        if closer is not Absence.NO_NAME:
            return closer
        wildcard = _WILDCARD + encloser
        if nsec := self._matching(wildcard):
            return None if nsec.has(kind) or nsec.has(RdataType.CNAME) else Absence.NO_TYPE
        return Absence.NO_NAME if self._covering(wildcard) else None

    def _ancestors(self, name: Name) -> Iterator[Name]:
        while name != self._zone:
            name = name.parent()
            yield name

    def _exists(self, name: Name) -> bool:
        """Returns whether the records show that the name exists.

        An empty non-terminal has no NSEC of its own, but appears in those of the names below it.
        """
        ends = (end for it in self._nsecs if not it.is_hashed for end in (it.owner, it.record.next))
        return self._matching(name) is not None or any(end.is_subdomain(name) for end in ends)

    def _matching(self, name: Name) -> _Nsec | None:
        for nsec in self._nsecs:
            start, _, position = self._positions(nsec, name)
            if start == position:
                return nsec
        return None

    def _covering(self, name: Name) -> _Nsec | None:
        for nsec in self._nsecs:
            start, end, position = self._positions(nsec, name)
            wraps = end <= start  # the last record of a chain points back to the first
            inside = (position > start or position < end) if wraps else start < position < end
            if not inside:
                continue
            if nsec.is_hashed or not (nsec.is_delegation and name.is_subdomain(nsec.owner)):
                return nsec
        return None

    def _positions(self, nsec: _Nsec, name: Name) -> tuple[Any, Any, Any]:
        """Returns the record's two ends and the name, as keys in the sort order of the chain."""
        if not nsec.is_hashed:
            return nsec.owner, nsec.record.next, name
        if name not in self._hashes:
            self._hashes[name] = dns.dnssec.nsec3_hash(name, *nsec.hash_parameters, _SHA1)
        start = nsec.owner.labels[0].upper().decode(errors="replace")
        return start, base64.b32hexencode(nsec.record.next).decode(), self._hashes[name]
