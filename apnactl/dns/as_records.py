"""An AS's descriptor and RPKI Signed Checklist, as TXT records under its AID in reverse DNS."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import dns.name
import dns.reversename
from dns.message import Message
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import RdataType
from dns.rdtypes.ANY.TXT import TXT
from dns.rrset import RRset

from apnactl.dns.records import MAX_ALIASES, QuerySession, RefusedError
from apnactl.errors import ProtocolError
from apnactl.wire import armour
from apnactl.wire.descriptor import TEXT_PREFIX, Descriptor
from apnactl.wire.packet import dotted

MAX_CHECKLIST = 16384  # bytes; one for a single address and AS number has about 1,700
MAX_DESCRIPTORS = 4  # that are read from one answer, since each costs a signature check

_CHECKLIST_PREFIX = "v=apna1-rsc "
_LABEL = Name([b"_apna"])


class AsRecords(NamedTuple):
    """What DNS says about an AID, before any proof is checked."""

    descriptor: Descriptor | None = None
    checklist: bytes = b""
    questions: tuple[tuple[Name, RdataType], ...] = ()  # all whose answers led here


def owner_of(aid: int) -> Name:
    return _LABEL.concatenate(_reverse_name(aid))


def owner_in(zone: str, aid: int) -> Name:
    """Returns where the records go in a zone, which may be for less than a /24 (RFC 2317)."""
    origin, reverse = dns.name.from_text(zone), _reverse_name(aid)
    name = reverse if reverse.is_subdomain(origin) else Name(reverse[:1]).concatenate(origin)
    return _LABEL.concatenate(name)


def texts_of(descriptor: Descriptor, checklist: bytes) -> list[str]:
    proof = [armour.encode(_CHECKLIST_PREFIX, checklist)] if checklist else []
    return [descriptor.to_text(), *proof]


def read(aid: int, records: Iterable[TXT]) -> AsRecords:
    """Returns the AID's newest descriptor and a checklist. Other records are ignored."""
    texts = sorted(b"".join(record.strings).decode(errors="replace") for record in records)
    descriptors = []
    for encoded in list(_decoded(texts, TEXT_PREFIX))[:MAX_DESCRIPTORS]:
        with suppress(ProtocolError):
            descriptors.append(Descriptor.decode(encoded))
    own = (it for it in descriptors if it.aid == aid)
    checklists = (it for it in _decoded(texts, _CHECKLIST_PREFIX) if len(it) <= MAX_CHECKLIST)
    return AsRecords(max(own, key=lambda it: it.serial, default=None), next(checklists, b""))


async def fetch(aid: int, queries: QuerySession) -> AsRecords:
    """Looks up the records without validating them, since a checklist needs no signed zone."""
    asked: list[tuple[Name, RdataType]] = []

    async def ask(name: Name, kind: RdataType) -> RRset | None:
        asked.append((name, kind))
        response = await queries.response(name, kind)
        found = (
            response.get_rrset(response.answer, name, IN, it) for it in (kind, RdataType.CNAME)
        )
        return next(filter(None, found), None)

    name = _reverse_name(aid)
    owner = _LABEL + name
    for _ in range(MAX_ALIASES):
        rrset = await ask(owner, RdataType.TXT)
        if rrset and rrset.rdtype == RdataType.CNAME:
            owner = rrset[0].target
            continue
        if (found := read(aid, rrset or ())).descriptor:
            return found._replace(questions=tuple(asked))
        # A block of less than a /24 is delegated by an alias for each address.
        if not (alias := await ask(name, RdataType.CNAME)):
            return AsRecords(questions=tuple(asked))
        try:
            name = alias[0].target
            owner = _LABEL + name
        except dns.name.NameTooLong:
            break
    raise RefusedError("its aliases are too many or too long", "Tell the zone's operator")


async def signed_until(records: AsRecords, queries: QuerySession) -> int | None:
    """Returns when the DNSSEC signatures on the records expire, or None if they have none.

    The absence of records is validated in the same way. A bogus answer raises RefusedError.
    """
    ends = []
    for name, kind in records.questions:
        answer, response = await queries.resolve(name, kind), await queries.response(name, kind)
        if not answer.is_signed:
            return None
        if not _is_all_that_was_read(answer.rrset, response, name):
            raise RefusedError("the answer has records that are not signed", "Tell its operator")
        if answer.rrset:
            ends.append(answer.expires)
    return min(ends, default=0)


def _is_all_that_was_read(validated: RRset | None, response: Message, name: Name) -> bool:
    """Says whether the response has nothing else at the name, such as TXT beside a signed DNAME."""
    kinds = RdataType.TXT, RdataType.CNAME
    present = [it for it in response.answer if it.name == name and it.rdtype in kinds]
    return present == ([validated] if validated else [])


def _reverse_name(aid: int) -> Name:
    return dns.reversename.from_address(dotted(aid))


def _decoded(texts: list[str], prefix: str) -> Iterator[bytes]:
    for text in texts:
        if text.startswith(prefix):
            with suppress(ProtocolError):
                yield armour.decode(prefix, text, "record")
