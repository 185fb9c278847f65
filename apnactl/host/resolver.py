"""The resolver that programs ask. A name with an APNA record gets an address on the TUN device."""

import asyncio
from collections.abc import Callable
from ipaddress import ip_address

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.reversename
import dns.rrset
from dns.message import Message
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import RdataType

from apnactl.errors import UserError
from apnactl.host.addresses import AddressPlan
from apnactl.host.config import DnsSettings
from apnactl.host.lookup import Lookup
from apnactl.host.names import Names, canonical
from apnactl.naming import records, transport

# A question that we left unanswered would go to the program's next resolver.
_PATIENCE = 4.5
_MAX_WAITING = transport.MAX_QUERIES * 3 // 4

# The last three can carry addresses too.
_LEAD_TO_A_HOST = {RdataType.A, RdataType.AAAA, RdataType.HTTPS, RdataType.SVCB, RdataType.ANY}


class Resolver:
    def __init__(
        self,
        settings: DnsSettings,
        addresses: AddressPlan,
        names: Names,
        lookup: Lookup,
        report: Callable[[str, str], None],
    ) -> None:
        self.own: set[str] = set()  # the addresses that we listen on, and must not relay to
        self._settings = settings
        self._addresses = addresses
        self._names = names
        self._lookup = lookup
        self._report = report
        self._waiting = 0

    async def handle(self, wire: bytes, by_tcp: bool, *, offer_v6: bool = True) -> bytes | None:
        try:
            query = dns.message.from_wire(wire, keyring=False)
        except dns.exception.DNSException:
            return None if wire[2] & 0x80 else transport.failure(wire, dns.rcode.FORMERR)
        if query.flags & dns.flags.QR:
            return None
        if query.opcode() != dns.opcode.QUERY or len(query.question) != 1:
            return transport.failure(wire, dns.rcode.NOTIMP)

        kind = query.question[0].rdtype
        if kind in _LEAD_TO_A_HOST:
            return await self._find_host(query, wire, by_tcp, offer_v6 and self._addresses.has_v6)
        reply = self._reverse(query) if kind == RdataType.PTR else None
        return reply.to_wire() if reply else await self._relay(wire, by_tcp)

    async def _find_host(self, query: Message, wire: bytes, by_tcp: bool, offer_v6: bool) -> bytes:
        (question,) = query.question
        deadline = asyncio.get_running_loop().time() + _PATIENCE
        self._waiting += 1
        try:
            address = await self._address_of([question.name], deadline)
            if address is None:
                if self._settings.other_names == "refuse":
                    raise UserError("the name has no APNA record", "Allow `dns.other_names`")
                answer = await self._relay(wire, by_tcp)
                address = await self._address_of(_aliases_in(answer), deadline)
                if address is None:
                    return answer
        except UserError as error:
            self._report(question.name.to_text(omit_final_dot=True), error.cause)
            return _refusal(query, error.cause).to_wire()
        finally:
            self._waiting -= 1
        ours = {RdataType.A: address, RdataType.AAAA: offer_v6 and self._addresses.v6(address)}
        found = ours.get(question.rdtype)
        return _reply(query, str(ip_address(found)) if found else None).to_wire()

    async def _address_of(self, names: list[Name], deadline: float) -> int | None:
        """That of the first which has an APNA record."""
        for candidate in names:
            try:
                name = canonical(candidate.to_text())
            except UserError:  # it cannot have one
                continue
            if self._waiting > _MAX_WAITING:
                raise UserError("too many look-ups are under way", "Try again")
            try:
                async with asyncio.timeout_at(deadline):
                    if await self._lookup.find(name):
                        return self._names.address_of(name)
            except TimeoutError:
                raise UserError("the look-up took too long", "Try again") from None
        return None

    async def _relay(self, wire: bytes, by_tcp: bool) -> bytes:
        answer = await transport.relay(wire, by_tcp, self._upstream())
        return answer or transport.failure(wire, dns.rcode.SERVFAIL)

    def _reverse(self, query: Message) -> Message | None:
        """Questions about our own addresses must not leave, or they would tell of our flows."""
        try:
            text = dns.reversename.to_address(query.question[0].name)
            address = self._addresses.v4(int(ip_address(text)))
        except (dns.exception.DNSException, ValueError):
            return None
        if address not in self._addresses.all:
            return None
        name = self._names.name_at(address)
        return _reply(query, f"{name}.") if name else _refusal(query, "the address has no name")

    def _upstream(self) -> list[transport.Server]:
        configured = [server.pair for server in self._settings.upstream]
        others = [it for it in configured or transport.system_resolvers() if it[0] not in self.own]
        return others or [self._lookup.resolver]


def _aliases_in(answer: bytes) -> list[Name]:
    """A name with an APNA record must not be reached over plain IP by way of an alias either."""
    try:
        section = dns.message.from_wire(answer, keyring=False).answer
    except dns.exception.DNSException:
        return []
    return [it[0].target for it in section if it.rdtype == RdataType.CNAME][: records.MAX_ALIASES]


def _reply(query: Message, value: str | None = None) -> Message:
    reply, question = dns.message.make_response(query, recursion_available=True), query.question[0]
    if value:
        reply.answer.append(
            dns.rrset.from_text(question.name, records.TTL, IN, question.rdtype, value)
        )
    return reply


def _refusal(query: Message, why: str) -> Message:
    """As "no such name", since after any other failure a program would ask its next resolver."""
    reply = _reply(query)
    if query.edns >= 0:
        reply.use_edns(options=[dns.edns.EDEOption(dns.edns.EDECode.BLOCKED, why[:200])])
    reply.set_rcode(dns.rcode.NXDOMAIN)
    return reply
