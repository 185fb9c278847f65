"""Answering a question about an APNA name, or one under it, from DNS over APNA."""

import dns.flags
import dns.rcode
import dns.rrset
from dns.message import Message
from dns.name import Name
from dns.rdatatype import RdataType

from apnactl.dns import records
from apnactl.dns.lookup import Lookup
from apnactl.dns.names import text_of
from apnactl.dns.records import RefusedError
from apnactl.dns.resolver.replies import reply

_PROOFS = {RdataType.NSEC, RdataType.NSEC3, RdataType.RRSIG}
_NOT_SIGNED_ALONE = {RdataType.ANY, RdataType.RRSIG}  # so no answer could be validated


async def answer(query: Message, name: Name, lookup: Lookup) -> Message:
    """Resolves `name` over APNA, following its aliases and validating whatever is signed."""
    kind, response, is_signed = query.question[0].rdtype, reply(query), True
    wants_proofs = bool(query.ednsflags & dns.flags.DO)
    if kind in _NOT_SIGNED_ALONE or lookup.is_local(text_of(name)):
        return response
    async with lookup.query_session(text_of(name)) as queries:
        for _ in range(records.MAX_ALIASES):
            rrset, link_is_signed, _ = await queries.resolve(name, kind)
            received, is_signed = await queries.response(name, kind), is_signed and link_is_signed
            if rrset:
                response.answer.append(rrset)
                if wants_proofs:
                    signed = name, rrset.rdtype
                    response.answer += [
                        it for it in received.answer if (it.name, it.covers) == signed
                    ]
            if not rrset or rrset.rdtype == kind:
                break
            name = rrset[0].target
        else:
            raise RefusedError("the name is behind too many aliases", "Tell the zone's operator")
    response.set_rcode(dns.rcode.NOERROR if rrset else received.rcode())
    response.authority = [
        it
        for it in received.authority
        if (it.rdtype == RdataType.SOA and not rrset) or (wants_proofs and it.rdtype in _PROOFS)
    ]
    if is_signed and (wants_proofs or query.flags & dns.flags.AD):  # RFC 6840, section 5.8
        response.flags |= dns.flags.AD
    return response


def flatten(response: Message, name: Name) -> None:
    """Rewrites an answer about an APNA name so that it has the queried name and no aliases.

    A program or a cache would follow an APNA name's alias to its ordinary address.
    """
    (question,) = response.question
    if name != question.name:
        response.flags &= ~dns.flags.AD  # the way from the one to the other may be unsigned
    if name != question.name or any(it.rdtype == RdataType.CNAME for it in response.answer):
        response.authority = []
        response.answer = [
            dns.rrset.from_rdata_list(question.name, min(it.ttl, records.TTL), list(it))
            for it in response.answer
            if it.rdtype == question.rdtype != RdataType.CNAME
        ]
    if response.rcode() == dns.rcode.NXDOMAIN:  # a mapped name exists, though DNS lacks it
        response.set_rcode(dns.rcode.NOERROR)
        response.flags &= ~dns.flags.AD
        response.authority = []
