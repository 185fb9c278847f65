"""The limits on flows, all of which follow `max_flows` and count what they refuse.

Only open flows count against a limit. A closed one lingers in whatever room they leave.
"""

import itertools
from collections import OrderedDict
from collections.abc import Hashable

from apnactl.base.rate_limit import Guards, RefusalCounter
from apnactl.dataplane.flow_table import Flow
from apnactl.transport.responder import Responder
from apnactl.transport.shares import UsageCounter

_MAX_LOOKUPS = 8192  # or half of `max_flows`, and counted apart from other flows
_INCOMING_SHARE = 7 / 8  # so that callers cannot keep our own programs from calling


class _OpenFlows(RefusalCounter):
    def __init__(self, size: int) -> None:
        self.size = size
        self.flows: set[Flow] = set()

    def __len__(self) -> int:
        return len(self.flows)

    def has_room(self) -> bool:
        """Says whether another flow fits, and counts a refusal."""
        is_full = len(self.flows) >= self.size
        self.refused += is_full
        return not is_full


class FlowLimits:
    def __init__(self, max_flows: int) -> None:
        self._open = _OpenFlows(max_flows)
        self._lookups = _OpenFlows(max(_MAX_LOOKUPS, max_flows // 2))
        self._incoming = UsageCounter()
        self._closed_incoming: OrderedDict[Flow, None] = OrderedDict()
        self._closed_outgoing: OrderedDict[Flow, None] = OrderedDict()
        self.guards: Guards = {
            "flows": self._open,
            "lookup_flows": self._lookups,
            "incoming_flows": self._incoming,
        }

    def why_no_outgoing(self, *, is_lookup: bool) -> str | None:
        """Returns why a program cannot have another flow, or None if it can."""
        table = self._lookups if is_lookup else self._open
        return None if table.has_room() else f"the limit of {table.size} flows is reached"

    def admits_incoming(self, connection: Responder) -> bool:
        if self._incoming.has_full_share(
            _INCOMING_SHARE * self._open.size, connection.first_caller.aid, caller_of(connection)
        ):
            self._incoming.refused += 1
            return False
        return self._open.has_room() and connection.may_be_busy()

    def add(self, flow: Flow, *, is_lookup: bool = False) -> Flow | None:
        """Counts a new flow, and returns the closed one that must give way to it, if any."""
        (self._lookups if is_lookup else self._open).flows.add(flow)
        if isinstance(connection := flow.connection, Responder):
            self._incoming.add(flow, connection.first_caller.aid, caller_of(connection), connection)
            connection.set_busy()
        closed = len(self._closed_incoming) + len(self._closed_outgoing)
        if len(self._open) + closed <= self._open.size:
            return None
        # A caller that could end our own calls would learn, from their CLOSEs, which are ours.
        own = self._closed_outgoing if flow.outgoing else ()
        return next(itertools.chain(self._closed_incoming, own), None)

    def close(self, flow: Flow) -> None:
        if flow not in (closed := self._closed_like(flow)):
            self.remove(flow)
            closed[flow] = None

    def remove(self, flow: Flow) -> None:
        if flow in (closed := self._closed_like(flow)):
            del closed[flow]
            return
        self._open.flows.discard(flow)
        self._lookups.flows.discard(flow)
        self._incoming.discard(flow)
        if isinstance(flow.connection, Responder) and not self._incoming.held_by(flow.connection):
            flow.connection.set_idle()

    def _closed_like(self, flow: Flow) -> OrderedDict[Flow, None]:
        return self._closed_outgoing if flow.outgoing else self._closed_incoming


def caller_of(connection: Responder) -> Hashable:
    """Identifies a caller: as a host of our own AS, or else by its EphID."""
    caller, host = connection.first_caller, connection.host
    return caller if host is None else (caller.aid, host)
