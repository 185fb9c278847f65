"""One provider of an access point, to which it is a host like any other."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from typing import NoReturn

from apnactl.base.clock import NEVER
from apnactl.client.bootstrap import Admission, bootstrap_with_failover
from apnactl.client.control_client import Bootstrap, ControlClient
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.ephid import EPHID_SIZE
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.underlay import Underlay
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.backoff import Backoff
from apnactl.runtime.clock import monotonic
from apnactl.store.records import UpstreamRecord
from apnactl.wire.control import MAX_STRIKES_LISTED, Notice, Op, decode_strikes

log = logging.getLogger(__name__)

_PROBES_BEFORE_FAILOVER = 5

# With the EphID, and the AID that complained.
OnStrike = Callable[["Upstream", bytes, int], Awaitable[None]]


class Upstream:
    """`membership` and `directory` are there once `via` is not empty."""

    link: RouterLink
    control_client: ControlClient
    directory: DescriptorCache

    def __init__(self, upstream: UpstreamRecord, failover_after: float, *, in_udp: bool) -> None:
        self.upstream = upstream
        self.via = b""  # the fingerprint of our HID there
        self.was_tried = asyncio.Event()
        self._failover_after = failover_after
        self._in_udp = in_udp
        self._answered_at = -NEVER
        self._problem: str | None = "it has not answered yet"

    @property
    def aid(self) -> int:
        return self.control_client.grant.aid if self.via else self.upstream.aid

    @property
    def is_up(self) -> bool:
        return monotonic() - self._answered_at < self._failover_after

    @property
    def problem(self) -> str | None:
        cause = self._problem or self.control_client.problem
        return cause and f"the provider at {self.upstream.address}: {cause}"

    async def run(
        self,
        on_packet: Callable[["Upstream", list[bytes]], None],
        on_notice: Callable[["Upstream", Notice], None],
        on_strike: OnStrike,
    ) -> None:
        with closing(Underlay(in_udp=self._in_udp, tun="")) as underlay:
            bootstrap = partial(bootstrap_with_failover, ExchangeKey(self.upstream.key), underlay)
            self.link = RouterLink(underlay)
            self.control_client = ControlClient(
                self.link,
                await self._enter(bootstrap),
                bootstrap,
                on_notice=lambda notice: on_notice(self, notice),
                on_bootstrap=lambda _: self._admitted(),
            )
            self.directory = DescriptorCache(self.control_client)
            self._admitted()
            with underlay.reading(lambda received: on_packet(self, received)):
                self.was_tried.set()
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self.control_client.maintain())
                    await self._probe(on_strike)

    async def _enter(self, bootstrap: Bootstrap) -> Admission:
        """Other providers, and the clients' records, must be of use while this one is down."""
        at = self.upstream
        registry = RegistryContact(at.address, at.port, at.registry_key, at.login, at.others)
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

    async def _probe(self, on_strike: OnStrike) -> NoReturn:
        """Asks for new strikes. An unanswered request also makes the membership bootstrap again."""
        latest, has_more = bytes(EPHID_SIZE), False
        interval = self._failover_after / _PROBES_BEFORE_FAILOVER
        recording: asyncio.Task[None] | None = None

        async def record(strikes: list[tuple[bytes, int]]) -> None:
            nonlocal latest, has_more
            try:
                for ephid, aid in strikes:
                    await on_strike(self, ephid, aid)
                    latest = ephid
            except UserError as error:  # the next probe brings the rest again
                has_more = False
                log.error("%s", error)

        while True:
            if not has_more:
                await asyncio.sleep(interval)
            try:
                strikes = decode_strikes(await self.control_client.request(Op.STRIKES, latest))
                self._answered_at = monotonic()
                has_more, self._problem = len(strikes) == MAX_STRIKES_LISTED, None
                if recording is None or recording.done():  # a slow disk must not stop the probes
                    recording = asyncio.create_task(record(strikes))
                    await asyncio.wait([recording], timeout=interval)
                else:
                    has_more = False
            except UserError as error:
                has_more, self._problem = False, error.cause
            except ProtocolError as error:
                has_more, self._problem = False, str(error)
