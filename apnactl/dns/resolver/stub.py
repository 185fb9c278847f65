"""The stub resolver, which decides for each query who answers it."""

from collections.abc import Callable
from enum import Enum, auto
from ipaddress import ip_address
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.reversename
from dns.message import Message
from dns.name import Name
from dns.rdataclass import ANY, IN
from dns.rdatatype import RdataType

from apnactl.dataplane.addresses import AddressPlan
from apnactl.dns import transport
from apnactl.dns.lookup import Lookup, LookupResult
from apnactl.dns.names import NameTable, text_of
from apnactl.dns.records import RefusedError, UnansweredError
from apnactl.dns.resolver import private
from apnactl.dns.resolver.forwarding import Forwarder
from apnactl.dns.resolver.replies import encoded, refusal, reply, unreadable
from apnactl.dns.resolver.scrubbing import ADDRESSES, aliases_in, scrub
from apnactl.dns.resolver.search import Search
from apnactl.dns.server import QueryInfo
from apnactl.dns.settings import DnsSettings
from apnactl.errors import UserError
from apnactl.linux import links

_LEAD_TO_A_HOST = {*ADDRESSES, RdataType.HTTPS, RdataType.SVCB, RdataType.ANY}
_TRANSFERS = {RdataType.AXFR, RdataType.IXFR}
_NOT_DNS = "this is not DNS, and passes only if `dns.exempt_addresses` names its server"
_DIAGNOSTICS = dns.name.from_text("bind"), dns.name.from_text("server")  # as in version.bind
# Programs ask for these before they turn to encrypted DNS, which we cannot see: Firefox for its
# canary, and others for a designated resolver (RFC 9462).
_ENCRYPTED_DNS_PROBES = {
    dns.name.from_text("use-application-dns.net"): dns.rcode.NXDOMAIN,
    dns.name.from_text("_dns.resolver.arpa"): dns.rcode.NOERROR,
}


class Addressee(Enum):
    """The server that a query was sent to."""

    AGENT = auto()
    SERVER = auto()  # another server, whose queries the guard redirects to us
    GATEWAY = auto()  # which may run a server of its own


class Request(NamedTuple):
    wire: bytes
    query: Message
    info: QueryInfo
    addressee: Addressee
    is_local: bool  # whether it comes from this machine

    @property
    def name(self) -> Name:
        return self.query.question[0].name

    @property
    def kind(self) -> RdataType:
        return self.query.question[0].rdtype


class Resolver:
    def __init__(
        self,
        settings: DnsSettings,
        addresses: AddressPlan,
        names: NameTable,
        lookup: Lookup,
        report: Callable[[str, str], None],
    ) -> None:
        self.forwarder = Forwarder(settings, [lookup.resolver])
        self._refuses_others = settings.other_names == "refuse"
        self._addresses = addresses
        self._names = names
        self._lookup = lookup
        self._search = Search(names, lookup)
        self._report = report

    async def handle(
        self, wire: bytes, info: QueryInfo, addressee: Addressee, *, is_local: bool
    ) -> bytes | None:
        """Returns the response to a query, or None if the client is to get none."""
        flags = int.from_bytes(wire[2:4])
        if flags & dns.flags.QR:
            return None
        if dns.opcode.from_flags(flags) != dns.opcode.QUERY:  # such as an update
            if addressee is Addressee.AGENT:
                return transport.failure(wire, dns.rcode.NOTIMP)
            return await self.forwarder.to_server(wire, info)
        try:
            query = dns.message.from_wire(wire, keyring=False)
        except dns.exception.DNSException:
            if addressee is Addressee.SERVER:
                self._report(f"{info.server} port 53", _NOT_DNS)
            return transport.failure(wire, dns.rcode.FORMERR)
        if len(query.question) != 1:
            return transport.failure(wire, dns.rcode.NOTIMP)
        request = Request(wire, query, info, addressee, is_local)
        if query.question[0].rdclass not in (IN, ANY):
            if addressee is Addressee.SERVER and any(map(request.name.is_subdomain, _DIAGNOSTICS)):
                return await self.forwarder.to_server(wire, info)
            return transport.failure(wire, dns.rcode.NOTIMP)
        answer = self._answer_at_once(request) or await self._answer(request)
        return encoded(answer, query, info.by_tcp) if isinstance(answer, Message) else answer

    def _answer_at_once(self, request: Request) -> Message | None:
        """Answers the queries that need no look-up, and returns None for all others."""
        query, name = request.query, request.name
        if query.edns > 0:
            return reply(query, rcode=dns.rcode.BADVERS)
        if request.kind in _TRANSFERS:
            why = "a zone can hold the ordinary addresses of APNA names: see `dns.exempt_users`"
            return refusal(query, why, dns.rcode.REFUSED)
        if name in _ENCRYPTED_DNS_PROBES:
            return reply(query, rcode=_ENCRYPTED_DNS_PROBES[name])
        if request.addressee is Addressee.AGENT and self.forwarder.is_own_probe(name):
            return refusal(query, "the question has come back in a loop")
        return self._reverse(request)

    def _reverse(self, request: Request) -> Message | None:
        """Answers reverse queries for our addresses, since forwarding them would reveal flows."""
        try:
            text = dns.reversename.to_address(request.name)
            address = self._addresses.v4(int(ip_address(text)))
        except (dns.exception.DNSException, ValueError):
            return None
        if address not in self._addresses.all:
            return None
        if name := self._names.name_at(address):
            return reply(request.query, f"{name}." if request.kind == RdataType.PTR else None)
        return refusal(request.query, "the address has no name")

    async def _answer(self, request: Request) -> Message | bytes | None:
        """Returns an ordinary server's answer as bytes, or ours for a hidden name as a Message."""
        try:
            answer = await self._resolve(request)
        except UserError as error:
            self._report(text_of(request.name), error.cause)
            answer = refusal(request.query, error.cause, _rcode_for(error, request))
        if isinstance(answer, Message) and request.kind not in (it.rdtype for it in answer.answer):
            self._search.note_denied(request.name)
        return answer

    async def _resolve(self, request: Request) -> Message | bytes | None:
        try:
            name, result = await self._lookup.follow(request.name)
        except RefusedError:
            if request.kind in _LEAD_TO_A_HOST:
                raise
            # A certificate that has expired, say, must not stop the name's mail.
            return await self._about_apna_name(request, request.name)
        if result.certificate and (name == request.name or request.kind != RdataType.CNAME):
            return await self._about_apna_name(request, name)
        if await self._search.hides_apna_name(request.name, request.info, request.is_local):
            return refusal(request.query, "this is an APNA name with a search domain appended")
        if self._refuses_others and request.kind in _LEAD_TO_A_HOST:
            raise RefusedError("the name has no APNA record", "Allow `dns.other_names`")
        if result.certificate or result.is_under_apna_name:
            return await self._ask_privately(request, name, result)
        return await self._ask_in_clear(request, name, result)

    async def _about_apna_name(self, request: Request, name: Name) -> Message:
        if request.kind not in ADDRESSES:
            response = await private.answer(request.query, name, self._lookup)
            private.flatten(response, name)
            await scrub(response, self._lookup, set(), needs_glue=False, is_apna=True)
            return response
        address = self._names.address_of(text_of(name))
        if request.kind == RdataType.A:
            return reply(request.query, str(ip_address(address)))
        # IPv6 forwarding is for the whole machine, and so for its owner to turn on.
        if self._addresses.has_v6 and (request.is_local or links.forwards_ipv6()):
            return reply(request.query, str(ip_address(self._addresses.v6(address))))
        return reply(request.query)

    async def _ask_privately(self, request: Request, name: Name, result: LookupResult) -> Message:
        response = await private.answer(request.query, request.name, self._lookup)
        if target := await self._apna_name_behind(request, response, name, result):
            return await self._about_apna_name(request, target)
        is_service = request.name.labels[0].startswith(b"_")  # of the APNA name above it
        await self._scrub(request, response, is_apna=is_service)
        return response

    async def _ask_in_clear(
        self, request: Request, name: Name, result: LookupResult
    ) -> Message | bytes | None:
        if (answer := await self._forward(request)) is None:
            return None
        try:
            response = dns.message.from_wire(answer, keyring=False)
        except dns.exception.DNSException:  # so there is no telling what it holds
            return unreadable(request.query, answer)
        if target := await self._apna_name_behind(request, response, name, result):
            return await self._about_apna_name(request, target)
        if await self._scrub(request, response, is_apna=False):
            if request.query.had_tsig:  # its signature would no longer hold
                return transport.failure(request.wire, dns.rcode.REFUSED)
            answer = encoded(response, request.query, request.info.by_tcp)
        if request.addressee is Addressee.SERVER or request.query.had_tsig:
            return answer
        # Programs trust the AD bit of a resolver on their own machine, and we validated nothing.
        return answer[:3] + bytes([answer[3] & ~int(dns.flags.AD)]) + answer[4:]

    async def _forward(self, request: Request) -> bytes | None:
        wire, _, info, addressee, _ = request
        if addressee is Addressee.SERVER:
            return await self.forwarder.to_server(wire, info)
        first = [(info.server, 53)] if addressee is Addressee.GATEWAY else []
        return await self.forwarder.to_upstream(wire, info.by_tcp, first)

    async def _apna_name_behind(
        self, request: Request, response: Message, name: Name, result: LookupResult
    ) -> Name | None:
        """Returns the first APNA name that the response's aliases lead to, if any.

        `name` is where the chain of signed aliases ended.
        """
        if request.kind == RdataType.CNAME:
            return None  # the answer only names its target
        for alias in aliases_in(response, request.name):
            if (await self._lookup.find(text_of(alias))).certificate:
                # Anyone on its path can forge an answer, so it counts only where no zone signed.
                if result.is_signed or alias not in aliases_in(response, name):
                    raise RefusedError(
                        "an unsigned answer leads to an APNA name, and the signed zone does not",
                        "Ask for that name itself",
                    )
                return alias
        return None

    async def _scrub(self, request: Request, response: Message, *, is_apna: bool) -> bool:
        ordinary = {request.name}
        if request.kind != RdataType.CNAME:  # `_apna_name_behind` has looked them up
            ordinary.update(aliases_in(response, request.name))
        needs_glue = request.query.had_tsig or not request.query.flags & dns.flags.RD
        return await scrub(response, self._lookup, ordinary, needs_glue=needs_glue, is_apna=is_apna)


def _rcode_for(error: UserError, request: Request) -> dns.rcode.Rcode:
    """Chooses the response code for a failure. NXDOMAIN is final and would bounce mail, so a
    temporary failure gets SERVFAIL.

    A machine on a gateway's LAN gets NXDOMAIN for an address even then. After SERVFAIL it would ask
    its next resolver, whose traffic we may never see.
    """
    if isinstance(error, UnansweredError):
        is_final = request.kind in ADDRESSES and not request.is_local
    else:
        is_final = request.kind in _LEAD_TO_A_HOST
    return dns.rcode.NXDOMAIN if is_final else dns.rcode.SERVFAIL
