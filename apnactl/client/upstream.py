"""An access point's connection to one upstream provider, to which it is an ordinary host."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import NoReturn

from apnactl.base.clock import NEVER
from apnactl.client.bootstrap import Admission, bootstrap_with_failover
from apnactl.client.control_client import Bootstrap, ControlClient, UnknownRequestError
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.ephid import EPHID_SIZE
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.underlay import Underlay, watching
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.backoff import Backoff
from apnactl.runtime.clock import monotonic
from apnactl.store.records import UpstreamRecord
from apnactl.wire.control import MAX_STRIKES_LISTED, Notice, Op, decode_strikes

log = logging.getLogger(__name__)

_PROBES_BEFORE_FAILOVER = 5

# It gets the EphID and the AID of the AS that asked for the shutoff.
OnStrike = Callable[["Upstream", bytes, int], Awaitable[None]]


class Upstream:
    """Bootstraps at a provider, and probes it to find out whether it is up.

    `link`, `control_client` and `descriptors` exist once `via` is not empty.
    """

    link: RouterLink
    control_client: ControlClient
    descriptors: DescriptorCache

    def __init__(self, record: UpstreamRecord, failover_after: float, *, in_udp: bool) -> None:
        self.record = record
        self.via = b""  # the fingerprint of our HID there
        self.was_tried = asyncio.Event()
        self._failover_after = failover_after
        self._in_udp = in_udp
        self._answered_at = -NEVER
        self._declared_as = b""
        self._problem: str | None = "it has not answered yet"

    @property
    def aid(self) -> int:
        return self.control_client.grant.aid if self.via else self.record.aid

    @property
    def is_up(self) -> bool:
        return monotonic() - self._answered_at < self._failover_after

    @property
    def problem(self) -> str | None:
        cause = self._problem or self.control_client.problem
        return f"the provider at {self.record.address}: {cause}" if cause else None

    async def run(
        self,
        on_readable: Callable[["Upstream", int, bool], None],
        on_notice: Callable[["Upstream", Notice], None],
        on_strike: OnStrike,
    ) -> None:
        """Bootstraps, and then passes the provider's packets, notices and strikes to callbacks."""
        with ExitStack() as stack:
            underlay = Underlay(in_udp=self._in_udp, tun="", registry=self.record.address)
            stack.callback(underlay.close)
            bootstrap = partial(bootstrap_with_failover, ExchangeKey(self.record.key), underlay)
            self.link = RouterLink(underlay)
            self.control_client = ControlClient(
                self.link,
                await self._bootstrap_until_admitted(bootstrap),
                bootstrap,
                on_notice=lambda notice: on_notice(self, notice),
                on_bootstrap=lambda _: self._admitted(),
            )
            self.descriptors = DescriptorCache(self.control_client)
            self._admitted()
            stack.callback(self.link.disconnect)
            with watching(underlay.sockets, partial(on_readable, self)):
                self.was_tried.set()
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self.control_client.maintain())
                    await self._probe(on_strike)

    async def _bootstrap_until_admitted(self, bootstrap: Bootstrap) -> Admission:
        """Retries until the provider admits us. The access point starts after the first attempt."""
        record = self.record
        registry = RegistryContact(
            record.address, record.port, record.registry_key, record.login, record.others
        )
        backoff = Backoff()
        while True:
            try:
                return await bootstrap(registry)
            except UserError as error:
                if self._problem != error.cause:
                    log.warning("%s", error)
                self._problem = error.cause
            self.was_tried.set()
            await backoff.wait()

    def _admitted(self) -> None:
        self.via = self.control_client.hid_fingerprint
        self._answered_at, self._problem = monotonic(), None

    async def _declare(self) -> None:
        """Says once for each HID that we block our clients, so the provider need not block all."""
        if self._declared_as != (via := self.via):
            with suppress(UserError):  # the next probe tries again
                with suppress(UnknownRequestError):  # a provider of release 0.1.0 blocks nobody
                    await self.control_client.request(Op.ACCESS_POINT)
                self._declared_as = via

    async def _probe(self, on_strike: OnStrike) -> NoReturn:
        """Polls the provider for new strikes, which also shows whether it is up.

        An unanswered request makes the control client bootstrap again.
        """
        latest, has_more = bytes(EPHID_SIZE), False
        interval = self._failover_after / _PROBES_BEFORE_FAILOVER
        applying: asyncio.Task[None] | None = None

        async def apply(strikes: list[tuple[bytes, int]]) -> None:
            nonlocal latest, has_more
            try:
                for ephid, aid in strikes:
                    await on_strike(self, ephid, aid)
                    latest = ephid
            except UserError as error:  # the next probe brings the rest again
                has_more = False
                log.error("%s", error)

        await self._declare()
        while True:
            if not has_more:
                await asyncio.sleep(interval)
            try:
                strikes = decode_strikes(await self.control_client.request(Op.STRIKES, latest))
                self._answered_at = monotonic()
                has_more, self._problem = len(strikes) == MAX_STRIKES_LISTED, None
                if applying is None or applying.done():  # a slow disk must not stop the probes
                    applying = asyncio.create_task(apply(strikes))
                    await asyncio.wait([applying], timeout=interval)
                else:
                    has_more = False
                await self._declare()
            except UserError as error:
                has_more, self._problem = False, error.cause
            except ProtocolError as error:
                has_more, self._problem = False, str(error)
