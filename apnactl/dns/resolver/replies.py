"""The answers that the resolver makes itself."""

import dns.edns
import dns.flags
import dns.rcode
import dns.rrset
from dns.message import Message
from dns.rdataclass import IN

from apnactl.dns import records, transport


def reply(
    query: Message, value: str | None = None, rcode: dns.rcode.Rcode = dns.rcode.NOERROR
) -> Message:
    response, question = transport.response_to(query), query.question[0]
    response.set_rcode(rcode)
    if value:
        response.answer.append(
            dns.rrset.from_text(question.name, records.TTL, IN, question.rdtype, value)
        )
    return response


def refusal(query: Message, why: str, rcode: dns.rcode.Rcode = dns.rcode.NXDOMAIN) -> Message:
    response = reply(query, rcode=rcode)
    if query.edns >= 0:
        reason = dns.edns.EDEOption(dns.edns.EDECode.BLOCKED, why[:200])
        response.use_edns(ednsflags=response.ednsflags, options=[reason])
    return response


def unreadable(query: Message, answer: bytes) -> bytes:
    """In place of an answer that cannot be parsed. One that was cut short is asked for by TCP."""
    is_truncated = int.from_bytes(answer[2:4]) & dns.flags.TC
    response = reply(query, rcode=dns.rcode.NOERROR if is_truncated else dns.rcode.SERVFAIL)
    response.flags |= is_truncated
    return response.to_wire()


def encoded(response: Message, query: Message, by_tcp: bool) -> bytes:
    """What does not fit the asker's buffer is marked as truncated."""
    size = 0xFFFF if by_tcp else max(query.payload, transport.PLAIN_SIZE)
    return response.to_wire(max_size=size, prefer_truncation=True)
