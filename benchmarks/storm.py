"""Hosts that come back all at once, as after an outage. They run the agent's own code."""

import asyncio
import resource
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from apnactl.client.bootstrap import handshake
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey
from apnactl.runtime.backoff import Backoff
from apnactl.wire.bootstrap import Grant, HostSide, Method, Request

_GIVE_UP_AFTER = 120  # seconds
_REQUEST = Request(Method.ENROLLED_KEY, b"", 0, (MacAlgorithm.SIPHASH,))


def bootstraps_per_second(
    hosts: Sequence[tuple[str, ExchangeKey]], registry: tuple[str, int], key: bytes, at_once: int
) -> float:
    """Bootstraps all hosts at once, each from its own address in this namespace."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Real hosts do this on processors of their own.
    sides = [HostSide(host_key, key) for _, host_key in hosts]

    async def come_back(room: asyncio.Semaphore, number: int) -> None:
        (address, host_key), side, backoff = hosts[number], sides[number], Backoff()
        async with room:
            with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
                link.bind((address, 0))
                link.connect(registry)
                while True:
                    with suppress(TimeoutError):
                        if isinstance((await handshake(link, side, _REQUEST))[1], Grant):
                            return
                    await backoff.wait()
                    side = HostSide(host_key, key)

    async def everyone() -> None:
        room = asyncio.Semaphore(at_once)
        async with asyncio.timeout(_GIVE_UP_AFTER):
            await asyncio.gather(*(come_back(room, number) for number in range(len(hosts))))

    started = time.monotonic()
    asyncio.run(everyone())
    return len(hosts) / (time.monotonic() - started)
