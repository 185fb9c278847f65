"""Finding a name's certificate, in the static mappings or in DNS over APNA with DNSSEC."""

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


class _CacheEntry(NamedTuple):
    result: LookupResult
    fresh_until: float
    proven_at: float


class Lookup:
    """Caches what DNS says about each name, and merges concurrent look-ups of one name."""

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
        # The key ".NAME" caches whether NAME has a record, for the look-ups of names below it.
        self._cache: FIFOCache[str, _CacheEntry] = FIFOCache(MAX_NAMES)
        self._pending: dict[str, asyncio.Task[LookupResult]] = {}
        self._active_lookups = 0

    async def find(self, name: str) -> LookupResult:
        """Looks up one name.

        The result lacks a certificate only if the name certainly has no record that we would
        accept. Any doubt raises UserError.
        """
        if mapped := self._names.mapped(name):
            return LookupResult(mapped)
        is_below_mapped = self._is_below_mapped(name)
        if self.is_local(name) or not self._may_have_record(name):
            return LookupResult(is_under_apna_name=is_below_mapped)
        if entry := self._fresh(name):
            result = entry.result
        else:
            if name not in self._pending:
                self._start_lookup(name)
            result = await asyncio.shield(self._pending[name])
        return result._replace(is_under_apna_name=True) if is_below_mapped else result

    async def follow(self, name: Name) -> tuple[Name, LookupResult]:
        """Follows signed aliases, and returns the first name with a record or without such an
        alias.
        """
        is_under_apna_name = False
        for _ in range(records.MAX_ALIASES):
            result = await self.find(text_of(name))
            is_under_apna_name |= result.is_under_apna_name
            if result.alias is None:
                return name, result._replace(is_under_apna_name=is_under_apna_name)
            name = result.alias
        raise RefusedError("the name is behind too many aliases", "Tell the zone's operator")

    def cached_certificate(self, name: str) -> Certificate | None:
        """Returns the name's certificate if it is mapped or cached, without any query."""
        entry = self._fresh(name)
        return self._names.mapped(name) or (entry.result.certificate if entry else None)

    async def require(self, name: str) -> Certificate:
        certificate = (await self.find(name)).certificate
        if certificate is None:
            raise UserError(
                f"{name} has no APNA record", "Its server must `apnactl host publish` it"
            )
        return certificate

    def invalidate(self, name: str) -> None:
        """Marks the cached result as stale, as its silent server may have a new certificate."""
        if name in self._cache:
            self._cache[name] = self._cache[name]._replace(fresh_until=0)

    def is_local(self, name: str) -> bool:
        return any(is_subdomain(name, domain) for domain in self.local_domains)

    @asynccontextmanager
    async def query_session(self, about: str) -> AsyncIterator[QuerySession]:
        """Opens a session whose queries go over APNA, from an EphID of their own."""
        if self._active_lookups >= MAX_LOOKUPS:
            raise UnansweredError(
                f"too many look-ups are under way (the limit is {MAX_LOOKUPS})", "Try again"
            )
        server = self.local_service if about == self.resolver_name else self.resolver
        self._active_lookups += 1
        try:
            async with asyncio.timeout(DEADLINE):
                await self._verifier.wait_until_ready()
                with Client(server, Egress(MARK)) as client:
                    yield QuerySession(self._validator, client)
        except TimeoutError:
            if self._verifier.is_ready:
                raise UnansweredError(
                    f"the look-up took too long (over {DEADLINE} s)", "Try again"
                ) from None
            raise UnansweredError(
                "this host has not reached its AS yet", "See `apnactl host status`"
            ) from None
        finally:
            self._active_lookups -= 1

    def _now(self) -> Now:
        return self._verifier.now()

    def _may_have_record(self, name: str) -> bool:
        """Returns whether the name is worth a query.

        No record outside the trust anchors is valid, but once the AS is reachable we still look, so
        that we can tell the user why.
        """
        if not name or any(is_subdomain(name, zone) for zone in _REVERSE_ZONES):
            return False
        return self._verifier.is_ready or self._is_anchored(name)

    def _is_anchored(self, name: str) -> bool:
        return self._validator.anchor_of(dns.name.from_text(name)) is not None

    def _is_below_mapped(self, name: str) -> bool:
        """Returns whether an ancestor is mapped. The search stops at a local domain."""
        while name and name not in self.local_domains:
            name = name.partition(".")[2]
            if self._names.mapped(name):
                return True
        return False

    def _fresh(self, name: str) -> _CacheEntry | None:
        entry = self._cache.get(name)
        is_fresh = entry and self._now().monotonic < entry.fresh_until and self._is_current(entry)
        return entry if is_fresh else None

    def _is_current(self, entry: _CacheEntry) -> bool:
        if certificate := entry.result.certificate:
            return not has_passed(certificate.expires, self._now().unix)
        return self._now().monotonic < entry.proven_at + NO_RECORD_STALE_FOR

    def _start_lookup(self, name: str) -> None:
        def finish(task: asyncio.Task[LookupResult]) -> None:
            if not task.cancelled() and isinstance(task.exception(), UnansweredError):
                task.get_loop().call_later(FAILURE_CACHED_FOR, self._pending.pop, name)
            else:
                del self._pending[name]

        self._pending[name] = asyncio.create_task(self._refresh(name))
        self._pending[name].add_done_callback(finish)

    async def _refresh(self, name: str) -> LookupResult:
        queries, began = None, self._now().monotonic
        try:
            async with self.query_session(name) as queries:
                result, ttl = await self._ask(name, queries)
                if result.certificate or result.alias:  # it must end when other hosts' copies do
                    ttl -= self._now().monotonic - began
                return self._remember(name, result, ttl)
        except UnansweredError:
            entry = self._cache.get(name)
            # A zone that stalls must not make each host call what it was last given.
            may_be_stalled = queries is not None and queries.has_reached_service
            is_marking = (
                entry and may_be_stalled and (entry.result.certificate or entry.result.alias)
            )
            if entry and self._is_current(entry) and not is_marking:
                return self._remember(name, entry.result, STALE_CACHED_FOR, entry.proven_at)
            if self._is_anchored(name):
                raise
            return LookupResult()

    def _remember(
        self, key: str, result: LookupResult, ttl: float, proven_at: float | None = None
    ) -> LookupResult:
        now = self._now().monotonic
        self._cache[key] = _CacheEntry(result, now + ttl, now if proven_at is None else proven_at)
        return result

    async def _ask(self, name: str, queries: QuerySession) -> tuple[LookupResult, float]:
        if is_canonical(name):  # any other cannot have a record, but can be an alias
            found, ttl = await queries.certificates(name)
            if found:
                return LookupResult(await self._first_valid(found)), ttl
        owner = dns.name.from_text(name)
        alias, is_signed, _ = await queries.alias(owner)
        result = LookupResult(
            is_signed=is_signed, is_under_apna_name=await self._is_below(owner, queries)
        )
        if alias and is_signed:
            return result._replace(alias=alias[0].target), min(alias.ttl, NO_RECORD_CACHED_FOR)
        return result, NO_RECORD_CACHED_FOR

    async def _is_below(self, name: Name, queries: QuerySession) -> bool:
        """Returns whether an ancestor has an APNA record.

        A record that we would refuse counts too, since its name must stay just as hidden.
        """
        # `_443._tcp.NAME` is about NAME itself, even in a zone that is not signed.
        host = Name(list(dropwhile(_is_service_label, name.labels)))
        ancestors = await queries.signed_ancestors(name)
        if host != name:
            ancestors.append(host)
        for ancestor in dict.fromkeys(map(text_of, ancestors)):
            if "." not in ancestor or not is_canonical(ancestor):  # no host is a top-level domain
                continue
            key = f".{ancestor}"
            if entry := self._fresh(key):
                has_record = entry.result.is_under_apna_name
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
