"""Automatically shuts off callers that send faster than the configuration allows."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.base.ttl_cache import TtlCache
from apnactl.client.settings import ShutoffRule
from apnactl.dataplane.flow_table import Flow
from apnactl.errors import UserError
from apnactl.runtime.daemon import Background
from apnactl.transport.connection import Connection

log = logging.getLogger(__name__)

MAX_REQUESTS = 64  # under way at once
_RETRY_AFTER = 15.0


class _Limit(NamedTuple):
    ports: tuple[int, ...]  # none means all
    in_bytes: bool
    limiter: RateLimiter


class AutoShutoff:
    def __init__(
        self, rules: Sequence[ShutoffRule], shut_off: Callable[[Connection], Awaitable[object]]
    ) -> None:
        self._limits: list[_Limit] = []
        for rule in rules:
            for rate, in_bytes in (rule.packets_per_second, False), (rule.bytes_per_second, True):
                if rate:
                    limiter = RateLimiter(rate, rate * rule.over)
                    self._limits.append(_Limit(rule.ports, in_bytes, limiter))
        self._shut_off = shut_off
        self._asked: TtlCache[bool] = TtlCache(4096, _RETRY_AFTER)
        self._requests = Background()

    def count(self, flow: Flow, packets: int, size: int, now: Now) -> None:
        """Charges what a flow has received to the rules, and shuts it off if it breaks one."""
        connection = flow.connection
        if flow.outgoing or connection is None or self._is_within_rules(flow, packets, size, now):
            return
        if not self._asked.get(connection, now.monotonic) and len(self._requests) < MAX_REQUESTS:
            self._asked.add(connection, True, now.monotonic)
            self._requests.start(self._request(connection, flow))

    def _is_within_rules(self, flow: Flow, packets: int, size: int, now: Now) -> bool:
        return all(
            limiter.take(flow.id, now.monotonic, size if in_bytes else packets)
            for ports, in_bytes, limiter in self._limits
            if not ports or flow.ends.port in ports
        )

    async def _request(self, connection: Connection, flow: Flow) -> None:
        log.warning("flow %s to port %d breaks a rule of `auto_shutoff`", flow.id, flow.ends.port)
        try:
            await self._shut_off(connection)
        except UserError as error:
            log.warning("%s", error)
