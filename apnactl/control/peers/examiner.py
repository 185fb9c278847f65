"""Fetches an AS's records from reverse DNS, and has their proofs checked.

The queries leave from this machine, and name nothing but the AID.
"""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack

from apnactl.control.peers import proofs, rpki
from apnactl.control.peers.proofs import Finding, Witnesses
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.dns import as_records
from apnactl.dns.as_records import AsRecords
from apnactl.dns.dnssec import Validator, parse_anchor
from apnactl.dns.records import QuerySession, UnansweredError
from apnactl.dns.transport import Client, Server
from apnactl.errors import UserError
from apnactl.runtime.clock import system_now
from apnactl.store.records import Peer
from apnactl.wire.claim import Claim

DNS_TIMEOUT = 6.0  # seconds, for the records and again for their chain of signatures

_NEXT_SERVER_AFTER = 2.0  # seconds


class Examiner:
    def __init__(self, settings: DiscoverySettings, resolvers: Callable[[], list[Server]]) -> None:
        self._settings = settings
        self._resolvers = resolvers
        self._validator = Validator(list(map(parse_anchor, settings.trust_anchors)), system_now)
        self._preferred: Server | None = None  # the last one that answered

    async def examine(
        self,
        aid: int,
        known: Peer | None,
        accepted: tuple[str, ...],
        unix: float,
        validations: asyncio.Semaphore,
        *,
        only_if_changed: bool,
    ) -> tuple[AsRecords, Finding | None]:
        """Returns an AS's records and what they prove, or None if nothing new was worth a check."""
        with ExitStack() as sockets:
            queries: QuerySession | UserError
            try:
                records, queries = await self._fetch(aid, sockets)
            except UserError as error:
                records, queries = AsRecords(), error
            offered = records.descriptor
            if offered is None and known is None:
                cause = queries.cause if isinstance(queries, UserError) else None
                return records, proofs.Undecided(cause) if cause else None
            if known and only_if_changed and (not offered or offered.encoded == known.descriptor):
                return records, None

            async def validate(checklist: bytes, claim: Claim) -> rpki.Validity:
                async with validations:
                    return await rpki.validate(checklist, claim, self._settings)

            async def signed_until() -> int | None:
                if isinstance(queries, UserError):
                    raise queries
                try:
                    async with asyncio.timeout(DNS_TIMEOUT):
                        return await as_records.signed_until(records, queries)
                except TimeoutError:
                    raise _no_answer() from None

            ask = Witnesses(validate, signed_until)
            return records, await proofs.examine(records, known, accepted, ask, unix)

    async def _fetch(self, aid: int, sockets: ExitStack) -> tuple[AsRecords, QuerySession]:
        """Asks the resolvers in turn, and returns the session in which one has answered."""
        failure = _no_answer()
        servers = sorted(self._resolvers(), key=lambda it: it != self._preferred)
        deadline = asyncio.get_running_loop().time() + DNS_TIMEOUT
        for server in servers:
            left = deadline - asyncio.get_running_loop().time()
            try:
                queries = QuerySession(self._validator, sockets.enter_context(Client(server)))
                is_last = server == servers[-1]
                async with asyncio.timeout(left if is_last else min(left, _NEXT_SERVER_AFTER)):
                    records = await as_records.fetch(aid, queries)
            except UnansweredError as error:
                failure = error
            except OSError:  # a timeout, or no socket of that IP version
                pass
            else:
                self._preferred = server
                return records, queries
        raise failure


def _no_answer() -> UnansweredError:
    return UnansweredError("no resolver has answered in time", "Check `dns.upstream`")
