"""One provider of an access point, to which it is a host like any other."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing
from typing import NoReturn

from apnactl.ap.config import ApConfig
from apnactl.errors import ProtocolError, UserError
from apnactl.host.directory import Directory
from apnactl.host.membership import Membership, enter
from apnactl.host.state import RegistryContact
from apnactl.host.uplink import Uplink
from apnactl.protocol.clock import NEVER
from apnactl.protocol.control import MAX_STRIKES_LISTED, Notice, Op, decode_strikes
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.ephid import EPHID_SIZE
from apnactl.store.records import Upstream
from apnactl.system.backoff import Backoff
from apnactl.system.clock import monotonic

log = logging.getLogger(__name__)

_PROBES_BEFORE_FAILOVER = 5

# With the EphID, and the AID that complained.
OnStrike = Callable[["Supplier", bytes, int], Awaitable[None]]


class Supplier:
    """`membership` and `directory` are there once `via` is not empty."""

    membership: Membership
    directory: Directory

    def __init__(self, config: ApConfig, upstream: Upstream) -> None:
        self.upstream = upstream
        self.via = b""  # the fingerprint of our HID there
        self.was_tried = asyncio.Event()
        self._config = config
        self._answered_at = -NEVER
        self._problem: str | None = "it has not answered yet"

    @property
    def aid(self) -> int:
        return self.membership.grant.aid if self.via else self.upstream.aid

    @property
    def is_up(self) -> bool:
        return monotonic() - self._answered_at < self._config.failover_after

    @property
    def problem(self) -> str | None:
        cause = self._problem or self.membership.problem
        return cause and f"the provider at {self.upstream.address}: {cause}"

    async def run(
        self,
        on_packet: Callable[["Supplier", list[bytes]], None],
        on_notice: Callable[["Supplier", Notice], None],
        on_strike: OnStrike,
    ) -> None:
        with closing(Uplink(in_udp=self._config.encapsulation == "udp", tun="")) as uplink:
            self.membership = await self._enter(uplink)
            self.directory = Directory(self.membership)
            self.membership.on_notice = lambda notice: on_notice(self, notice)
            self.membership.on_bootstrap = lambda _: self._admitted()
            self._admitted()
            with uplink.reading(lambda received: on_packet(self, received)):
                self.was_tried.set()
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self.membership.maintain())
                    await self._probe(on_strike)

    async def _enter(self, uplink: Uplink) -> Membership:
        """Other providers, and the clients' records, must be of use while this one is down."""
        at, key = self.upstream, ExchangeKey(self.upstream.key)
        registry = RegistryContact(at.address, at.port, at.registry_key, at.login, at.others)
        backoff = Backoff()
        while True:
            try:
                return Membership(key, uplink, await enter(registry, key, uplink))
            except UserError as error:
                if self._problem != error.cause:
                    log.warning("%s", error)
                self._problem = error.cause
            self.was_tried.set()
            await backoff.wait()

    def _admitted(self) -> None:
        self.via = self.membership.hid_fingerprint
        self._answered_at, self._problem = monotonic(), None

    async def _probe(self, on_strike: OnStrike) -> NoReturn:
        """Asks for new strikes. An unanswered request also makes the membership bootstrap again."""
        latest, has_more = bytes(EPHID_SIZE), False
        interval = self._config.failover_after / _PROBES_BEFORE_FAILOVER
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
                strikes = decode_strikes(await self.membership.request(Op.STRIKES, latest))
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
