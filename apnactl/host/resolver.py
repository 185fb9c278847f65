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
from dns.rdataclass import ANY, IN
from dns.rdatatype import RdataType

from apnactl.errors import UserError
from apnactl.host.addresses import AddressPlan
from apnactl.host.config import DnsSettings
from apnactl.host.lookup import Finding, Lookup
from apnactl.host.names import Names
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
        if query.edns > 0:
            return _reply(query, rcode=dns.rcode.BADVERS).to_wire()
        if query.question[0].rdclass not in (IN, ANY):
            return transport.failure(wire, dns.rcode.NOTIMP)

        kind = query.question[0].rdtype
        if kind in _LEAD_TO_A_HOST:
            return await self._find_host(query, wire, by_tcp, offer_v6 and self._addresses.has_v6)
        reply = self._reverse(query) if kind == RdataType.PTR else None
        return reply.to_wire() if reply else await self._relay(query, wire, by_tcp)

    async def _find_host(self, query: Message, wire: bytes, by_tcp: bool, offer_v6: bool) -> bytes:
        (question,) = query.question
        deadline = asyncio.get_running_loop().time() + _PATIENCE
        self._waiting += 1
        try:
            name, finding = await self._follow(question.name, deadline)
            if not finding.certificate:
                if self._settings.other_names == "refuse":
                    raise UserError("the name has no APNA record", "Allow `dns.other_names`")
                answer = await self._relay(query, wire, by_tcp)
                # Anyone on its path can forge that, so it counts only where no zone has signed.
                aliases = [] if finding.is_signed else _aliases_in(answer, name)
                for name in aliases:
                    if (await self._find(name, deadline)).certificate:
                        break
                else:
                    return answer
            address = self._names.address_of(_text(name))
        except UserError as error:
            self._report(question.name.to_text(omit_final_dot=True), error.cause)
            return _refusal(query, error.cause).to_wire()
        finally:
            self._waiting -= 1
        ours = {RdataType.A: address, RdataType.AAAA: offer_v6 and self._addresses.v6(address)}
        found = ours.get(question.rdtype)
        return _reply(query, str(ip_address(found)) if found else None).to_wire()

    async def _follow(self, name: Name, deadline: float) -> tuple[Name, Finding]:
        """Along signed aliases, to the first name that has a record or has no such alias."""
        for _ in range(records.MAX_ALIASES):
            finding = await self._find(name, deadline)
            if finding.alias is None:
                return name, finding
            name = finding.alias
        raise UserError("the name is behind too many aliases", "Tell the zone's operator")

    async def _find(self, name: Name, deadline: float) -> Finding:
        if self._waiting > _MAX_WAITING:
            raise UserError("too many look-ups are under way", "Try again")
        try:
            async with asyncio.timeout_at(deadline):
                return await self._lookup.find(_text(name))
        except TimeoutError:
            raise UserError("the look-up took too long", "Try again") from None

    async def _relay(self, query: Message, wire: bytes, by_tcp: bool) -> bytes:
        answer = await transport.relay(wire, by_tcp, self._upstream())
        if answer is None:
            return transport.failure(wire, dns.rcode.SERVFAIL)
        if query.had_tsig:  # the program checks who answered, and a change would break that
            return answer
        # Programs trust the AD bit of a resolver on their own machine, and we validated nothing.
        return answer[:3] + bytes([answer[3] & ~int(dns.flags.AD)]) + answer[4:]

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


def _text(name: Name) -> str:
    return name.to_text().lower().removesuffix(".")


def _aliases_in(answer: bytes, name: Name) -> list[Name]:
    """A name with an APNA record must not be reached over plain IP by way of an alias either."""
    try:
        section = dns.message.from_wire(answer, keyring=False).answer
    except dns.exception.DNSException:
        return []
    targets = {it.name: it[0].target for it in section if it and it.rdtype == RdataType.CNAME}
    chain: list[Name] = []
    while name in targets and len(chain) < records.MAX_ALIASES:
        chain.append(name := targets[name])
    return chain


def _reply(
    query: Message, value: str | None = None, rcode: dns.rcode.Rcode = dns.rcode.NOERROR
) -> Message:
    reply, question = transport.response_to(query), query.question[0]
    reply.set_rcode(rcode)
    if value:
        reply.answer.append(
            dns.rrset.from_text(question.name, records.TTL, IN, question.rdtype, value)
        )
    return reply


def _refusal(query: Message, why: str) -> Message:
    """As "no such name", since after any other failure a program would ask its next resolver."""
    reply = _reply(query, rcode=dns.rcode.NXDOMAIN)
    if query.edns >= 0:
        reason = dns.edns.EDEOption(dns.edns.EDECode.BLOCKED, why[:200])
        reply.use_edns(ednsflags=reply.ednsflags, options=[reason])
    return reply
