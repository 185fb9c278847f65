"""Recognising a query that libc made by appending a search domain to an APNA name.

libc does that after any answer without a record, and with `ndots` even before it asks for the name
itself. The longer name would leave in clear text, and a wildcard could give it an address.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import dns.exception
import dns.name
import dns.resolver
from cachetools import FIFOCache
from dns.name import Name

from apnactl.base.rate_limit import RateLimiter
from apnactl.dataplane import programs
from apnactl.dataplane.flow_table import FiveTuple
from apnactl.dns.lookup import Lookup
from apnactl.dns.names import NameTable, text_of
from apnactl.dns.records import RefusedError
from apnactl.dns.server import QueryInfo
from apnactl.dns.transport import RESOLV_CONF
from apnactl.errors import UserError
from apnactl.runtime import inputs
from apnactl.runtime.clock import monotonic
from apnactl.wire.ipv4 import TCP, UDP

# The microseconds that searches for programs may take: the rate per second, and the burst.
_SEARCH_BUDGET = (200_000, 1_000_000)
MAX_DENIED = 4096
DENIED_FOR = 10.0  # libc may first wait for a server that is silent

_OVERRIDES = {"search": "LOCALDOMAIN", "options": "RES_OPTIONS"}
_MAX_NDOTS = 15  # as in glibc and musl
_MAX_RESOLV_CONF = 1 << 16


class SearchList(NamedTuple):
    domains: frozenset[Name]
    ndots: int

    @classmethod
    def parse(cls, text: str) -> "SearchList":
        """Parses a resolv.conf. Without a search list, libc uses the machine's own domain."""
        settings = dns.resolver.Resolver(configure=False)
        with suppress(dns.exception.DNSException, ValueError):
            settings.read_resolv_conf(io.StringIO(text))
        domains = filter(None, [*settings.search, settings.domain])
        return cls(frozenset(domains), 1 if settings.ndots is None else settings.ndots)


class Search:
    def __init__(self, names: NameTable, lookup: Lookup) -> None:
        self._names = names
        self._lookup = lookup
        self._local_domains = frozenset(map(dns.name.from_text, lookup.local_domains))
        self._denied: FIFOCache[Name, float] = FIFOCache(MAX_DENIED)
        self._programs = programs.Programs("lo")
        self._search_time = RateLimiter(*_SEARCH_BUDGET)

    def note_denied(self, name: Name) -> None:
        """Notes that a hidden name got an empty answer, so libc may try its search list next."""
        if len(name) <= 2 and not self._names.mapped(text_of(name)):
            return  # a single label has no record, and is meant for the search list
        self._denied[name] = monotonic()

    async def hides_apna_name(self, name: Name, info: QueryInfo, is_local: bool) -> bool:
        """Returns whether the name is an APNA name with a search domain appended.

        This depends on the client's search list, since `example.com.au` is also a name in its own
        right.
        """
        if not (splits := list(_splits(name))):
            return False
        own = self._list_of_client(info) if is_local else None
        domains, ndots = own or _list_at(RESOLV_CONF)
        if not is_local:  # a machine on the LAN may have any settings
            domains, ndots = domains | self._local_domains, _MAX_NDOTS
        for stem, domain in splits:
            was_denied = monotonic() < self._denied.get(stem, -DENIED_FOR) + DENIED_FOR
            if was_denied and (own is None or domain in domains | self._local_domains):
                return True
            # With fewer dots than that, libc has not asked for the name itself yet.
            if domain in domains and len(stem) - 2 < ndots and await self._is_hidden(stem):
                return True
        return False

    async def _is_hidden(self, name: Name) -> bool:
        if name.parent() == dns.name.root:  # only a mapping makes an APNA name of one label
            return bool(self._names.mapped(text_of(name)))
        try:
            _, result = await self._lookup.follow(name)
        except RefusedError:
            return True
        return bool(result.certificate or result.is_under_apna_name)

    def _list_of_client(self, info: QueryInfo) -> SearchList | None:
        """Returns the search list of the process that sent the query, if it can be found.

        A container has its own resolv.conf, and two environment variables can override any file.
        """
        (client, port), began = info.client, monotonic()
        if self._search_time.available(None, began) <= 0:
            return None
        source, server = (int(ip_address(it)) for it in (client, info.server))
        with suppress(OSError):
            ends = FiveTuple(TCP if info.by_tcp else UDP, source, port, server, 53)
            pid = self._programs.process_of(ends)
            self._search_time.charge(None, began, (monotonic() - began) * 1e6)
            if pid:
                lines = [
                    f"{keyword} {value.decode(errors='replace')}"
                    for keyword, variable in _OVERRIDES.items()
                    if (value := programs.variable_of(pid, variable))
                ]
                return _list_at(Path(f"/proc/{pid}/root{RESOLV_CONF}"), *lines)
        return None


def _list_at(path: Path, *further_lines: str) -> SearchList:
    text = ""
    with suppress(OSError, UserError):
        if path.is_file():  # its owner may be any user
            text = inputs.read_bytes(path, _MAX_RESOLV_CONF).decode(errors="replace")
    return SearchList.parse("\n".join([text, *further_lines]))


def _splits(name: Name) -> Iterator[tuple[Name, Name]]:
    """Yields each way to split the name into a stem and an appended domain."""
    for depth in range(2, len(name)):
        stem, domain = name.split(depth)
        yield stem + dns.name.root, domain
