"""From a name to its certificate: by a static mapping, or by DNS over APNA with DNSSEC."""

import asyncio
from typing import NamedTuple

from dns.name import Name

from apnactl.errors import UserError
from apnactl.host.addresses import AddressPlan
from apnactl.host.config import DnsSettings
from apnactl.host.directory import Directory
from apnactl.host.membership import Membership
from apnactl.host.names import MAX_NAMES, Names, canonical, is_canonical, lies_in
from apnactl.naming import records
from apnactl.naming.dnssec import Validator, parse_anchor
from apnactl.naming.records import RefusedError, UnansweredError
from apnactl.naming.transport import Client, Server
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import has_passed
from apnactl.protocol.ephid import Kind
from apnactl.protocol.packet import dotted

DEADLINE = 3.5  # before a program's resolver gives up on us, and asks another
NO_RECORD_CACHED_FOR = 5.0
STALE_CACHED_FOR = 30.0
NO_RECORD_STALE_FOR = 86400.0  # while the DNS service does not answer


class Finding(NamedTuple):
    certificate: Certificate | None = None
    alias: Name | None = None  # the signed target of a name that has no certificate
    is_signed: bool = False  # whether DNSSEC proves that alias, or that there is none


class _Known(NamedTuple):
    finding: Finding
    fresh_until: float
    proven_at: float


class Lookup:
    def __init__(
        self,
        settings: DnsSettings,
        addresses: AddressPlan,
        names: Names,
        membership: Membership,
        directory: Directory,
    ) -> None:
        self.local_service: Server = (dotted(addresses.dns_service), 53)
        self.resolver_name = canonical(settings.resolver) if settings.resolver else None
        self.resolver: Server = (
            (dotted(addresses.resolver), 53) if settings.resolver else self.local_service
        )
        self._local_domains = list(map(canonical, settings.local_domains))
        self._names = names
        self._now = membership.now
        self._directory = directory
        self._validator = Validator(list(map(parse_anchor, settings.trust_anchors)), self._now)
        self._known: dict[str, _Known] = {}
        self._asking: dict[str, asyncio.Task[Finding]] = {}

    async def find(self, name: str) -> Finding:
        """Without a certificate only if the name certainly has no record that we could take."""
        if mapped := self._names.mapped(name):
            return Finding(mapped)
        if any(lies_in(name, domain) for domain in self._local_domains):
            return Finding()
        if known := self._fresh(name):
            return known.finding
        if name not in self._asking:
            self._asking[name] = asyncio.create_task(self._refresh(name))
        return await asyncio.shield(self._asking[name])

    def at_hand(self, name: str) -> Certificate | None:
        """What `find` would return without asking anyone, if that is a certificate."""
        known = self._fresh(name)
        return self._names.mapped(name) or (known.finding.certificate if known else None)

    async def require(self, name: str) -> Certificate:
        certificate = (await self.find(name)).certificate
        if certificate is None:
            raise UserError(
                f"{name} has no APNA record", "Its server must `apnactl host publish` it"
            )
        return certificate

    def doubt(self, name: str) -> None:
        """Its server did not answer, and may have a new certificate."""
        if name in self._known:
            self._known[name] = self._known[name]._replace(fresh_until=0)

    def _fresh(self, name: str) -> _Known | None:
        known = self._known.get(name)
        is_fresh = known and self._now().monotonic < known.fresh_until and self._is_current(known)
        return known if is_fresh else None

    def _is_current(self, known: _Known) -> bool:
        if certificate := known.finding.certificate:
            return not has_passed(certificate.expires, self._now().unix)
        return self._now().monotonic < known.proven_at + NO_RECORD_STALE_FOR

    async def _refresh(self, name: str) -> Finding:
        proven_at = self._now().monotonic
        try:
            finding, ttl = await self._ask(name)
        except UnansweredError:
            known = self._known.get(name)
            if known and self._is_current(known):
                finding, ttl, proven_at = known.finding, STALE_CACHED_FOR, known.proven_at
            elif self._validator.anchor_of(records.owner_of(name)) is None:
                finding, ttl = Finding(), NO_RECORD_CACHED_FOR
            else:
                raise
        finally:
            del self._asking[name]
        self._known.pop(name, None)
        if len(self._known) >= MAX_NAMES:
            del self._known[next(iter(self._known))]
        self._known[name] = _Known(finding, self._now().monotonic + ttl, proven_at)
        return finding

    async def _ask(self, name: str) -> tuple[Finding, float]:
        server = self.local_service if name == self.resolver_name else self.resolver
        try:
            async with asyncio.timeout(DEADLINE):
                with Client(server) as client:
                    if is_canonical(name):  # any other cannot have a record, but can be an alias
                        found, ttl = await records.look_up(name, self._validator, client)
                        if found:
                            return Finding(await self._first_valid(found)), ttl
                    alias, is_signed = await records.alias_of(name, self._validator, client)
        except TimeoutError:
            raise UnansweredError("the look-up took too long", "Try again") from None
        if alias and is_signed:
            return Finding(None, alias[0].target, is_signed), min(alias.ttl, NO_RECORD_CACHED_FOR)
        return Finding(is_signed=is_signed), NO_RECORD_CACHED_FOR

    async def _first_valid(self, certificates: list[Certificate]) -> Certificate:
        failures = []
        for certificate in certificates[: records.MAX_CERTIFICATES]:
            if certificate.kind is Kind.RECEIVE:
                try:
                    await self._directory.verify(certificate)
                except UserError as error:
                    failures.append(error.cause)
                else:
                    return certificate
        cause = failures[0] if failures else "its certificate is not receive-only"
        raise RefusedError(cause, "Tell the server's operator")
