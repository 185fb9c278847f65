"""Removing from an answer every record that would lead a program to an APNA name over plain IP."""

import asyncio
from contextlib import suppress
from typing import Any

import dns.flags
import dns.name
import dns.rrset
from dns.message import Message
from dns.name import Name
from dns.rdatatype import RdataType
from dns.rdtypes.svcbbase import ParamKey
from dns.rrset import RRset

from apnactl.dns import records
from apnactl.dns.lookup import Lookup
from apnactl.dns.names import text_of
from apnactl.errors import UserError

ADDRESSES = {RdataType.A, RdataType.AAAA}
MAX_CHECKED_NAMES = 16  # in one answer, apart from its aliases

_BINDINGS = {RdataType.HTTPS, RdataType.SVCB}
_HINTS = {ParamKey.IPV4HINT, ParamKey.IPV6HINT}


def aliases_in(response: Message, name: Name) -> list[Name]:
    """Returns the chain of CNAME targets that the answer gives for this name."""
    targets = {
        it.name: it[0].target for it in response.answer if it and it.rdtype == RdataType.CNAME
    }
    chain: list[Name] = []
    while name in targets and len(chain) < records.MAX_ALIASES:
        name = targets[name]
        chain.append(name)
    return chain


async def scrub(
    response: Message, lookup: Lookup, ordinary: set[Name], *, needs_glue: bool, is_apna: bool
) -> bool:
    """Removes such records from the response, and returns whether it changed anything.

    `ordinary` holds names that are known to have no APNA record. Addresses outside the answer
    section are dropped without a look-up, unless `needs_glue`. `is_apna` says that the answer is
    about the services of an APNA name.
    """
    sections = response.sections[1:]
    in_doubt = [
        name
        for section in (sections if needs_glue else sections[:1])
        for rrset in section
        for name in _hosts_of(rrset, is_apna)
        if name not in ordinary
    ]
    checked = list(dict.fromkeys(in_doubt))[:MAX_CHECKED_NAMES]
    found = await asyncio.gather(*(_has_certificate(name, lookup) for name in checked))
    verdicts = dict.fromkeys(ordinary, False) | dict(zip(checked, found, strict=True))

    changed = set()
    for section in sections:
        for rrset in list(section):
            kept = [it for record in rrset if (it := _scrubbed(record, rrset, verdicts, is_apna))]
            if kept != list(rrset):
                changed.add((rrset.name, rrset.rdtype))
                at = section.index(rrset)
                if kept:
                    section[at] = dns.rrset.from_rdata_list(rrset.name, rrset.ttl, kept)
                else:
                    del section[at]
    for section in sections:
        section[:] = [it for it in section if (it.name, it.covers) not in changed]
    if changed:
        response.flags &= ~dns.flags.AD
    return bool(changed)


async def _has_certificate(name: Name, lookup: Lookup) -> bool | None:
    """Returns whether the name itself has a certificate, or None if the look-up fails.

    Aliases are not followed, since an alias has no addresses of its own.
    """
    with suppress(UserError):
        return bool((await lookup.find(text_of(name))).certificate)
    return None


def _hosts_of(rrset: RRset, is_apna: bool) -> list[Name]:
    """Returns the names whose addresses the records give, or to which they send a program."""
    if rrset.rdtype in ADDRESSES:
        return [rrset.name]
    if rrset.rdtype in _BINDINGS:
        return [_target(it, rrset) for it in rrset if is_apna or _HINTS & it.params.keys()]
    return []


def _target(binding: Any, rrset: RRset) -> Name:
    return rrset.name if binding.target == dns.name.root else binding.target


def _scrubbed(record: Any, rrset: RRset, verdicts: dict[Name, bool | None], is_apna: bool) -> Any:
    """Returns the record without any address hints that must go, or None to drop it."""
    if rrset.rdtype in ADDRESSES:
        return record if verdicts.get(rrset.name) is False else None
    if rrset.rdtype not in _BINDINGS:
        return record
    has_certificate = verdicts.get(_target(record, rrset))
    if is_apna and not has_certificate and record.target != dns.name.root:
        return None  # a browser would fetch the APNA name's pages from that target, by plain IP
    if has_certificate is False and not is_apna:
        return record
    mandatory = record.params.get(ParamKey.MANDATORY)
    if mandatory and _HINTS & set(mandatory.keys):
        return None
    return record.replace(params={k: it for k, it in record.params.items() if k not in _HINTS})
