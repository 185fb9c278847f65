"""From a name to its certificate: by a static mapping, or by DNS over APNA with DNSSEC."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import dropwhile
from typing import NamedTuple

import dns.name
from cachetools import FIFOCache
from dns.name import Name

from apnactl.base.clock import Now, has_passed
from apnactl.client.verifier import Verifier
from apnactl.crypto.ephid import Kind
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dns import records
from apnactl.dns.dnssec import Validator, parse_anchor
from apnactl.dns.names import MAX_NAMES, NameTable, canonical, is_canonical, is_subdomain, text_of
from apnactl.dns.records import QuerySession, RefusedError, UnansweredError
from apnactl.dns.settings import MARK, DnsSettings
from apnactl.dns.transport import Client, Egress, Server
from apnactl.errors import UserError
from apnactl.wire.certificate import Certificate
from apnactl.wire.packet import dotted

DEADLINE = 3.5  # before a program's resolver gives up on us, and asks another
NO_RECORD_CACHED_FOR = 5.0
STALE_CACHED_FOR = 30.0
NO_RECORD_STALE_FOR = 86400.0  # while the DNS service does not answer
FAILURE_CACHED_FOR = 0.25  # libc asks again at once, and would wait as long again each time
MAX_LOOKUPS = 384  # which leaves a resolver room for the questions that need no look-up

_REVERSE_ZONES = ("in-addr.arpa", "ip6.arpa")  # no host has its name there


class LookupResult(NamedTuple):
    certificate: Certificate | None = None
    alias: Name | None = None  # the signed target of a name that has no certificate
    is_signed: bool = False  # whether DNSSEC proves that alias, or that there is none
    is_under_apna_name: bool = False  # whether a name without a certificate lies under an APNA name


class _Known(NamedTuple):
    result: LookupResult
    fresh_until: float
    proven_at: float


class Lookup:
    def __init__(
        self,
        settings: DnsSettings,
        addresses: AddressPlan,
        names: NameTable,
        verifier: Verifier,
    ) -> None:
        """Look-ups wait until `verifier` is ready, which is when the host has bootstrapped."""
        self.local_service: Server = (dotted(addresses.dns_service), 53)
        self.resolver_name = canonical(settings.resolver) if settings.resolver else None
        self.resolver: Server = (
            (dotted(addresses.resolver), 53) if settings.resolver else self.local_service
        )
        self.local_domains = list(map(canonical, settings.local_domains))
        self._names = names
        self._verifier = verifier
        self._validator = Validator(list(map(parse_anchor, settings.trust_anchors)), self._now)
        # By name; and by a dot and a name, for whether all that is below it is under an APNA name.
        self._known: FIFOCache[str, _Known] = FIFOCache(MAX_NAMES)
        self._asking: dict[str, asyncio.Task[LookupResult]] = {}
        self._active_lookups = 0

    async def find(self, name: str) -> LookupResult:
        """Without a certificate only if the name certainly has no record that we could take."""
        if mapped := self._names.mapped(name):
            return LookupResult(mapped)
        is_below_mapped = self._is_below_mapped(name)
        if self.is_local(name) or not self._may_have_record(name):
            return LookupResult(is_under_apna_name=is_below_mapped)
        if known := self._fresh(name):
            result = known.result
        else:
            if name not in self._asking:
                self._start_asking(name)
            result = await asyncio.shield(self._asking[name])
        return result._replace(is_under_apna_name=True) if is_below_mapped else result

    async def follow(self, name: Name) -> tuple[Name, LookupResult]:
        """Along signed aliases, to the first name that has a record or has no such alias."""
        is_under_apna_name = False
        for _ in range(records.MAX_ALIASES):
            result = await self.find(text_of(name))
            is_under_apna_name |= result.is_under_apna_name
            if result.alias is None:
                return name, result._replace(is_under_apna_name=is_under_apna_name)
            name = result.alias
        raise RefusedError("the name is behind too many aliases", "Tell the zone's operator")

    def cached_certificate(self, name: str) -> Certificate | None:
        """What `find` would return without asking anyone, if that is a certificate."""
        known = self._fresh(name)
        return self._names.mapped(name) or (known.result.certificate if known else None)

    async def require(self, name: str) -> Certificate:
        certificate = (await self.find(name)).certificate
        if certificate is None:
            raise UserError(
                f"{name} has no APNA record", "Its server must `apnactl host publish` it"
            )
        return certificate

    def invalidate(self, name: str) -> None:
        """Its server did not answer, and may have a new certificate."""
        if name in self._known:
            self._known[name] = self._known[name]._replace(fresh_until=0)

    def is_local(self, name: str) -> bool:
        return any(is_subdomain(name, domain) for domain in self.local_domains)

    @asynccontextmanager
    async def query_session(self, about: str) -> AsyncIterator[QuerySession]:
        """Its questions go over APNA, from one EphID of their own."""
        if self._active_lookups >= MAX_LOOKUPS:
            raise UnansweredError("too many look-ups are under way", "Try again")
        server = self.local_service if about == self.resolver_name else self.resolver
        self._active_lookups += 1
        try:
            async with asyncio.timeout(DEADLINE):
                await self._verifier.wait_until_ready()
                with Client(server, Egress(MARK)) as client:
                    yield QuerySession(self._validator, client)
        except TimeoutError:
            if self._verifier.is_ready:
                raise UnansweredError("the look-up took too long", "Try again") from None
            raise UnansweredError(
                "this host has not reached its AS yet", "See `apnactl host status`"
            ) from None
        finally:
            self._active_lookups -= 1

    def _now(self) -> Now:
        return self._verifier.now()

    def _may_have_record(self, name: str) -> bool:
        """Outside the anchors none is valid. We still look, to say so, if there is an AS to ask."""
        if not name or any(is_subdomain(name, zone) for zone in _REVERSE_ZONES):
            return False
        return self._verifier.is_ready or self._is_anchored(name)

    def _is_anchored(self, name: str) -> bool:
        return self._validator.anchor_of(dns.name.from_text(name)) is not None

    def _is_below_mapped(self, name: str) -> bool:
        """A local domain that lies under a mapped name stays local."""
        while name and name not in self.local_domains:
            if self._names.mapped(name := name.partition(".")[2]):
                return True
        return False

    def _fresh(self, name: str) -> _Known | None:
        known = self._known.get(name)
        is_fresh = known and self._now().monotonic < known.fresh_until and self._is_current(known)
        return known if is_fresh else None

    def _is_current(self, known: _Known) -> bool:
        if certificate := known.result.certificate:
            return not has_passed(certificate.expires, self._now().unix)
        return self._now().monotonic < known.proven_at + NO_RECORD_STALE_FOR

    def _start_asking(self, name: str) -> None:
        def finish(task: asyncio.Task[LookupResult]) -> None:
            if not task.cancelled() and isinstance(task.exception(), UnansweredError):
                task.get_loop().call_later(FAILURE_CACHED_FOR, self._asking.pop, name)
            else:
                del self._asking[name]

        self._asking[name] = asyncio.create_task(self._refresh(name))
        self._asking[name].add_done_callback(finish)

    async def _refresh(self, name: str) -> LookupResult:
        try:
            async with self.query_session(name) as queries:
                return self._remember(name, *await self._ask(name, queries))
        except UnansweredError:
            known = self._known.get(name)
            if known and self._is_current(known):
                return self._remember(name, known.result, STALE_CACHED_FOR, known.proven_at)
            if self._is_anchored(name):
                raise
            return LookupResult()

    def _remember(
        self, key: str, result: LookupResult, ttl: float, proven_at: float | None = None
    ) -> LookupResult:
        now = self._now().monotonic
        self._known[key] = _Known(result, now + ttl, now if proven_at is None else proven_at)
        return result

    async def _ask(self, name: str, queries: QuerySession) -> tuple[LookupResult, float]:
        if is_canonical(name):  # any other cannot have a record, but can be an alias
            found, ttl = await queries.certificates(name)
            if found:
                return LookupResult(await self._first_valid(found)), ttl
        owner = dns.name.from_text(name)
        alias, is_signed = await queries.alias(owner)
        result = LookupResult(
            is_signed=is_signed, is_under_apna_name=await self._is_below(owner, queries)
        )
        if alias and is_signed:
            return result._replace(alias=alias[0].target), min(alias.ttl, NO_RECORD_CACHED_FOR)
        return result, NO_RECORD_CACHED_FOR

    async def _is_below(self, name: Name, queries: QuerySession) -> bool:
        """A record that we would refuse counts too, since its name must stay just as hidden."""
        # `_443._tcp.NAME` is about NAME itself, even in a zone that is not signed.
        host = Name(list(dropwhile(_is_service_label, name.labels)))
        ancestors = [*await queries.signed_ancestors(name), *[host] * (host != name)]
        for ancestor in dict.fromkeys(map(text_of, ancestors)):
            if "." not in ancestor or not is_canonical(ancestor):  # no host is a top-level domain
                continue
            if known := self._fresh(key := f".{ancestor}"):
                has_record = known.result.is_under_apna_name
            else:
                try:
                    has_record = bool((await queries.certificates(ancestor))[0])
                except RefusedError:
                    has_record = True
                self._remember(
                    key, LookupResult(is_under_apna_name=has_record), NO_RECORD_CACHED_FOR
                )
            if has_record:
                return True
        return False

    async def _first_valid(self, certificates: list[Certificate]) -> Certificate:
        failures = []
        for certificate in certificates[: records.MAX_CERTIFICATES]:
            if certificate.kind is Kind.RECEIVE:
                try:
                    await self._verifier.verify(certificate)
                except UserError as error:
                    failures.append(error.cause)
                else:
                    return certificate
        cause = failures[0] if failures else "its certificate is not receive-only"
        raise RefusedError(cause, "Tell the server's operator")


def _is_service_label(label: bytes | str) -> bool:
    return label[:1] == b"_"
