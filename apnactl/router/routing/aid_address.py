"""Holds the AID as an address while the router can forward, for a routing daemon to announce.

The address is on the services' link, which `router detach` deletes, at the end that joins the
outside ports' VRF. Its lifetime ends when the program would stop for want of the store, so Linux
removes it in time even if the daemon is dead. An `outside_address6` comes and goes with the AID.
"""

import errno
import os
import socket
import time

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.base.clock import NEVER
from apnactl.errors import UserError
from apnactl.router.plan import RouterPlan

_FOR_EVER = 0xFFFFFFFF
_RENEW_AFTER = 1  # seconds


class AidAddress:
    def __init__(self, plan: RouterPlan) -> None:
        self._addresses = [it for it in (plan.aid, plan.outside_address6) if it]
        self._link = plan.service_link.far_end
        self._may_be_held = True  # by an earlier run of the daemon
        self._renewed_at = -NEVER

    async def hold(self, netlink: AsyncIPRoute, until: float) -> None:
        """Has the link hold the AID until that monotonic time, or drop it if that has come."""
        now = time.monotonic()
        if until - now < 1:
            if self._may_be_held:
                await self._change(netlink, "del")
            self._may_be_held, self._renewed_at = False, -NEVER
        elif now - self._renewed_at >= _RENEW_AFTER:
            self._may_be_held, lifetime = True, int(min(until - now, _FOR_EVER))
            await self._change(netlink, "replace", valid_lft=lifetime, preferred_lft=lifetime)
            self._renewed_at = now

    async def _change(self, netlink: AsyncIPRoute, how: str, **lifetimes: int) -> None:
        for it in self._addresses:
            await self._request(
                netlink, how, address=str(it), prefixlen=it.max_prefixlen, **lifetimes
            )

    async def _request(self, netlink: AsyncIPRoute, how: str, **fields: object) -> None:
        try:
            await netlink.addr(how, index=socket.if_nametoindex(self._link), **fields)
        except OSError:  # the link is gone, which the router reports
            return
        except NetlinkError as error:
            if error.code != errno.EADDRNOTAVAIL:
                raise UserError(
                    f"cannot change the addresses of {self._link}: {os.strerror(error.code)}",
                    "Check whether another program manages it",
                ) from None
