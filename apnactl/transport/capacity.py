"""How many connections an endpoint takes from callers, and which ones give way to new ones."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, NamedTuple, Self, TypeVar

from apnactl.base import limits
from apnactl.base.rate_limit import RefusalCounter
from apnactl.transport.shares import UsageCounter
from apnactl.wire.packet import Address

C = TypeVar("C")


class Capacity(NamedTuple):
    connections: int
    handshakes_per_aid: tuple[int, int]

    @classmethod
    def of_service(cls) -> Self:
        return cls(limits.MAX_INCOMING_CONNECTIONS, limits.HANDSHAKES_PER_AID)

    @classmethod
    def of_host(cls, max_flows: int) -> Self:
        return cls(max_flows, limits.HOST_HANDSHAKES_PER_AID)


class IncomingConnections(RefusalCounter, Generic[C]):
    """Counts the busy connections against their callers' shares, and lists the idle ones.

    An idle connection counts against no share, and keeps its place only until that is needed.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._busy = UsageCounter()
        self._idle: OrderedDict[C, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._busy) + len(self._idle)

    @property
    def longest_idle(self) -> C | None:
        return next(iter(self._idle), None)

    def is_idle(self, connection: C) -> bool:
        return connection in self._idle

    def admits(self, caller: Address, host: int | None) -> bool:
        """Says whether the caller may have another busy connection, and counts a refusal."""
        scale = max(self.size / limits.MAX_INCOMING_CONNECTIONS, 1)
        at_limit = self._busy.held_by(caller) >= limits.MAX_CONNECTIONS_PER_EPHID * scale
        if at_limit or self._busy.has_full_share(self.size, *_sharers(caller, host)):
            self.refused += 1
            return False
        return True

    def set_busy(self, connection: C, caller: Address, host: int | None) -> None:
        self._idle.pop(connection, None)
        self._busy.add(connection, caller, *_sharers(caller, host))

    def set_idle(self, connection: C) -> None:
        self._busy.discard(connection)
        self._idle[connection] = None

    def discard(self, connection: C) -> None:
        self._busy.discard(connection)
        self._idle.pop(connection, None)


def _sharers(caller: Address, host: int | None) -> tuple[Hashable, ...]:
    """A known host's connections count twice, so that it leaves room for others of its AS."""
    return (caller.aid,) if host is None else (caller.aid, (caller.aid, host))
