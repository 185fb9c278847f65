"""Automatically shuts off callers that send faster than the configuration allows."""

import logging
import math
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
_ADVANCE = 1 / 8  # of what a rule still allows, by which a burst can exceed the rule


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

    def count(self, flow: Flow, size: int, now: Now) -> None:
        """Charges a received segment to the rules, and shuts its flow off if it breaks one."""
        connection = flow.connection
        if flow.outgoing or connection is None or self._is_within_rules(flow, size, now):
            return
        if not self._asked.get(connection, now.monotonic) and len(self._requests) < MAX_REQUESTS:
            self._asked.add(connection, True, now.monotonic)
            self._requests.start(self._request(connection, flow))

    def _is_within_rules(self, flow: Flow, size: int, now: Now) -> bool:
        entry = flow.entry
        packets = self._spend(flow, 1, entry.packet_credit if entry else 0, now, in_bytes=False)
        octets = self._spend(flow, size, entry.byte_credit if entry else 0, now, in_bytes=True)
        if entry:
            entry.packet_credit, entry.byte_credit = packets or 0, octets or 0
        return packets is not None and octets is not None

    def _spend(
        self, flow: Flow, cost: int, credit: float, now: Now, *, in_bytes: bool
    ) -> float | None:
        """Pays for a packet, and returns the flow's new credit, or None if it breaks a rule.

        Credit is paid for in advance, so the forwarder can spend it without asking.
        """
        limiters = [
            it.limiter
            for it in self._limits
            if it.in_bytes == in_bytes and (not it.ports or flow.ends.port in it.ports)
        ]
        if not limiters:
            return math.inf
        credit = 0 if credit == math.inf else credit
        owed, credit = max(cost - credit, 0), max(credit - cost, 0)
        spare = min(limiter.available(flow.id, now.monotonic) for limiter in limiters) - owed
        if spare < 0:
            return None
        advance = max(spare * _ADVANCE - credit, 0) if flow.entry else 0
        for limiter in limiters:
            limiter.charge(flow.id, now.monotonic, owed + advance)
        return credit + advance

    async def _request(self, connection: Connection, flow: Flow) -> None:
        log.warning("flow %s to port %d breaks a rule of `auto_shutoff`", flow.id, flow.ends.port)
        try:
            await self._shut_off(connection)
        except UserError as error:
            log.warning("%s", error)
