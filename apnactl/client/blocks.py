"""The lasting blocks that this host's AS has put on its calls, and passes for its open flows.

The AS's routers enforce a block. The agent refuses calls too, but only so that they fail at once
and use up no EphID. Every few seconds it lets one through, in case it has missed a lifting.
"""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass

from cachetools import LRUCache

from apnactl.base.clock import NEVER, Now, has_passed
from apnactl.client.control_client import ControlClient
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.runtime.daemon import Background
from apnactl.transport.connection import CloseReason
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Initiator
from apnactl.wire.blocks import MAX_PASS_COUNT, Blocked, PassRequest
from apnactl.wire.control import Notice, Op
from apnactl.wire.packet import Address, dotted

log = logging.getLogger(__name__)

MAX_BLOCKED_EPHIDS = 4096
TRY_AGAIN_AFTER = 2.0  # seconds

_MAX_PASS_REQUESTS = 16  # under way; a flow that is left out is refused again, and asks then


@dataclass(eq=False)
class _Block:
    aid: int
    until: int
    name: str | None = None
    confirmed_at: float = -NEVER
    tried_at: float = NEVER  # when a call was let through that the AS has not refused since

    def holds(self, now: Now) -> bool:
        was_lifted = now.monotonic > self.tried_at + TRY_AGAIN_AFTER
        return not (was_lifted or has_passed(self.until, now.unix))

    def __str__(self) -> str:
        return (
            f"{self.name or 'a server'} in AS {dotted(self.aid)} has shut this host off "
            f"repeatedly, so new calls to it are refused until {iso(self.until)}"
        )


class Blocks:
    def __init__(
        self,
        control_client: ControlClient,
        endpoint: Endpoint,
        name_called_by: Callable[[Initiator], str | None],
    ) -> None:
        self._control_client = control_client
        self._endpoint = endpoint
        self._name_called_by = name_called_by
        self._blocks: LRUCache[Address, _Block] = LRUCache(MAX_BLOCKED_EPHIDS)
        self._repeated: LRUCache[bytes, bool] = LRUCache(MAX_BLOCKED_EPHIDS)
        self._requests = Background()

    def refuses(self, called: Address) -> bool:
        """Says whether a new call should fail without being sent."""
        if (block := self._blocks.get(called)) is None:
            return False
        now = self._control_client.now()
        if not block.holds(now):
            del self._blocks[called]
            return False
        if now.monotonic < block.confirmed_at + TRY_AGAIN_AFTER:
            return True
        block.tried_at = min(block.tried_at, now.monotonic)
        return False

    def explain(self, called: Address | None) -> str:
        return str((called and self._blocks.get(called)) or CloseReason.BLOCKED)

    def describe(self) -> list[dict[str, object]]:
        now = self._control_client.now()
        return [
            {"name": it.name, "aid": dotted(it.aid), "until": iso(it.until)}
            for it in dict.fromkeys(self._blocks.values())
            if it.holds(now)
        ]

    def handle_notice(self, notice: Notice) -> None:
        """Takes in that a block has begun, has stopped an INIT, or was lifted."""
        (until, ephids), now = Blocked.decode(notice.detail), self._control_client.now()
        addresses = {notice.peer, *(Address(notice.peer.aid, it) for it in ephids)}
        if not until:
            for address in addresses:
                self._blocks.pop(address, None)
            return
        known = next(
            (it for it in map(self._blocks.get, addresses) if it and it.until == until), None
        )
        block = known or _Block(notice.peer.aid, until)
        block.confirmed_at, block.tried_at = now.monotonic, NEVER
        self._blocks.update(dict.fromkeys(addresses, block))

        # At first, all open flows get passes, so that no rekey is late and shows the block.
        candidates = (
            self._endpoint.connections_at(notice.own_ephid) if known else self._endpoint.connections
        )
        calls = [
            it for it in candidates if isinstance(it, Initiator) and it.target.address in addresses
        ]
        block.name = block.name or next(filter(None, map(self._name_called_by, calls)), None)
        if not known:
            log.warning("%s", block)
        for call in calls:
            if not call.was_answered and call.local.address.ephid == notice.own_ephid:
                call.abandon(CloseReason.BLOCKED, now)
        own = dict.fromkeys(it.local.address.ephid for it in calls if it.was_answered)
        if own and len(self._requests) < _MAX_PASS_REQUESTS:
            self._requests.start(self._ask(PassRequest(notice.peer, list(own)[:MAX_PASS_COUNT])))

    async def _ask(self, request: PassRequest) -> None:
        with contextlib.suppress(UserError):  # the flow's next INIT brings another notice
            await self._control_client.request(Op.PASS, request.encode())
            for ephid in set(request.own_ephids) - self._repeated.keys():
                self._repeated[ephid] = True  # only once, as the AS does not say if it had a pass
                for call in self._endpoint.connections_at(ephid):
                    if isinstance(call, Initiator) and call.target.address == request.called:
                        call.repeat_init(ephid, self._control_client.now())
