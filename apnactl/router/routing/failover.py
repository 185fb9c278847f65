"""Decides whether this router can forward, and by which other router it sends when it cannot."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from apnactl.base.clock import NEVER
from apnactl.store.followers import UNFIT, Fitness
from apnactl.wire.packet import dotted

log = logging.getLogger(__name__)

SILENT = "no next hop towards a peer answers ARP or NDP: check the link to it"

# All are seconds.
_DETOUR_AFTER = 1.2  # of silence, in which Linux has probed twice
_GIVE_UP_AFTER = 3.2  # of silence, by when Linux has given up too
_SETTLE = 2.0  # by then the others would have announced the same fault


class Facts(NamedTuple):
    faults: list[str]  # of the program, the ports or the store, each of which stops all forwarding
    has_gateway: bool  # some peer's route leads by an outside port, to another than that peer
    silence: float  # for how long no next hop to a peer has answered; NEVER if there is none
    backlog: int


class Failover:
    """Judges a router by its own faults, and never by those of the whole AS.

    All routers lose their routes when the peers withdraw their AIDs, and all their tables fill up
    together. If each then withdrew our AID, an AS that still forwards would be cut off, and two
    such ASes would wait for each other for ever. So these faults count only against a router that
    is worse off than another.
    """

    def __init__(self, own_address: int, outlives_daemon: float) -> None:
        """`outlives_daemon` is for how many seconds a router forwards once its daemon is dead."""
        self.problems: list[str] = []  # why it cannot forward
        self.fitness = UNFIT
        self.sibling = 0  # by which it sends what has no way out, or 0
        self.bypasses_gateways = False
        self._own_address = own_address
        self._outlives_daemon = outlives_daemon
        self._sibling_seen_at = -NEVER
        self._trusts_sibling = self._has_answer = False
        self._worse_since = -NEVER  # or a restart would announce an unfit router for a moment

    @property
    def detour(self) -> str | None:
        """Returns the address of the router that sends for this one, if no next hop answers."""
        return dotted(self.sibling) if self._trusts_sibling and not self._has_answer else None

    def judge(self, facts: Facts, siblings: Mapping[int, Fitness], now: float) -> None:
        detour, problems = self.detour, self.problems
        self._has_answer = has_answer = facts.silence < _DETOUR_AFTER
        self.fitness = Fitness(has_answer and not facts.faults, not facts.backlog)
        self._choose_sibling(siblings, now)
        # The program sees a missing route by itself, but not a gateway that is merely silent.
        self.bypasses_gateways = self._trusts_sibling and _DETOUR_AFTER <= facts.silence < NEVER

        shortcomings = []
        if facts.silence == NEVER:
            shortcomings.append("no peer has a route by an outside port that is up")
        elif not has_answer:
            shortcomings.append(SILENT)
        if facts.backlog:
            shortcomings.append("a table is full, so some records are not in force")
        is_worse = shortcomings and any(map(all, siblings.values()))
        self._worse_since = min(self._worse_since, now) if is_worse else NEVER
        is_cut_off = facts.has_gateway and facts.silence >= _GIVE_UP_AFTER
        counts = is_cut_off or now - self._worse_since >= _SETTLE
        self.problems = facts.faults + (shortcomings if counts else [])
        self._log_changes(detour, problems)

    def _choose_sibling(self, siblings: Mapping[int, Fitness], now: float) -> None:
        """For want of a better one it keeps the last, whose daemon may be dead or restarting."""
        if able := [address for address, it in siblings.items() if it.has_way_out]:
            self.sibling = max(able, key=lambda it: hash((it, self._own_address)))
            self._sibling_seen_at = now
        elif now - self._sibling_seen_at > self._outlives_daemon:
            self.sibling = 0
        self._trusts_sibling = bool(able or (self.sibling and self.sibling not in siblings))

    def _log_changes(self, detour: str | None, problems: list[str]) -> None:
        if self.detour and self.detour != detour:
            log.warning("this router has no way out, and sends by way of %s", self.detour)
        elif detour and self.fitness.has_way_out:
            log.info("this router has its own way out again")
        if self.problems and self.problems != problems:
            log.warning("this router cannot forward: %s", "; ".join(self.problems))
        elif problems and not self.problems:
            log.info("this router can forward again")
