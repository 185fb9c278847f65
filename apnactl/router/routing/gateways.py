"""Finds out whether the next hops towards peers answer, which no link's state or route tells.

When we ask it to, Linux probes one with a unicast ARP request or neighbour solicitation, and again
each second until it has an answer.
"""

from collections.abc import Mapping

from pyroute2 import AsyncIPRoute

from apnactl.base.clock import NEVER
from apnactl.router.routing import neighbours
from apnactl.router.routing.neighbours import Hop

MAX_PROBED_GATEWAYS = 4  # that answer, and as many that do not; an exchange can have hundreds

_OFTEN, _SELDOM = 0.45, 10  # seconds between probes


class Gateways:
    def __init__(self) -> None:
        self.answering: set[Hop] = set()  # as of their last probe that has had its time
        self._asked_at: dict[Hop, float] = {}
        self._unanswered: set[Hop] = set()
        self._just_asked: list[Hop] = []
        self._silent_since = NEVER  # the first probe after the latest answer of any

    async def silence(
        self, netlink: AsyncIPRoute, peers: Mapping[Hop, int], now: float, *, is_urgent: bool
    ) -> float:
        """Probes those that are due, and returns for how many seconds none has answered.

        `peers` says how many peers lie beyond each. Without any, the silence is endless.
        `is_urgent` says that another router could take over, so that every second counts.
        """
        self._asked_at = {hop: at for hop, at in self._asked_at.items() if hop in peers}
        self._unanswered &= peers.keys()
        answered = [it for it in self._just_asked if await neighbours.has_answered(netlink, it)]
        self._unanswered.difference_update(answered)
        overdue = (it for it in self._unanswered if now - self._asked_at[it] >= 3 * _OFTEN)
        self.answering.update(answered)
        self.answering.difference_update(overdue, self.answering - peers.keys())
        if answered or not self._unanswered:
            self._silent_since = NEVER
        is_silent = self._silent_since != NEVER

        # The busiest that answer are enough to show that there is a way out. The others take turns.
        busiest = sorted(
            peers.keys() - self._unanswered,
            key=lambda hop: (hop not in self.answering, -peers[hop], hop),
        )
        failed = sorted(self._unanswered, key=self._asked_at.__getitem__)
        due = self._due(busiest, now, often=is_urgent or is_silent)
        due += self._due(failed, now, often=is_silent)
        for hop in due:
            await neighbours.probe(netlink, hop)
            self._asked_at[hop] = now
            self._unanswered.add(hop)
            self._silent_since = min(self._silent_since, now)
        # Linux's second probe may yet be answered.
        recent = (it for it in self._unanswered if now - self._asked_at[it] < 3 * _OFTEN)
        self._just_asked = list(recent)
        return max(now - self._silent_since, 0) if peers else NEVER

    def _due(self, hops: list[Hop], now: float, *, often: bool) -> list[Hop]:
        asked_by = now - (_OFTEN if often else _SELDOM)
        chosen = hops[:MAX_PROBED_GATEWAYS]
        return [hop for hop in chosen if self._asked_at.get(hop, -NEVER) <= asked_by]
