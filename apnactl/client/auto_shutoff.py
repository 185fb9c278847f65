"""Automatically shuts off callers that send or connect faster than the configuration allows.

A caller's new connections come from new EphIDs, so only their AS can be counted. If an AS exceeds a
rule, a few of its new flows are drawn at random and shut off. Whoever makes most of them soon has
the three shutoffs for which its AS blocks it, and an occasional caller hardly ever has.
"""

import logging
import math
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.base.ttl_cache import TtlCache
from apnactl.client.settings import ShutoffRule
from apnactl.dataplane.flow_limits import caller_of
from apnactl.dataplane.flow_table import Flow
from apnactl.dataplane.metrics import counting_shutoff
from apnactl.errors import UserError
from apnactl.runtime.daemon import Background
from apnactl.transport.connection import Connection
from apnactl.transport.responder import Responder
from apnactl.wire.packet import Address

log = logging.getLogger(__name__)

MAX_REQUESTS = 256  # under way at once
MAX_REQUESTS_PER_AID = 16  # so that an AA which is silent holds up no other
DRAW_ONE_IN = 32  # of the new flows by which an AS exceeds a rule
DRAWS_PER_AID = (0.5, 60)  # per second and at once; it spares an AS whose flood does not end

_RETRY_AFTER = 5.0  # counted from the start of a request that has failed
_ADVANCE = 1 / 8  # of what a rule still allows, by which a burst can exceed the rule
_CREDIT_MEANWHILE = 256, 256 * 1400  # packets and bytes, for a flow that has broken a rule


class _Limit(NamedTuple):
    ports: tuple[int, ...]  # none means all
    in_bytes: bool
    limiter: RateLimiter


class _FlowLimit(NamedTuple):
    ports: tuple[int, ...]
    per_caller: RateLimiter
    per_aid: RateLimiter


class AutoShutoff:
    def __init__(
        self, rules: Sequence[ShutoffRule], shut_off: Callable[[Connection], Awaitable[object]]
    ) -> None:
        self._limits: list[_Limit] = []
        self._flow_limits: list[_FlowLimit] = []
        for rule in rules:
            for rate, in_bytes in (rule.packets_per_second, False), (rule.bytes_per_second, True):
                if rate:
                    limiter = RateLimiter(rate, rate * rule.over)
                    self._limits.append(_Limit(rule.ports, in_bytes, limiter))
            if flows := rule.connections_per_second:
                limiters = (RateLimiter(flows, max(flows * rule.over, 1)) for _ in range(2))
                self._flow_limits.append(_FlowLimit(rule.ports, *limiters))
        self._shut_off = shut_off
        self._draws = RateLimiter(*DRAWS_PER_AID)
        self._asked: TtlCache[bool] = TtlCache(4096, _RETRY_AFTER)
        self._under_way: dict[int, set[Address]] = {}  # by AID
        self._requests = Background()

    def count_flow(self, flow: Flow, now: Now) -> None:
        """Charges a new incoming flow to its caller, and to that caller's AS."""
        connection, at = flow.connection, now.monotonic
        if not isinstance(connection, Responder):
            return
        aid, is_excess = connection.first_caller.aid, False
        for ports, per_caller, per_aid in self._flow_limits:
            if ports and flow.ends.port not in ports:
                continue
            if not per_caller.take(caller_of(connection), at):
                self._ask(flow, "breaks a rule", now)
                return
            is_excess |= not per_aid.take(aid, at)
        if is_excess and not secrets.randbelow(DRAW_ONE_IN) and self._draws.take(aid, at):
            self._ask(flow, "is drawn because its AS breaks a rule", now)

    def count(self, flow: Flow, size: int, now: Now) -> None:
        """Charges a received segment to the rules, and shuts its flow off if it breaks one."""
        if flow.outgoing or self._is_within_rules(flow, size, now):
            return
        self._ask(flow, "breaks a rule", now)
        if entry := flow.entry:  # or the flood would take the slow path, and delay its own shutoff
            entry.packet_credit, entry.byte_credit = _CREDIT_MEANWHILE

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

    def _ask(self, flow: Flow, why: str, now: Now) -> None:
        connection = flow.connection
        if connection is None or connection.session is None:
            return
        caller = connection.session.peer_address
        of_its_as = self._under_way.get(caller.aid, ())
        is_busy = len(of_its_as) >= MAX_REQUESTS_PER_AID or len(self._requests) >= MAX_REQUESTS
        if is_busy or caller in of_its_as or self._asked.get(caller, now.monotonic):
            return
        log.warning("flow %s to port %d %s of `auto_shutoff`", flow.id, flow.ends.port, why)
        self._asked.add(caller, True, now.monotonic)
        self._under_way.setdefault(caller.aid, set()).add(caller)
        self._requests.start(self._request(connection, caller))

    async def _request(self, connection: Connection, caller: Address) -> None:
        try:
            with counting_shutoff("rule"):
                await self._shut_off(connection)
        except UserError as error:
            log.warning("%s", error)
        finally:
            self._under_way[caller.aid].remove(caller)
            if not self._under_way[caller.aid]:
                del self._under_way[caller.aid]
