"""The probes of `apnactl ping` and `traceroute`."""

import asyncio
import secrets
from typing import NamedTuple

from apnactl.base.ttl_cache import TtlCache
from apnactl.client.control_client import ControlClient
from apnactl.client.ephid_pool import EphidPool
from apnactl.dataplane.router_link import RouterLink
from apnactl.errors import UserError
from apnactl.runtime.clock import monotonic
from apnactl.transport.identity import Identity
from apnactl.wire.certificate import Certificate
from apnactl.wire.icmp import ECHO_OVERHEAD, ERROR_SIZE, Icmp, IcmpType
from apnactl.wire.packet import Address, PacketType

SMALLEST = ERROR_SIZE - ECHO_OVERHEAD  # bytes of data
_MAX_SERIES, _SERIES_TIMEOUT = 64, 60.0


class Outcome(NamedTuple):
    message: Icmp
    from_aid: int
    seconds: float


class _Probe(NamedTuple):
    target: Address
    request: Icmp
    sent: float
    outcome: asyncio.Future[Outcome]


class Echoes:
    def __init__(
        self, control_client: ControlClient, link: RouterLink, pool: EphidPool[Identity]
    ) -> None:
        self._control_client = control_client
        self._link = link
        self._pool = pool
        self._identities: TtlCache[Identity] = TtlCache(_MAX_SERIES, _SERIES_TIMEOUT)
        self._probes: dict[Address, _Probe] = {}  # by their source

    async def probe(
        self, series: str, target: Certificate, size: int, hops: int, timeout: float
    ) -> Outcome | None:
        """Sends one echo request, and returns its answer or None after `timeout` seconds.

        The probes of one `series` go one at a time, and share an EphID for a minute.
        """
        largest = self._control_client.grant.max_packet - ECHO_OVERHEAD
        if size > largest:
            raise UserError(
                f"this AS carries echoes of up to {largest} bytes", "Give a smaller size"
            )
        local = self._identities.get(series, monotonic())
        local = local or self._identities.add(series, await self._pool.acquire(), monotonic())
        request = Icmp(
            IcmpType.ECHO, secrets.randbits(32), secrets.token_bytes(max(size, SMALLEST))
        )
        outcome: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        unix = self._control_client.now().unix
        packet = local.sender.packet(PacketType.ICMP, target.address, request.encode(), unix, hops)
        self._probes[local.address] = _Probe(target.address, request, monotonic(), outcome)
        try:
            self._link.transmit(packet)
            await asyncio.wait([outcome], timeout=timeout)
        finally:
            self._probes.pop(local.address, None)
        return outcome.result() if outcome.done() else None

    def receive(self, message: Icmp, from_aid: int, sent_to: Address) -> bool:
        """Hands an echo reply or an error to its probe. Returns False if it answers no probe."""
        probe = self._probes.get(sent_to)
        if probe is None or probe.outcome.done():
            return False
        if message.is_error:
            fits = message.quoted == (sent_to, probe.target)
        else:
            expected = probe.request._replace(type=IcmpType.ECHO_REPLY)
            fits = message == expected and from_aid == probe.target.aid
        if fits:
            probe.outcome.set_result(Outcome(message, from_aid, monotonic() - probe.sent))
        return fits
