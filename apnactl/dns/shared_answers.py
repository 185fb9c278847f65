"""Gives all of an AS's hosts the same APNA record, until the same moment.

If each host had its own copy, a zone's owner could give each another certificate, and know a host
by the EphID that it calls. So the DNS service holds a record for a while, and counts its TTL down.
When the zone stops answering, the service goes on with the last answer (RFC 8767), since hosts
would otherwise fall back on copies of their own. It validates nothing, because each host does.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
from cachetools import FIFOCache
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import RdataType

from apnactl.base.clock import Now, seconds_until
from apnactl.base.ttl_cache import TtlCache
from apnactl.dns import records, transport
from apnactl.dns.transport import HEADER_SIZE, PLAIN_SIZE
from apnactl.errors import UserError

SHORTEST_HOLD, LONGEST_HOLD = 1, records.TTL  # seconds, whatever the TTL
MAX_HELD_ANSWERS = 8192
MAX_ANSWER_SIZE = 8192
MAX_LAST_ANSWERS_SIZE = 16 << 20  # bytes of the answers that are kept in case a zone fails

_TIMEOUT = 2.5  # seconds, so that a host hears from us before its look-up ends
_TIMEOUT_WITH_LAST_ANSWER = 1.0
_LONGEST_FETCH = 10.0
_OLDEST_LAST_ANSWER = 86400.0
_TYPE_AND_CLASS = 4  # bytes
_ENTRY_SIZE = 512  # roughly what an answer costs beyond its bytes
_HELD_TYPES = (RdataType.TXT, RdataType.CNAME)  # which decide what a host calls
_LOOKUP_TYPES = (*_HELD_TYPES, RdataType.DS, RdataType.DNSKEY)

Ask = Callable[[bytes, bool], Awaitable[bytes | None]]  # a query, and whether by TCP
_Question = tuple[Name, RdataType]


class _Answer(NamedTuple):
    wire: bytes
    hold: float  # 0 for an answer that is passed on as it is
    until: float


class SharedAnswers:
    """Answers the queries of hosts' look-ups, and relays all others unchanged."""

    def __init__(self, ask: Ask, now: Callable[[], Now], max_ttl: int = LONGEST_HOLD) -> None:
        self._max_ttl = min(max_ttl, LONGEST_HOLD)
        self._ask = ask
        self._now = now
        self._held: TtlCache[_Answer] = TtlCache(MAX_HELD_ANSWERS, LONGEST_HOLD)
        self._last: FIFOCache[_Question, _Answer] = FIFOCache(
            MAX_LAST_ANSWERS_SIZE, lambda answer: len(answer.wire) + _ENTRY_SIZE
        )
        self._pending: dict[_Question, asyncio.Task[_Answer | None]] = {}
        self._fetching: dict[_Question, asyncio.Task[None]] = {}

    async def answer(self, query: bytes, by_tcp: bool, host: Hashable) -> bytes | None:
        lookup = _as_lookup(query)
        if lookup is None:
            return await self._ask(query, by_tcp)
        question = lookup.question[0].name, lookup.question[0].rdtype
        answer = self._held.get(question, self._now().monotonic)
        if answer is None or answer.until <= self._now().monotonic:
            if question not in self._pending:
                self._pending[question] = asyncio.create_task(self._refresh(question, host))
            answer = await asyncio.shield(self._pending[question])
        if answer is None:
            return None
        if not by_tcp and len(answer.wire) > max(lookup.payload, PLAIN_SIZE):
            truncated = transport.response_to(lookup)
            truncated.flags |= dns.flags.TC
            return truncated.to_wire()
        left = int(max(answer.until - self._now().monotonic, 0))
        reply = _with_ttls(answer.wire, left) if answer.hold else bytearray(answer.wire)
        name = question[0].to_wire() or b""  # in the case in which this host wrote it
        reply[:2], reply[HEADER_SIZE : HEADER_SIZE + len(name)] = query[:2], name
        return bytes(reply)

    async def _refresh(self, question: _Question, host: Hashable) -> _Answer | None:
        """Waits a little for a new answer. One that comes too late serves the next refresh."""
        if question not in self._fetching:
            self._fetching[question] = asyncio.create_task(self._fetch_into_last(question))
        timeout = _TIMEOUT_WITH_LAST_ANSWER if self._last_answer(question) else _TIMEOUT
        try:
            await asyncio.wait([self._fetching[question]], timeout=timeout)
        finally:
            del self._pending[question]
        if (answer := self._last_answer(question)) is None:
            return None
        now = self._now().monotonic
        answer = answer._replace(until=now + answer.hold)
        if answer.hold:
            self._held.add(question, answer, now, host)
        return answer

    def _last_answer(self, question: _Question) -> _Answer | None:
        answer = self._last.get(question)
        return answer if answer and self._now().monotonic < answer.until else None

    async def _fetch_into_last(self, question: _Question) -> None:
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_FETCH):
                    if answer := await self._fetch(question):
                        self._last[question] = answer
        finally:
            del self._fetching[question]

    async def _fetch(self, question: _Question) -> _Answer | None:
        """Asks with a query of our own, so that no host can shape what the others get."""
        query = records.query_for(*question)
        wire = await self._ask(query.to_wire(), False)
        if wire and int.from_bytes(wire[2:4]) & dns.flags.TC:
            wire = await self._ask(query.to_wire(), True)
        if wire is None or len(wire) > MAX_ANSWER_SIZE:
            return None
        try:
            response = dns.message.from_wire(wire)
        except dns.exception.DNSException:
            return None
        name = question[0].to_digestable()
        repeats_name = wire[HEADER_SIZE:][: len(name)].lower() == name
        if not (repeats_name and query.is_response(response)):
            return None
        if response.rcode() not in records.ANSWERS:
            return None
        is_held = question[1] in _HELD_TYPES and response.answer
        hold = _hold_for(response, self._max_ttl, self._now().unix) if is_held else 0
        return _Answer(wire, hold, self._now().monotonic + _OLDEST_LAST_ANSWER)


def _as_lookup(query: bytes) -> dns.message.Message | None:
    """Returns the parsed query if a validator sent it, and for a type that look-ups use."""
    with suppress(dns.exception.DNSException):
        parsed = dns.message.from_wire(query[:PLAIN_SIZE])
        validates = parsed.flags & dns.flags.CD and parsed.ednsflags & dns.flags.DO
        kinds = [it.rdtype for it in parsed.question if it.rdclass == IN]
        if validates and len(parsed.question) == 1 and kinds and kinds[0] in _LOOKUP_TYPES:
            return parsed
    return None


def _hold_for(response: dns.message.Message, max_ttl: int, unix: float) -> float:
    """Returns how long to hold an answer, which is never until its certificate has expired."""
    hold: float = min(max_ttl, *(rrset.ttl for rrset in response.answer))
    texts = (it for rrset in response.answer if rrset.rdtype == RdataType.TXT for it in rrset)
    with suppress(UserError):
        for newest in records.certificates_in(texts, is_signed=True)[:1]:
            hold = min(hold, seconds_until(newest.expires, unix) / 2)
    return max(hold, SHORTEST_HOLD)


def _with_ttls(message: bytes, ttl: int) -> bytearray:
    """Sets the TTL of each record in the answer section, which no signature covers."""
    changed, at = bytearray(message), HEADER_SIZE
    at += dns.name.from_wire(message, at)[1] + _TYPE_AND_CLASS
    for _ in range(int.from_bytes(message[6:8])):
        at += dns.name.from_wire(message, at)[1] + _TYPE_AND_CLASS
        changed[at : at + 4] = ttl.to_bytes(4)
        at += 6 + int.from_bytes(message[at + 4 : at + 6])
    return changed
