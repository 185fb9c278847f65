"""How much each kind of event can make this AS spend on finding others.

The kinds share nothing, so a flood of packets with forged AIDs delays no host's call, no
introduction and no periodic check.
"""

import asyncio
from collections import Counter
from collections.abc import Hashable
from enum import StrEnum
from typing import NamedTuple

from apnactl.base.rate_limit import RateLimiter, RefusalCounter

_VALIDATIONS_AT_ONCE = 2  # processes of rpki-client, for each trigger


class Trigger(StrEnum):
    HOST = "host"  # one of our hosts calls a stranger
    INTRODUCTION = "introduction"  # another AS says over TCP that it is about to call
    PACKET = "packet"  # the router has dropped a packet, whose source AID anyone can forge
    RECHECK = "recheck"  # a host asks about a peer, which may have replaced its keys
    REFRESH = "refresh"  # a peer is due


class Allowance(NamedTuple):
    rate: float  # look-ups per second, for each requester
    burst: int
    open_for_each: int
    open_for_all: int


# A requester is a host or an introducer's network. The other triggers have only one.
FOR_HOSTS = Allowance(10, 50, 8, 256)
FOR_INTRODUCTIONS = Allowance(2, 20, 4, 256)
FOR_PACKETS = Allowance(10, 20, 64, 64)
FOR_RECHECKS = Allowance(5, 20, 32, 32)
ALLOWANCES = {
    Trigger.HOST: FOR_HOSTS,
    Trigger.INTRODUCTION: FOR_INTRODUCTIONS,
    Trigger.PACKET: FOR_PACKETS,
    Trigger.RECHECK: FOR_RECHECKS,
    Trigger.REFRESH: Allowance(50, 100, 512, 512),  # more than `refresh` asks for
}


class Budget(RefusalCounter):
    def __init__(self, allowance: Allowance) -> None:
        self.validations = asyncio.Semaphore(_VALIDATIONS_AT_ONCE)
        self._allowance = allowance
        self._rate = RateLimiter(allowance.rate, allowance.burst)
        self._open: Counter[Hashable] = Counter()

    def take(self, requester: Hashable, monotonic: float) -> bool:
        """Opens a look-up for the requester, who must `release` it, or returns False."""
        if (
            self._open[requester] < self._allowance.open_for_each
            and self._open.total() < self._allowance.open_for_all
            and self._rate.take(requester, monotonic)
        ):
            self._open[requester] += 1
            return True
        self.refused += 1
        return False

    def release(self, requester: Hashable) -> None:
        self._open -= Counter([requester])
