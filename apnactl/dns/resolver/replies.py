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
    """Returns a negative answer, with the reason as an Extended DNS Error for EDNS clients."""
    response = reply(query, rcode=rcode)
    if query.edns >= 0:
        reason = dns.edns.EDEOption(dns.edns.EDECode.BLOCKED, why[:200])
        response.use_edns(ednsflags=response.ednsflags, options=[reason])
    return response


def unreadable(query: Message, answer: bytes) -> bytes:
    """Returns the reply that replaces an unparsable answer.

    It is SERVFAIL, unless the answer was truncated, in which case the client is told to retry over
    TCP.
    """
    is_truncated = int.from_bytes(answer[2:4]) & dns.flags.TC
    response = reply(query, rcode=dns.rcode.NOERROR if is_truncated else dns.rcode.SERVFAIL)
    response.flags |= is_truncated
    return response.to_wire()


def encoded(response: Message, query: Message, by_tcp: bool) -> bytes:
    """Encodes the response, and marks it as truncated if it exceeds the client's buffer."""
    size = 0xFFFF if by_tcp else max(query.payload, transport.PLAIN_SIZE)
    return response.to_wire(max_size=size, prefer_truncation=True)
